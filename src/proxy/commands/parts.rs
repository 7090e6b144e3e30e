//! Which part of a request carries which of its items, and what each part was answered.

use std::ops::Range;
use std::sync::Arc;

use crate::command::{Merge, Split};
use crate::hub::View;
use crate::proxy::client::Transaction;
use crate::proxy::rules::{Reply, reply};
use crate::proxy::time::Timestamp;

/// A request that is sent in parts. Its items are keys, nodes or a transaction's commands.
#[derive(Default)]
pub struct Fanout {
    pub merging: Merging,
    /// The items, where those are nodes.
    pub targets: Vec<Target>,
    /// For each item, the part that carries it.
    carriers: Vec<u16>,
    /// For each part, where its reply is.
    parts: Vec<Option<Range<usize>>>,
    replies: Vec<u8>,
    /// The reply of the items that were given up before they could be sent.
    pub failure: Option<Reply>,
    /// The parts whose nodes count the journal among their keys.
    pub parts_with_journal: Vec<u16>,
}

/// How the replies of the parts become one.
#[derive(Default)]
pub enum Merging {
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
        began: Timestamp,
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

    pub fn start(&mut self, merging: Merging, items: usize) {
        self.merging = merging;
        self.carriers.clear();
        self.carriers.resize(items, Self::UNSENT);
        self.targets.clear();
        self.parts.clear();
        self.replies.clear();
        self.failure = None;
        self.parts_with_journal.clear();
    }

    /// Starts a fan-out whose items are nodes.
    pub fn aim(&mut self, merging: Merging, targets: Vec<Target>) {
        self.start(merging, targets.len());
        self.targets = targets;
    }

    /// Whether its merge must run even if nothing could be sent: `EXEC` has to reset the session, and `INFO`
    /// answers without nodes.
    pub fn must_conclude(&self) -> bool {
        matches!(self.merging, Merging::Exec(_) | Merging::Nodes { merge: Merge::Info, .. })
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

    /// Parts have 16-bit numbers, and a cluster's masters may turn thousands away, again and again.
    #[inline]
    pub fn reserve_parts(&self, more: usize) -> Result<(), Reply> {
        if self.parts.len() + more < usize::from(Self::SKIPPED) {
            return Ok(());
        }
        Err(reply::error("CLUSTERDOWN the request's keys were turned away too often; try again"))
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
    pub fn take_back(&mut self, part: u16) {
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

    /// The replies of the targets that have answered, each with its shard.
    pub fn replies_by_shard(&self) -> impl Iterator<Item = (usize, &[u8])> + Clone {
        self.targets
            .iter()
            .enumerate()
            .filter_map(|(item, target)| Some((target.shard, self.reply_for(item)?)))
    }

    pub fn reply_for(&self, item: usize) -> Option<&[u8]> {
        Some(&self.replies[self.parts.get(self.carrier(item))?.clone()?])
    }

    /// How many of the keys that its nodes have counted are keyway's own.
    pub fn hidden_keys(&self) -> usize {
        self.parts_with_journal.iter().filter(|&&part| self.parts[usize::from(part)].is_some()).count()
    }

    pub fn size(&self) -> usize {
        self.replies.capacity() + self.carriers.capacity()
    }
}
