//! One worker's link to one master under `CLIENT TRACKING ON BCAST`, which names every key that changes there.

use std::collections::VecDeque;
use std::time::Duration;

use super::own_writes::ReadBack;
use crate::proxy::backend::Backend;
use crate::proxy::handle::LinkHandle;
use crate::proxy::time::Timestamp;
use crate::topology::ShardId;

/// A link that has been quiet this long is asked for a sign of life...
const PROBE_AFTER: Duration = Duration::from_secs(1);
/// ...and is given up if that takes this long.
const MAX_SILENCE: Duration = Duration::from_secs(2);

pub struct Feed {
    pub id: ShardId,
    link: Option<LinkHandle>,
    unanswered: VecDeque<(Expect, Timestamp)>,
    /// Since when changes go unheard; `None` while the master reports them.
    pub gap_since: Option<Timestamp>,
    /// The latest round that the master has answered. Its earlier changes have arrived.
    pub round: u64,
    /// The master's error, if it does not allow tracking.
    pub refusal: Option<String>,
    /// Whether it has reported the flush that is under way on all shards.
    pub has_flushed: bool,
    /// The database that the link is in.
    pub db: u32,
}

/// What an answer on the link is for.
pub enum Expect {
    Track {
        round: u64,
    },
    Probe {
        round: u64,
    },
    /// Selects the database of a check.
    Select,
    ReadBack(ReadBack),
}

impl Feed {
    pub fn new(id: ShardId, now: Timestamp) -> Feed {
        let unanswered = VecDeque::new();
        Feed {
            id,
            link: None,
            unanswered,
            gap_since: Some(now),
            round: 0,
            refusal: None,
            has_flushed: false,
            db: 0,
        }
    }

    pub fn link(&self) -> Option<LinkHandle> {
        self.link
    }

    pub fn is_live(&self) -> bool {
        self.gap_since.is_none()
    }

    pub fn attach(&mut self, link: LinkHandle) {
        self.link = Some(link);
    }

    /// Forgets a link that was closed. True if a gap begins with that.
    pub fn detach(&mut self, now: Timestamp) -> bool {
        let gap_since = self.gap_since;
        *self = Feed::new(self.id, gap_since.unwrap_or(now));
        gap_since.is_none()
    }

    /// Does nothing without a link. The caller must know that its link is still open.
    pub fn ask(&mut self, backend: &mut Backend, expect: Expect, args: &[&[u8]], now: Timestamp) {
        if let Some(link) = self.link {
            backend.notify(link, args);
            self.unanswered.push_back((expect, now));
        }
    }

    /// Asks for an answer that shows `round` to be over. A master that does not track yet is asked to.
    pub fn probe(&mut self, backend: &mut Backend, round: u64, now: Timestamp) {
        if self.is_live() {
            // An error, as from a master that cannot save, is as good an answer.
            self.ask(backend, Expect::Probe { round }, &[b"PING"], now);
        } else {
            self.ask(backend, Expect::Track { round }, &[b"CLIENT", b"TRACKING", b"ON", b"BCAST"], now);
        }
    }

    pub fn take_expected(&mut self) -> Option<Expect> {
        Some(self.unanswered.pop_front()?.0)
    }

    pub fn needs_probe(&self, backend: &Backend, now: Timestamp) -> bool {
        self.unanswered.is_empty()
            && self.link.is_some_and(|link| now - backend.progress(link) >= PROBE_AFTER)
    }

    /// Whether the link has owed an answer for too long, and brought nothing else either.
    pub fn is_silent(&self, backend: &Backend, now: Timestamp) -> bool {
        let owed = self.link.zip(self.unanswered.front());
        owed.is_some_and(|(link, &(_, asked))| now - asked.max(backend.progress(link)) >= MAX_SILENCE)
    }
}
