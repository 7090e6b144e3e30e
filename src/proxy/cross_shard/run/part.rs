//! One shard's part of a round of writes.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::journal::Field;
use crate::topology::ShardId;

/// What one shard is to run atomically.
#[derive(Default)]
pub(super) struct Part {
    /// Positions among the round's commands.
    pub ops: Vec<usize>,
    /// The number of its record, and the fields to set.
    pub record: Option<(u64, Vec<Field>)>,
    /// Whether a script on the node runs it: to record its replies, or since a full node refuses a transaction.
    pub by_script: bool,
    pub shift: Option<Shift>,
    /// It may have been applied. Its record will tell.
    pub is_outcome_unknown: bool,
}

pub(super) type Parts = BTreeMap<ShardId, Part>;

/// Adds `by` milliseconds to the deadline of each key whose time to live is within `range`.
#[derive(Default)]
pub(super) struct Shift {
    /// Each with its database.
    pub keys: Vec<(u32, Bytes)>,
    pub range: Range<i64>,
    pub by: i64,
}
