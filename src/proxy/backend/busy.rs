//! A master that runs a script for too long answers `BUSY`, also to the handshake of a new link, and
//! not at all on the script's own link. So it is asked on a link that needs no handshake, and its
//! answer goes to the requests that cannot reach it.

use std::time::Duration;

use super::link::{Expect, Link, LinkKind};
use super::shard::MASTER;
use super::{Backend, Event};
use crate::proxy::rules::{Reply, Wait, reply};
use crate::proxy::time::Timestamp;

/// From this time on, nothing more is queued behind a script.
pub(super) const LONG_SCRIPT: Duration = Duration::from_millis(100);
/// For how long a sign of a long script counts.
const RECENT: Duration = Duration::from_secs(1);

/// What is known of the script that a shard's master may be running.
#[derive(Default)]
pub(super) struct Busy {
    /// The last sign of one.
    suspected: Option<Timestamp>,
    /// When the last probe was sent.
    asked: Timestamp,
    /// The last answer if that was `BUSY`, and when its probe was sent.
    error: Option<(Reply, Timestamp)>,
    /// When a probe was last answered `BUSY`.
    pub confirmed: Timestamp,
}

impl Busy {
    pub fn is_suspected(&self, now: Timestamp) -> bool {
        self.suspected.is_some_and(|at| now - at < RECENT)
    }

    pub fn is_confirmed(&self, now: Timestamp) -> bool {
        self.error.is_some() && now - self.confirmed < RECENT
    }
}

impl Backend {
    pub(super) fn suspect_script(&mut self, shard: usize) {
        self.shards[shard].busy.suspected = Some(self.now);
    }

    /// Keeps requests off the links that a script holds up, and asks the masters that may be busy.
    pub(super) fn probe_busy_masters(&mut self) {
        let is_held_up = |link: &Link| self.now - link.progress >= LONG_SCRIPT && link.has_script();
        for handle in self.links.select(|link| link.node == MASTER && is_held_up(link)) {
            let link = &self.links[handle];
            let (shard, is_shared) = (link.shard, link.kind != LinkKind::Pooled && link.is_ready());
            self.suspect_script(shard);
            if is_shared {
                self.link_due(handle).ask(Expect::Setup, &["PING"]);
                self.isolation.forget_scripts();
            }
        }
        for shard in 0..self.shards.len() {
            if self.shards[shard].busy.is_suspected(self.now)
                && let Some(link) = self.ready_link(shard, MASTER, LinkKind::Rescue)
                && self.links[link].entries.is_empty()
            {
                self.link_due(link).ask(Expect::Busy, &["PING"]);
                self.shards[shard].busy.asked = self.now;
            }
        }
    }

    pub(super) fn take_busy_probe(&mut self, shard: usize, answer: &[u8]) {
        let busy = &mut self.shards[shard].busy;
        let was_busy = busy.error.take().is_some();
        if reply::is_busy(answer) {
            busy.error = Some((answer.to_vec().into(), busy.asked));
            (busy.suspected, busy.confirmed) = (Some(self.now), self.now);
        }
        if was_busy || busy.error.is_some() {
            self.events.push_back(Event::WakeWaiting);
        }
    }

    /// Holds requests back from a busy master, so that one for several shards is applied on none.
    pub fn await_script(&self, shard: usize) -> Result<(), Wait> {
        if self.shards[shard].busy.is_confirmed(self.now) { Err(Wait::Shard(shard)) } else { Ok(()) }
    }

    /// The master's `BUSY`, for a request that has been ready `since`. It counts only if it came in this
    /// pass, for a probe sent after that time: then the request would have got it too.
    pub fn busy_error(&self, shard: usize, since: Timestamp) -> Option<Reply> {
        self.busy_since(shard, since).filter(|_| self.shards[shard].busy.confirmed == self.now).cloned()
    }

    /// The master's last answer, if that was `BUSY` and its probe was sent no earlier than `since`.
    pub fn busy_since(&self, shard: usize, since: Timestamp) -> Option<&Reply> {
        self.shards[shard].busy.error.as_ref().filter(|(_, asked)| *asked >= since).map(|(error, _)| error)
    }
}
