//! One worker's subscriptions on one shard: what its master has yet to answer, and whether any of its
//! messages can have been missed.
//!
//! Each command names one topic, so each gets one answer: a confirmation or an error.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use super::topics::Topic;
use super::verb;
use crate::command::Channel;
use crate::hub::{Endpoint, HEARTBEAT_CHANNEL, is_same_process};
use crate::proxy::backend::{Backend, LinkKind};
use crate::proxy::handle::LinkHandle;
use crate::proxy::time::Timestamp;
use crate::topology::ShardId;

/// A link that has been quiet this long is asked for a sign of life.
const PROBE_AFTER: Duration = Duration::from_secs(2);
/// Subscribers are told after this long without a working link. A node that runs a script answers
/// `BUSY` sooner, by default.
const MAX_SILENCE: Duration = Duration::from_secs(6);
/// A subscription that takes longer holds up no more requests: its link may be all that is broken.
const MAX_BARRIER: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub struct Feed {
    pub id: ShardId,
    link: Option<LinkHandle>,
    /// The process that has answered on the link.
    source: Option<Endpoint>,
    unanswered: VecDeque<Sent>,
    /// Topics that the master refused to drop, and when.
    leftovers: VecDeque<(Topic, Timestamp)>,
    gap: Option<Gap>,
    /// When the shard was last known to be down. No wait counts from earlier than that.
    down_at: Timestamp,
}

pub struct Sent {
    pub purpose: Purpose,
    pub topic: Topic,
    /// All changes with a lower serial were sent before it.
    pub serial: u64,
    at: Timestamp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Subscribes for the change of that serial.
    Join,
    /// Subscribes a new link to a topic that the worker has already.
    Restore,
    /// Unsubscribes from a topic that has no listener left.
    Drop,
    /// Does nothing, but its answer shows that the link works and that earlier messages have arrived.
    Probe,
}

/// A time in which subscribers do not hear the shard.
struct Gap {
    /// The process that they were meant to hear. If that is gone, so are its messages, as on any Redis.
    source: Option<Endpoint>,
    since: Timestamp,
}

/// A probe unsubscribes from this topic, which nobody has. `PING` would not do: a master that cannot save
/// refuses it.
pub fn probe_topic() -> Topic {
    (Channel::Plain, Bytes::from_static(HEARTBEAT_CHANNEL.as_bytes()))
}

impl Purpose {
    fn joins(self) -> bool {
        matches!(self, Purpose::Join | Purpose::Restore)
    }
}

impl Feed {
    pub fn new(id: ShardId) -> Feed {
        Feed {
            id,
            link: None,
            source: None,
            unanswered: VecDeque::new(),
            leftovers: VecDeque::new(),
            gap: None,
            down_at: Timestamp::START,
        }
    }

    pub fn link(&self) -> Option<LinkHandle> {
        self.link
    }

    /// Whether it has a link, and that is still open.
    pub fn is_attached(&self, backend: &Backend, shard: usize) -> bool {
        self.link.is_some() && self.link == backend.existing_link(shard, LinkKind::Subscriptions)
    }

    pub fn attach(&mut self, link: LinkHandle) {
        self.link = Some(link);
    }

    /// Forgets a link that was closed.
    pub fn detach(&mut self, now: Timestamp) {
        self.link = None;
        self.unanswered.clear();
        self.leftovers.clear();
        if let Some(source) = self.source.take() {
            self.open_gap(Some(source), now);
        }
    }

    /// Does nothing without a link, since the next one starts with all topics.
    pub fn send(
        &mut self,
        backend: &mut Backend,
        purpose: Purpose,
        topic: Topic,
        serial: u64,
        now: Timestamp,
    ) {
        if let Some(link) = self.link {
            backend.notify(link, &[verb(topic.0, purpose.joins()).as_bytes(), &topic.1]);
            self.unanswered.push_back(Sent { purpose, topic, serial, at: now });
        }
    }

    /// The command that an error answers, or a confirmation with this word. A node may push others.
    pub fn take_answer(&mut self, word: Option<&[u8]>) -> Option<Sent> {
        self.unanswered.pop_front_if(|sent| {
            word.is_none_or(|word| word == verb(sent.topic.0, sent.purpose.joins()).as_bytes())
        })
    }

    /// The master has answered all changes with a lower serial. `None` if it owes nothing.
    pub fn position(&self) -> Option<u64> {
        self.unanswered.front().map(|sent| sent.serial)
    }

    /// Whether the master has answered on the link.
    pub fn is_live(&self) -> bool {
        self.source.is_some()
    }

    /// Takes the link's first answer. True if the same process was master during a gap, so that subscribers
    /// may have missed its messages.
    pub fn go_live(&mut self, master: Option<&Endpoint>) -> bool {
        self.source = master.cloned();
        self.gap.take().is_some_and(|gap| is_same_process(gap.source.as_ref(), master))
    }

    pub fn open_gap(&mut self, source: Option<Endpoint>, now: Timestamp) {
        let gap = self.gap.get_or_insert(Gap { source: None, since: now });
        gap.source = gap.source.take().or(source);
    }

    /// For when no subscriber is left who could have missed anything.
    pub fn close_gap(&mut self) {
        self.gap = None;
    }

    pub fn note_down(&mut self, now: Timestamp) {
        self.down_at = now;
    }

    /// Whether a master that counts as up has had no link for too long.
    pub fn is_gap_too_long(&self, now: Timestamp) -> bool {
        self.gap.as_ref().is_some_and(|gap| now - gap.since.max(self.down_at) >= MAX_SILENCE)
    }

    /// Whether the link has owed an answer for too long, and brought nothing else either.
    pub fn is_silent(&self, backend: &Backend, now: Timestamp) -> bool {
        let owed = self.link.zip(self.unanswered.front());
        owed.is_some_and(|(link, sent)| now - sent.at.max(backend.progress(link)) >= MAX_SILENCE)
    }

    pub fn needs_probe(&self, backend: &Backend, now: Timestamp) -> bool {
        self.unanswered.is_empty()
            && self.link.is_some_and(|link| now - backend.progress(link) >= PROBE_AFTER)
    }

    /// The serial of the oldest subscription that requests should wait for.
    pub fn oldest_unconfirmed(&self, now: Timestamp) -> Option<u64> {
        let oldest = self.unanswered.iter().find(|sent| sent.purpose.joins())?;
        (now - oldest.at.max(self.down_at) < MAX_BARRIER).then_some(oldest.serial)
    }

    pub fn drop_later(&mut self, topic: Topic, now: Timestamp) {
        self.leftovers.push_back((topic, now));
    }

    pub fn poll_leftover(&mut self, now: Timestamp) -> Option<Topic> {
        self.leftovers.pop_front_if(|(_, at)| now - *at >= RETRY_AFTER).map(|(topic, _)| topic)
    }
}
