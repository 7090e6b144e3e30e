//! The whole stored state. It is one value, so that every change is one atomic step.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::failover::FailoverState;
use super::migration::Migration;
use super::operation::{Operation, OperationId, Outcome};
use super::peers::PeerList;
use super::switch::Switch;
use crate::hub::SettingsByName;
use crate::topology::{Epoch, ShardId, SlotSet, Topology};

/// Every flip rewrites the record, so the history is kept short, and small in bytes too.
const KEPT_OPERATIONS: usize = 50;
const KEPT_RESULT_BYTES: usize = 128 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// Counts the saves, from 1.
    pub version: u64,
    pub topology: Topology,
    /// No automatic change is made.
    pub frozen: bool,
    /// Oldest first.
    pub operations: Vec<Operation>,
    pub holds: Holds,
    #[serde(default)]
    pub failover: FailoverState,
    pub migration: Option<Migration>,
    /// A change of `cross_shard` under way. There is never a migration beside it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub switch: Option<Switch>,
    #[serde(default, skip_serializing_if = "PeerList::is_unused")]
    pub peers: PeerList,
    /// The deployments that the nodes were taken from, each with its highest fence then.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub reclaimed: BTreeMap<String, Epoch>,
    /// What clients have set with `CONFIG SET`, for the nodes that join or restart.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_settings: SettingsByName,
    /// The moment of the last whole backup, in seconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_backup: Option<u64>,
    /// The checksum of the files of a restore that found no key in its way, and has not ended well.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unfinished_restore: Option<String>,
}

/// Which requests wait in the proxies. Failover, migration and backup each have their own holds, so that none
/// releases another's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Holds {
    /// Shards that are changing master. This wins over `flipping`.
    pub shards: BTreeMap<ShardId, Hold>,
    /// Shards on which `slots` wait, with scripts and commands that cover every shard.
    pub flipping: Vec<ShardId>,
    /// Under the transition's next layout.
    pub slots: SlotSet,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub all: Option<HoldOfAll>,
}

/// Every shard is [`Hold::Held`], for the moment of a backup. It ends with its operation at the latest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HoldOfAll {
    pub operation: OperationId,
    /// Tells one hold of an operation from its next.
    pub after_version: u64,
    /// Each proxy ends it by itself after this long, since the leader or the store may be gone.
    pub millis: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Hold {
    /// All requests wait; those already sent are answered.
    Held,
    /// All requests wait, and no further reply of the master is delivered.
    Down,
}

impl Holds {
    /// Whether requests are held for the brief, last step of a planned change. A shard that is down does not
    /// count, as that can last long.
    pub fn is_changing_over(&self) -> bool {
        self.all.is_some()
            || !self.flipping.is_empty()
            || self.shards.values().any(|&hold| hold == Hold::Held)
    }
}

impl Record {
    pub const FIRST_VERSION: u64 = 1;

    pub fn first(topology: Topology) -> Record {
        Record {
            version: Self::FIRST_VERSION,
            topology,
            frozen: false,
            operations: Vec::new(),
            holds: Holds::default(),
            failover: FailoverState::default(),
            migration: None,
            switch: None,
            peers: PeerList::default(),
            reclaimed: BTreeMap::new(),
            node_settings: BTreeMap::new(),
            last_backup: None,
            unfinished_restore: None,
        }
    }

    /// Numbers an edited copy of `previous` as its successor.
    ///
    /// A change of the holds takes an epoch too, since only a newer epoch fences a silent proxy.
    pub fn succeed(&mut self, previous: &Record) {
        self.version = previous.version + 1;
        let topology = &self.topology;
        self.holds.shards.retain(|&id, _| topology.shard(id).is_some());
        if self.topology != previous.topology || self.holds != previous.holds {
            self.topology.succeed(&previous.topology);
        }
    }

    /// Whether this record may take effect without being stored. That holds if all it does, compared with
    /// `previous`, is release held requests to the same nodes or end an operation that cannot be resumed. A
    /// restart from `previous` would do the same.
    pub fn only_reopens(&self, previous: &Record) -> bool {
        let mut topology = Topology { epoch: previous.topology.epoch, ..self.topology.clone() };
        for (shard, old) in topology.shards.iter_mut().zip(&previous.topology.shards) {
            // A shard's only node is served whichever process it is.
            if shard.replicas.is_empty() {
                (shard.master_run_id, shard.master_since) = (old.master_run_id.clone(), old.master_since);
            }
        }
        let (holds, old) = (&self.holds, &previous.holds);
        let stage = |record: &Record| record.migration.as_ref().map(|migration| migration.stage.clone());
        let has_ended = |id| self.operation(id).is_none_or(|operation| !operation.is_running());
        let ends_unresumable =
            previous.running().any(|operation| !operation.resumable && has_ended(operation.id));
        (self.topology.epoch != previous.topology.epoch || ends_unresumable)
            && topology == previous.topology
            && (holds.flipping.is_empty() || (&holds.flipping, &holds.slots) == (&old.flipping, &old.slots))
            && (holds.all.is_none() || holds.all == old.all)
            && holds.shards.keys().all(|id| old.shards.contains_key(id))
            && (self.frozen, &self.reclaimed, stage(self))
                == (previous.frozen, &previous.reclaimed, stage(previous))
    }

