//! What a move of data must remember across a crash.
//!
//! That is little. The topology has the next layout and the slots that have flipped, and what was
//! copied for the other slots is never trusted after an interruption.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use super::operation::OperationId;
use crate::topology::{Layout, Shard, ShardId, Topology};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Migration {
    /// It may end before the migration does, if a shard is down when copies are to be removed.
    pub operation: OperationId,
    pub max_keys_per_second: Option<NonZeroU64>,
    /// Keys copied for the slots that have flipped.
    pub keys_moved: u64,
    pub stage: Stage,
    /// The shards that slots have flipped to.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub receivers: BTreeMap<ShardId, Custody>,
}

/// Whether a shard can be trusted to have the keys that flipped to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Custody {
    /// Its master is the process that got them, or a replica that kept up with it.
    Kept,
    /// Its master was replaced by one that may lack the keys, so the sources' old copies must be kept.
    Broken,
}

impl Migration {
    pub fn new(operation: OperationId, max_keys_per_second: Option<NonZeroU64>, stage: Stage) -> Migration {
        Migration { operation, max_keys_per_second, keys_moved: 0, stage, receivers: BTreeMap::new() }
    }

    /// The receivers that may have lost their keys.
    pub fn doubted(&self) -> BTreeSet<ShardId> {
        self.receivers.iter().filter(|(_, custody)| **custody == Custody::Broken).map(|(&id, _)| id).collect()
    }

    /// Explains why the migration is still stored although its operation has ended.
    pub fn why_it_lingers(&self) -> String {
        format!(
            "operation {} has ended, but cannot clean up while one of its shards is down; bring that shard \
             back or, if it is lost for good, give it an empty node with `keyway replica add SHARD ADDRESS` \
             and `keyway switchover SHARD --force`",
            self.operation
        )
    }

    /// `topology` with the shard that joins, if any, and the layout that the migration moves to.
    pub fn heading<'a>(&'a self, topology: &'a Topology) -> Option<(Topology, &'a Layout)> {
        let mut enlarged = topology.clone();
        match &self.stage {
            Stage::Checking { next, joining } => {
                enlarged.shards.extend(joining.as_deref().cloned());
                Some((enlarged, next))
            }
            Stage::Moving | Stage::Closing(_) => Some((enlarged, &topology.transition.as_ref()?.next)),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// Nothing has changed yet.
    Checking { next: Layout, joining: Option<Box<Shard>> },
    /// The targets had no keys of the moving slots, so those that they have now are keyway's copies.
    Moving,
    /// No more slots flip, and the copies that nobody owns are removed.
    Closing(Ending),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ending {
    Done,
    Cancelled,
    Failed(String),
}

#[cfg(test)]
mod tests {
    use super::Migration;

    #[test]
    fn every_stage_of_format_1_is_read_whole() {
        let stored = include_str!("../../tests/fixtures/migrations-1.json");
        let read: Vec<Migration> = serde_json::from_str(stored).unwrap();
        assert_eq!(serde_json::to_value(read).unwrap(), stored.parse::<serde_json::Value>().unwrap());
    }
}
