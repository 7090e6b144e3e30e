//! What a change of `cross_shard` must remember across a crash.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use super::operation::OperationId;
use crate::topology::CrossShard;

/// Until the topology says `to`, nothing that clients see has changed. From then on it can only be completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Switch {
    pub operation: OperationId,
    pub to: CrossShard,
    pub max_keys_per_second: Option<NonZeroU64>,
    /// Known once the topology has changed.
    pub keys_moved: u64,
}
