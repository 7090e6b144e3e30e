//! Which of a source's keys are copied, and where to. It keeps the copier apart from layouts.

use crate::hash::Slot;
use crate::topology::ShardId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Destination {
    pub shard: ShardId,
    /// The keys of one slot are brought up to date and handed over together.
    pub slot: Slot,
}

pub trait Selection: Send + Sync {
    /// `None` for a key on `source` that is not to be copied.
    fn destination(&self, source: ShardId, db: u32, key: &[u8]) -> Option<Destination>;

    /// Whether a key of this name has a destination in any database.
    fn includes_name(&self, source: ShardId, key: &[u8]) -> bool;
}
