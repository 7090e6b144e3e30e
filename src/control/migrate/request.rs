//! What operators can ask of a move, and what they are told.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::hash::{Glob, HashTag, KeyHash};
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
    /// By `load`: how long to watch the masters first, from 0.1 to 30; 3 unless given.
    pub seconds: Option<f64>,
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
    /// The time that the masters spend on commands.
    Load,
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
    /// Goes on although recorded requests that work now would then cross slots.
    pub force: bool,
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

/// Adds a pin, and leaves the others.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AddPin {
    pub name: String,
    /// Every database when absent.
    pub db: Option<u32>,
    /// Every key when absent.
    #[schema(value_type = Option<Vec<String>>)]
    pub keys: Option<Vec<Glob>>,
    #[serde(default)]
    #[schema(value_type = Vec<String>)]
    pub except: Vec<Glob>,
    /// The shard that gets it. Unless given, one with the fewest pins.
    pub to: Option<String>,
    /// The pin that it is tried ahead of. Unless given, the first that would take all of one of its patterns.
    pub before: Option<String>,
    /// If there is a pin of that name, it gets these keys too.
    #[serde(default)]
    pub extend: bool,
    /// If there is a pin of that name, it gets these keys in place of its own.
    #[serde(default)]
    pub replace: bool,
    /// Goes on although recorded requests that work now would then cross slots.
    #[serde(default)]
    pub force: bool,
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub max_keys_per_second: Option<NonZeroU64>,
    #[serde(default)]
    pub dry_run: bool,
}

/// Drops a pin, and leaves the others.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RemovePin {
    /// Goes on although recorded requests that work now would then cross slots.
    pub force: bool,
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub max_keys_per_second: Option<NonZeroU64>,
    pub dry_run: bool,
}

/// Gives a pin to a shard.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MovePin {
    pub to: String,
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
    /// The pins that it drops or narrows, and the requests that it would break or slow down.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Without `force`, the operation is refused.
    #[serde(default)]
    pub needs_force: bool,
    /// The pins that change or move.
    #[serde(default)]
    pub pins: Vec<PlannedPin>,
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
    /// In a rebalance by load, its share of all the command time until now, from 0 to 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load_before: Option<f64>,
    /// The same afterwards.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct PlannedPin {
    pub name: String,
    pub change: PinChange,
    /// Its shard until now; absent for a new pin.
    pub from: Option<String>,
    /// Its shard afterwards; absent for one that is dropped.
    pub to: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum PinChange {
    Added,
    Dropped,
    /// Some of its keys get another pin or none.
    Narrowed,
    /// It keeps all its keys, under other patterns.
    Changed,
    Moved,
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
