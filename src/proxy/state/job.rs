//! What a request remembers beyond its bytes, for commands that take more than one forwarded frame.

use std::ops::Range;
use std::sync::Arc;

use super::arena::LinkKey;
use super::moment::Moment;
use crate::command::{Channel, Merge, Split};
use crate::hub::{Sha, View};
use crate::proxy::rules::{Cursor, Reply};

#[derive(Default)]
pub enum Job {
    /// The node's reply is the client's.
    #[default]
    Forward,
    Publish {
        receivers: usize,
    },
    /// An `EVALSHA`, which the node may turn out not to know.
    Script(Sha),
    /// A script without keys, about whose text a node has been asked.
    Inspect,
    /// A script that was found to touch no key.
    Inspected,
    /// With the link that it was sent on.
    Watch(Option<LinkKey>),
    Block(Box<Blocking>),
    Scan(Box<Scan>),
    Fanout(Box<Fanout>),
}

impl Job {
    /// Whether it takes as long as its client likes.
    #[inline]
    pub fn blocks(&self) -> bool {
        match self {
            Job::Block(_) => true,
            Job::Fanout(fanout) => fanout.blocks(),
            _ => false,
        }
    }

    #[inline]
    pub fn is_fanout(&self) -> bool {
        matches!(self, Job::Fanout(_))
    }
}

pub struct Blocking {
    /// The reply that `CLIENT UNBLOCK` has asked for.
    pub interrupted: Option<Reply>,
    pub began: Moment,
    /// What `$` meant at the first sending, by position among the arguments.
    pub last_ids: Vec<(usize, Vec<u8>)>,
}

pub struct Scan {
    pub cursor: Cursor,
    /// Encoded keys from the shards that this request has been through.
    pub keys: Vec<u8>,
    pub count: usize,
}

/// A request that is sent in parts. Its items are keys, nodes or a transaction's commands.
#[derive(Default)]
pub struct Fanout {
    pub gather: Gather,
    /// The items, where those are nodes.
    pub targets: Vec<Target>,
    /// For each item, the part that carries it.
    carriers: Vec<u16>,
    /// For each part, where its reply is.
    parts: Vec<Option<Range<usize>>>,
    replies: Vec<u8>,
    /// The reply of the items that were given up before they could be sent.
    pub failure: Option<Reply>,
}

#[derive(Default)]
pub enum Gather {
    #[default]
    Nothing,
    Keys(Split),
    Nodes {
        merge: Merge,
        view: Arc<View>,
    },
    Exec(Box<Transaction>),
    Wait {
        view: Arc<View>,
        began: Moment,
    },
    Subscription {
        kind: Channel,
        joins: bool,
    },
    Clients,
}

/// Positions in the view that a fan-out began under.
#[derive(Clone, Copy)]
pub struct Target {
    pub shard: usize,
    pub node: usize,
}

impl Fanout {
    const UNSENT: u16 = u16::MAX;
    const SKIPPED: u16 = u16::MAX - 1;

    pub fn start(&mut self, gather: Gather, items: usize) {
        self.gather = gather;
        self.carriers.clear();
        self.carriers.resize(items, Self::UNSENT);
        self.targets.clear();
        self.parts.clear();
        self.replies.clear();
        self.failure = None;
    }

    pub fn aim(&mut self, gather: Gather, targets: Vec<Target>) {
        self.start(gather, targets.len());
        self.targets = targets;
    }

    pub fn blocks(&self) -> bool {
        matches!(self.gather, Gather::Wait { .. })
    }

    /// Whether it has a session to put in order, or an answer to give, even if nothing could be sent.
    pub fn must_conclude(&self) -> bool {
        matches!(
            self.gather,
            Gather::Exec(_) | Gather::Subscription { .. } | Gather::Nodes { merge: Merge::Info, .. }
        )
    }

    pub fn items(&self) -> usize {
        self.carriers.len()
    }

    /// Whether any part is under way or answered.
    #[inline]
    pub fn has_begun(&self) -> bool {
        !self.parts.is_empty() && self.carriers.iter().any(|&part| part < Self::SKIPPED)
    }

    #[inline]
    pub fn is_unsent(&self, item: usize) -> bool {
        self.carriers[item] == Self::UNSENT
    }

    #[inline]
    pub fn new_part(&mut self) -> u16 {
        self.parts.push(None);
        (self.parts.len() - 1) as u16
    }

    #[inline]
    pub fn assign(&mut self, item: usize, part: u16) {
        self.carriers[item] = part;
    }

    pub fn skip(&mut self, item: usize) {
        self.carriers[item] = Self::SKIPPED;
    }

    /// Takes back a part that was not applied. Its items may go to other shards next time.
    pub fn recall(&mut self, part: u16) {
        self.carriers.iter_mut().filter(|own| **own == part).for_each(|own| *own = Self::UNSENT);
    }

    #[inline]
    pub fn answer(&mut self, part: u16, reply: &[u8]) {
        let start = self.replies.len();
        self.replies.extend_from_slice(reply);
        self.parts[usize::from(part)] = Some(start..self.replies.len());
    }

    /// The part that carried `item`; past the last part if none did.
    #[inline]
    pub fn carrier(&self, item: usize) -> usize {
        self.carriers[item].into()
    }

    /// Each part's reply; `None` for a part that was recalled.
    #[inline]
    pub fn part_replies(&self) -> impl Iterator<Item = Option<&[u8]>> + Clone {
        self.parts.iter().map(|range| Some(&self.replies[range.clone()?]))
    }

    /// All replies in the order of their items' targets, or else of their parts; then the failure.
    #[inline]
    pub fn replies(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let by_target = (0..self.targets.len()).filter_map(|item| self.reply_for(item));
        let by_part =
            self.part_replies().flatten().take(if self.targets.is_empty() { usize::MAX } else { 0 });
        by_target.chain(by_part).chain(self.failure.as_deref())
    }

    pub fn reply_for(&self, item: usize) -> Option<&[u8]> {
        Some(&self.replies[self.parts.get(self.carrier(item))?.clone()?])
    }

    pub fn size(&self) -> usize {
        self.replies.capacity() + self.carriers.capacity()
    }
}

/// The commands between `MULTI` and `EXEC`, which no node sees until it gets them all.
#[derive(Default)]
pub struct Transaction {
    /// The bytes of `queued` and `pieces`.
    pub frames: Vec<u8>,
    pub queued: Vec<Queued>,
    /// The database after the queued `SELECT`s.
    pub db: u32,
    /// A command was refused, so `EXEC` will be.
    pub spoiled: bool,
    /// What is sent to nodes; made at `EXEC`.
    pub pieces: Vec<Piece>,
    /// Whether it runs as one transaction per shard.
    pub split: bool,
}

impl Transaction {
    pub fn store(&mut self, frame: &[u8]) -> Range<usize> {
        self.frames.extend_from_slice(frame);
        self.frames.len() - frame.len()..self.frames.len()
    }
}

pub struct Queued {
    pub frame: Range<usize>,
    pub db: u32,
    /// None for a command that keyway answers; one per key for a command that is split.
    pub pieces: Range<usize>,
}

pub struct Piece {
    pub frame: Range<usize>,
    pub db: u32,
    /// Whether keyway put a `SELECT` before it, whose reply is not the client's.
    pub after_select: bool,
}
