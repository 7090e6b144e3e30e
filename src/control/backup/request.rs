//! What operators can ask of a backup or a restore, and what they are told.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::node::Version;
use crate::resp::Info;
use crate::store::Operation;
use crate::topology::{Address, Shard};

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct BackupRequest {
    /// Copies the keys even where a node could fork.
    pub no_fork: bool,
    /// Implies `no_fork`.
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub max_keys_per_second: Option<NonZeroU64>,
    pub dry_run: bool,
}

/// The operation that was started or, for a dry run, the plan.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
#[expect(clippy::large_enum_variant, reason = "it lives for one answer")]
pub enum BackupAnswer {
    Started(Operation),
    Planned(BackupPlan),
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct BackupPlan {
    pub shards: Vec<Origin>,
}

/// Where one shard's keys are taken from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Origin {
    pub shard: String,
    pub node: String,
    /// The node's server, such as `Redis 7.0.15`.
    pub server: String,
    pub method: Method,
    /// As the node counts them, which includes those that have just expired.
    pub keys: u64,
    /// The node's `used_memory`.
    pub memory: u64,
}

impl Origin {
    pub(super) fn of(shard: &Shard, node: &Address, method: Method, info: &Info) -> Origin {
        Origin {
            shard: shard.name.clone(),
            node: node.to_string(),
            server: Version::read(info).to_string(),
            method,
            keys: info.keyspace().iter().fold(0, |sum, &(_, keys)| keys.saturating_add(sum)),
            memory: info.number("used_memory").unwrap_or(0),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// The node forks, as for a new replica.
    Fork,
    /// The keys are copied to a temporary server, as in a move.
    Copy,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RestoreRequest {
    /// Overwrites the keys and function libraries that exist already.
    pub replace: bool,
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub max_keys_per_second: Option<NonZeroU64>,
    /// The operation makes every check, and writes nothing.
    pub dry_run: bool,
}

/// The result of a restore. For a dry run, what it would be.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Restored {
    /// Those that were written.
    pub keys: u64,
    /// Those that were left as they are, since an earlier run or a client had written them.
    pub kept_keys: u64,
    /// Those that a shard held without owning them. They give way to any key of their name.
    pub misplaced_keys: u64,
    /// Those of shards that owned nothing.
    #[serde(default)]
    pub left_out_keys: u64,
    pub function_libraries: u64,
}
