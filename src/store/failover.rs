//! What failover must remember across a crash or a change of leader.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::operation::OperationId;
use crate::topology::{Address, ShardId};

/// Enough to recognise a master that slept through many failovers.
const LINEAGE_KEPT: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FailoverState {
    #[serde(default)]
    pub shards: BTreeMap<ShardId, Standing>,
}

impl FailoverState {
    pub fn standing(&self, shard: ShardId) -> &Standing {
        static BLANK: Standing = Standing {
            lineage: Vec::new(),
            replicas: BTreeMap::new(),
            joining: BTreeMap::new(),
            change: None,
            failovers: 0,
            sentinel_epoch: 0,
        };
        self.shards.get(&shard).unwrap_or(&BLANK)
    }
}

/// One shard's replication, as far as it is known.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Standing {
    /// The replication ids that the shard's data has had, oldest first.
    pub lineage: Vec<String>,
    /// A replica that was never seen following has no entry.
    pub replicas: BTreeMap<Address, Currency>,
    /// New replicas, each with the operation that ends when it is in sync.
    pub joining: BTreeMap<Address, OperationId>,
    pub change: Option<Change>,
    /// How often the master has changed.
    pub failovers: u64,
    /// The highest `config-epoch` that Sentinels have been followed to.
    pub sentinel_epoch: u64,
}

impl Standing {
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

    pub fn currency(&self, replica: &Address) -> Option<Currency> {
        self.replicas.get(replica).copied()
    }
}

/// Whether a replica kept up for as long as its master was watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Currency {
    InSync,
    /// It is promoted only if it proves to have caught up, and no acknowledgement counts it.
    Lapsed,
}

/// A change of master under way.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub stage: Stage,
    /// Why it began, for the events.
    pub reason: String,
    /// The last offset that the master was seen at, which clears a lapsed replica that has it.
    pub reached: Option<u64>,
    /// The run id of the master that is being replaced. It may stand again if its successor dies.
    pub deposed: Option<String>,
    pub request: Option<Request>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// The master lives. Its requests are held while this replica catches up.
    Handover { to: Address },
    /// The master is given up. None of its replies is delivered, and a successor is sought.
    Electing,
    /// The topology names the successor, which may not have been told yet.
    Promoting,
    /// The successor is a master. Requests are held until subscriptions stand on it.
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