    /// Whether the proxies of a fleet share locks, or are about to.
    pub fn needs_peers(&self) -> bool {
        self.topology.cross_shard.is_atomic() || self.switch.is_some()
    }

    pub fn operation(&self, id: OperationId) -> Option<&Operation> {
        self.operations.iter().find(|operation| operation.id == id)
    }

    pub fn operation_mut(&mut self, id: OperationId) -> Option<&mut Operation> {
        self.operations.iter_mut().find(|operation| operation.id == id)
    }

    pub fn running(&self) -> impl Iterator<Item = &Operation> {
        self.operations.iter().filter(|operation| operation.is_running())
    }

    /// Adds a running operation. Whoever begins it also resumes it after a restart, and finishes it.
    pub fn begin_operation(&mut self, kind: &str, summary: impl Into<String>) -> OperationId {
        let id = OperationId(self.operations.last().map_or(1, |last| last.id.0 + 1));
        self.operations.push(Operation::begin(id, kind, summary.into()));
        self.forget_old_operations();
        id
    }

    /// Does nothing to an operation that has ended.
    pub fn finish_operation(&mut self, id: OperationId, outcome: Outcome) {
        if let Some(operation) = self.operation_mut(id).filter(|operation| operation.is_running()) {
            operation.finish(outcome);
        }
        self.holds.all.take_if(|hold| hold.operation == id);
    }

    fn forget_old_operations(&mut self) {
        let (mut count, mut bytes) = (0, 0);
        self.operations.reverse();
        self.operations.retain(|operation| {
            let fits = count < KEPT_OPERATIONS && bytes <= KEPT_RESULT_BYTES;
            count += 1;
            bytes += operation.result.as_ref().map_or(0, |result| result.to_string().len());
            fits || operation.is_running()
        });
        self.operations.reverse();
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::{Hold, KEPT_OPERATIONS, KEPT_RESULT_BYTES, Outcome, Record};
    use crate::store::format::decode_record;
    use crate::topology::ShardId;

    fn stored() -> Record {
        decode_record(include_bytes!("../../tests/fixtures/state-1.json")).unwrap()
    }

    /// Whether the epoch, `moved_at` and the first shard's `master_since` advance.
    fn advances(change: impl FnOnce(&mut Record)) -> [bool; 3] {
        let (before, mut after) = (stored(), stored());
        change(&mut after);
        after.succeed(&before);
        assert_eq!(after.version, before.version + 1);
        let (topology, next) = (after.topology, before.topology.epoch.next());
        [topology.epoch, topology.moved_at, topology.shards[0].master_since].map(|epoch| epoch == next)
    }

    #[test]
    fn each_change_advances_only_the_epochs_that_it_bears_on() {
        assert_eq!(advances(|record| record.frozen ^= true), [false, false, false]);
        assert_eq!(
            advances(|record| record.holds.shards.extend([(ShardId(0), Hold::Held)])),
            [true, false, false]
        );
        assert_eq!(advances(|record| record.topology.layout.pins.clear()), [true, true, false]);
        assert_eq!(advances(|record| record.topology.shards[0].master_run_id = None), [true, false, true]);
    }

    #[test]
    fn only_what_a_restart_would_repeat_counts_as_reopening() {
        let reopens = |change: fn(&mut Record)| {
            let mut before = stored();
            before.holds.flipping.push(ShardId(0));
            let mut after = before.clone();
            change(&mut after);
            after.succeed(&before);
            after.only_reopens(&before)
        };
        assert!(reopens(|record| record.holds.flipping.clear()));
        assert!(reopens(|record| record.topology.shards[1].master_run_id = None));
        assert!(!reopens(|record| record.topology.shards[0].master_run_id = None));
        assert!(!reopens(|record| record.holds.shards.extend([(ShardId(0), Hold::Held)])));
        assert!(!reopens(|record| record.topology.layout.pins.clear()));
        assert!(!reopens(|record| record.frozen ^= true));
    }

    #[test]
    fn the_history_is_bounded_and_keeps_what_still_runs() {
        for (result, kept) in [(Value::Null, KEPT_OPERATIONS), ("x".repeat(KEPT_RESULT_BYTES).into(), 2)] {
            let mut record = stored();
            let running = record.begin_operation("move", "");
            for _ in 0..2 * KEPT_OPERATIONS {
                let id = record.begin_operation("audit", "");
                record.finish_operation(id, Outcome::Done(result.clone()));
            }
            assert_eq!(record.operations.len(), kept + 1);
            assert_eq!(record.operations[0].id, running);
            assert_eq!(record.operations[kept].id.0, running.0 + 2 * KEPT_OPERATIONS as u64);
        }
    }
}
