//! What operators can ask of a move, and what they are told.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::hash::{HashTag, KeyHash};
use crate::store::Operation;
use crate::topology::{Address, Algorithm, CrossShard, Pin, SlotSet};

/// Joins a shard and moves its share of the keys to it.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AddShard {
    pub name: String,
    #[schema(value_type = String)]
    pub master: Address,
    #[serde(default)]
    #[schema(value_type = Vec<String>)]
    pub replicas: Vec<Address>,
    /// 1 unless given. With 0 the shard joins and gets nothing.
    pub weight: Option<u32>,
    /// What `ketama` and `modulo` call the shard; its name unless given.
    pub ring_name: Option<String>,
    /// Adds a second shard although recorded requests would cross slots.
    #[serde(default)]
    pub force: bool,
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub max_keys_per_second: Option<NonZeroU64>,
    #[serde(default)]
    pub dry_run: bool,
}

/// Drains a shard and drops it.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RemoveShard {
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub max_keys_per_second: Option<NonZeroU64>,
    pub dry_run: bool,
}

/// Gives slots to a shard. Those that it has already are skipped.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MoveSlots {
    /// Inclusive ranges, such as `[[0, 99]]`.
    #[schema(value_type = Vec<Vec<u16>>)]
    pub slots: SlotSet,
    pub to: String,
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub max_keys_per_second: Option<NonZeroU64>,
    #[serde(default)]
    pub dry_run: bool,
}

/// Evens the shards out in proportion to their weights.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rebalance {
    /// New weights, by shard. The other shards keep theirs.
    pub weights: BTreeMap<String, u32>,
    pub by: Measure,
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub max_keys_per_second: Option<NonZeroU64>,
    pub dry_run: bool,
}

/// What a rebalance evens out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Measure {
    /// The number of slots, or the share of the ring.
    #[default]
    Weight,
    /// The memory that the keys take.
    Memory,
}

/// Changes how keys are placed. What is not given stays as it is.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ChangePlacement {
    /// `slots`, `ketama` or `modulo`.
    #[schema(value_type = Option<String>)]
    pub algorithm: Option<Algorithm>,
    /// One of twemproxy's hashes, for `ketama` and `modulo`.
    #[schema(value_type = Option<String>)]
    pub hash: Option<KeyHash>,
    /// Two bytes, or "" for none.
    #[schema(value_type = Option<String>)]
    pub hash_tag: Option<HashTag>,
    /// Replaces the list. Each has a `name`, and may have `db`, `keys` and `except`.
    #[schema(value_type = Option<Vec<Object>>)]
    pub pins: Option<Vec<Pin>>,
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub max_keys_per_second: Option<NonZeroU64>,
    pub dry_run: bool,
}

/// Changes what becomes of requests whose keys lie on several shards.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ChangeCrossShard {
    /// `atomic` or `refuse`.
    #[schema(value_type = String)]
    pub cross_shard: CrossShard,
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub max_keys_per_second: Option<NonZeroU64>,
    #[serde(default)]
    pub dry_run: bool,
}

/// The operation that was started or, for a dry run, the plan.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum Answer {
    Started(Operation),
    Planned(Plan),
}

/// What an operation would move. Keys and bytes are estimates unless `exact` is true.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Plan {
    pub summary: String,
    /// Whether every key was looked at, and not only a sample.
    pub exact: bool,
    pub keys: u64,
    pub bytes: u64,
    /// The share of all keys that would move, from 0 to 1.
    pub moved: f64,
    /// The fullest shard's keys over its fair share by weight: 1 is even.
    pub imbalance: f64,
    pub moves: Vec<PlannedMove>,
    /// The shards as they would be afterwards.
    pub shards: Vec<PlannedShard>,
    /// The same shards and pins under each algorithm.
    pub algorithms: Vec<Alternative>,
    /// What else would change for clients, in sentences.
    #[serde(default)]
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct PlannedMove {
    pub from: String,
    pub to: String,
    /// Inclusive ranges; none unless whole slots change hands.
    #[schema(value_type = Vec<Vec<u16>>)]
    pub slots: SlotSet,
    pub keys: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct PlannedShard {
    pub name: String,
    pub weight: u32,
    /// How many; 0 under `ketama` and `modulo`.
    pub slots: usize,
    pub keys: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Alternative {
    #[schema(value_type = String)]
    pub algorithm: Algorithm,
    /// The share of all keys that would move from where they are now.
    pub moved: f64,
    pub imbalance: f64,
    /// The share that would move again when one more shard is added later.
    pub moved_by_next_shard: f64,
}
