//! What failover must remember across a crash or a change of leader.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use super::operation::OperationId;
use crate::topology::{Address, Replica, ShardId};

/// Enough to recognise a master that slept through many failovers.
const LINEAGE_KEPT: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FailoverState {
    #[serde(default)]
    pub shards: BTreeMap<ShardId, Replication>,
    /// How often the shards that were removed had changed their master.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failovers_of_removed: Option<NonZeroU64>,
}

impl FailoverState {
    pub fn replication(&self, shard: ShardId) -> &Replication {
        static BLANK: Replication = Replication {
            lineage: Vec::new(),
            replicas: BTreeMap::new(),
            witnesses: BTreeMap::new(),
            joining: BTreeMap::new(),
            holdings: BTreeMap::new(),
            silenced: BTreeMap::new(),
            slow_command: None,
            loss: None,
            change: None,
            failovers: 0,
            sentinel_epoch: 0,
        };
        self.shards.get(&shard).unwrap_or(&BLANK)
    }

    /// How often any shard, present or removed, has changed its master.
    pub fn failovers(&self) -> u64 {
        let removed = self.failovers_of_removed.map_or(0, NonZeroU64::get);
        removed + self.shards.values().map(|replication| replication.failovers).sum::<u64>()
    }

    /// Whether a witness is leaving that was not in `previous`.
    pub fn dismisses_a_witness_of(&self, previous: &FailoverState) -> bool {
        self.shards.iter().any(|(&shard, replication)| {
            replication.leaving().any(|new| previous.replication(shard).leaving().all(|old| old != new))
        })
    }
}

/// One shard's replication, as far as it is known.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Replication {
    /// The replication ids that the shard's data has had, oldest first.
    pub lineage: Vec<String>,
    /// A replica that was never seen following has no entry.
    pub replicas: BTreeMap<Address, SyncState>,
    /// Only the replicas that differ from the default; see [`Replication::witness`].
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub witnesses: BTreeMap<Address, Witness>,
    /// New replicas, each with the operation that ends when it is in sync.
    pub joining: BTreeMap<Address, OperationId>,
    /// The nodes that have held the shard's keys.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub holdings: BTreeMap<Address, Holding>,
    /// The masters that were replaced because they stopped answering, and have not answered since.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub silenced: BTreeMap<Address, Silenced>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slow_command: Option<SlowCommand>,
    /// Kept until an operator dismisses it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss: Option<Loss>,
    pub change: Option<Change>,
    /// How often the master has changed.
    pub failovers: u64,
    /// The highest `config-epoch` that Sentinels have been followed to.
    pub sentinel_epoch: u64,
}

impl Replication {
    /// The replication id of the newest data.
    pub fn head(&self) -> Option<&str> {
        self.lineage.last().map(String::as_str)
    }

    pub fn descends_from(&self, replid: &str) -> bool {
        self.lineage.iter().any(|own| own == replid)
    }

    /// Makes `replid` the head.
    pub fn continue_as(&mut self, replid: &str) {
        self.lineage.retain(|own| own != replid);
        self.lineage.push(replid.to_owned());
        self.lineage.drain(..self.lineage.len().saturating_sub(LINEAGE_KEPT));
    }

    pub fn sync_state(&self, replica: &Address) -> Option<SyncState> {
        self.replicas.get(replica).copied()
    }

    /// The replica's part in confirming writes. Usually those count that are in sync and are fed by
    /// the master itself.
    pub fn witness(&self, replica: &Replica) -> Witness {
        let is_in_sync = self.sync_state(&replica.address) == Some(SyncState::InSync);
        let unusual = self.witnesses.get(&replica.address).filter(|_| is_in_sync);
        unusual.copied().unwrap_or(match replica.upstream {
            None if is_in_sync => Witness::Counted,
            _ => Witness::Exempt,
        })
    }

    /// Has no effect on a replica that is not in sync, which is always exempt.
    pub fn set_witness(&mut self, replica: &Replica, witness: Witness) {
        self.witnesses.remove(&replica.address);
        if self.sync_state(&replica.address) == Some(SyncState::InSync) && self.witness(replica) != witness {
            self.witnesses.insert(replica.address.clone(), witness);
        }
    }

    /// The witnesses that workers must stop counting.
    pub fn leaving(&self) -> impl Iterator<Item = &Address> {
        let leaving =
            self.witnesses.iter().filter(|(_, w)| matches!(w, Witness::Leaving | Witness::Removing));
        leaving.map(|(address, _)| address)
    }
}

/// A replica's part in confirming "replicated" writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Witness {
    /// Workers may acknowledge a write once this replica alone has it, so an election waits for it.
    Counted,
    /// Workers stop counting it. An election waits for it until another has all that it confirmed.
    Leaving,
    /// Leaving, and then it is taken off the shard's list.
    Removing,
    /// It is neither counted nor waited for.
    Exempt,
}

/// Whether a replica kept up for as long as its master was watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SyncState {
    InSync,
    /// It is promoted only if it proves to have caught up, and no acknowledgement counts it.
    #[serde(rename = "lapsed")]
    OutOfSync,
}

/// The most that a node was seen to have of the shard's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Holding {
    Keys,
    /// Keys, and an append-only file, a snapshot or a save point.
    Saved,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Silenced {
    pub run_id: String,
    /// When the silence began, in Unix time.
    pub since_ms: u64,
}

/// The longest time for which slow commands have blocked a master that was then replaced.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SlowCommand {
    pub took_ms: u64,
    /// In Unix time.
    pub seen_ms: u64,
}

/// The shard went on with a master that had restarted, or was empty.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Loss {
    pub node: Address,
    /// How many keys it had then.
    pub keys: u64,
    /// In Unix time.
    pub seen_ms: u64,
}

/// A change of master under way.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub stage: Stage,
    /// Why it began, for the events.
    pub reason: String,
    /// The last offset that the master was seen at. A replica that is marked out of sync may still be
    /// promoted if it has reached this.
    pub reached: Option<u64>,
    /// The run id of the master that is being replaced. It may be elected again if its successor dies.
    #[serde(rename = "deposed")]
    pub old_master_run_id: Option<String>,
    pub request: Option<Request>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// The master lives. Its requests are held while this replica catches up.
    Handover { to: Address },
    /// The master is marked down. None of its replies is delivered, and a successor is sought.
    Electing,
    /// The topology names the successor, which may not have been told yet.
    Promoting,
    /// The successor is a master. Requests are held until the proxies have subscribed there again.
    Promoted,
}

/// An operator's part in a change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// The operation that ends with the change.
    pub operation: OperationId,
    pub to: Option<Address>,
    /// Accepts a successor that lacks writes.
    pub force: bool,
}

#[cfg(test)]
mod tests {
    use super::FailoverState;

    #[test]
    fn a_loss_and_the_failovers_of_removed_shards_are_read_whole() {
        let stored = include_str!("../../tests/fixtures/failover-1-loss.json");
        let read: FailoverState = serde_json::from_str(stored).unwrap();
        assert_eq!(serde_json::to_value(read).unwrap(), stored.parse::<serde_json::Value>().unwrap());
    }
}
