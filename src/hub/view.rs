//! What control tells the workers: the topology, and what may be sent where right now.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::command::Learned;
use crate::config::{Durability, Failover};
use crate::node::Limits;
use crate::topology::{Address, Router, ShardId, SlotSet, Topology};

#[derive(Clone, Debug)]
pub struct View {
    pub topology: Arc<Topology>,
    pub router: Arc<Router>,
    /// One for each of `topology.shards`, in the same order.
    pub shards: Vec<ShardView>,
    /// Slots, under the transition's next layout, that wait on [`Gate::Flipping`] shards.
    pub held_slots: SlotSet,
    pub facts: Arc<NodeFacts>,
}

impl View {
    /// Where the shard is in this view's lists. A later view may have it elsewhere.
    pub fn position(&self, shard: ShardId) -> Option<usize> {
        self.topology.shards.iter().position(|own| own.id == shard)
    }

    /// The shard that owns `key` now.
    pub fn owner(&self, db: u32, key: &[u8]) -> ShardId {
        self.topology.shards[self.router.shard(db, key)].id
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ShardView {
    pub gate: Gate,
    /// Why the gate is held, unless that is for a change of master.
    pub held_for: Option<String>,
    /// `None` while the master's name has never resolved.
    pub master: Option<Endpoint>,
    /// The healthy replicas: synced, loaded and following this master.
    pub replicas: Vec<Endpoint>,
    /// The replicas that can confirm a "replicated" write. Each has a `run_id`. While there is none, such
    /// writes wait unsent.
    ///
    /// A write may be acknowledged as soon as any one of them is known to have it: that very
    /// process follows the history `replid`, and has reached an offset that the master reported
    /// after it had answered the write. `INFO replication`, on a link that checked the `run_id`,
    /// proves both. A count of `WAIT` proves neither. An entry in the master's `ROLE` has only an
    /// address that some replica announced, which two replicas behind one NAT can share.
    ///
    /// Control promises that keyway would promote each of them, and that no election goes on
    /// without one until every worker has settled on a view that lacks it, or is fenced, and
    /// another witness has all that the master had by then. So a confirmation that began under an
    /// earlier view may end under this one, for the writes that had been answered when it began.
    /// Writes that are answered after a worker has settled on this view need a witness of this view.
    pub witnesses: Vec<Endpoint>,
    /// The master's replication id, which its witnesses share. Empty until the master has answered.
    pub replid: String,
}

impl ShardView {
    /// Whether it has the replicas that its writes need.
    pub fn has_replicas_for(&self, failover: &Failover) -> bool {
        self.replicas.len() >= failover.min_replicas && self.can_confirm(failover)
    }

    pub fn can_confirm(&self, failover: &Failover) -> bool {
        failover.durability == Durability::Async || !self.witnesses.is_empty()
    }
}

/// What a shard's requests do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Open,
    /// Some slots are changing their owner. Requests for those wait, as do scripts and commands that cover
    /// every shard.
    Flipping,
    /// All requests wait; those already sent are answered.
    Held,
    /// All requests wait, and no further reply of the master is delivered.
    Down,
}

/// A node's process and where to dial it. Workers never resolve names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub address: Address,
    pub socket: SocketAddr,
    /// A link that finds another process there is not used. `None` accepts any.
    pub run_id: Option<String>,
}

/// Whether two endpoints are one process, as far as is known.
pub fn is_same_process(old: Option<&Endpoint>, new: Option<&Endpoint>) -> bool {
    old.zip(new).is_some_and(|(old, new)| {
        old.socket == new.socket && old.run_id.as_ref().zip(new.run_id.as_ref()).is_none_or(|(a, b)| a == b)
    })
}

/// What holds for the masters as a whole.
#[derive(Clone, Debug)]
pub struct NodeFacts {
    /// The fewest databases that any has.
    pub databases: u32,
    /// The oldest `redis_version`.
    pub version: String,
    /// The oldest `valkey_version`, or nothing if any is a Redis.
    pub valkey_version: String,
    /// From their replies to `COMMAND`.
    pub commands: Learned,
    /// The smallest of any node, replicas included.
    pub limits: Limits,
}

impl NodeFacts {
    /// The version as `0x00MMmmpp`.
    pub fn version_number(&self) -> u32 {
        packed(&self.version)
    }

    pub fn valkey_version_number(&self) -> u32 {
        packed(&self.valkey_version)
    }
}

fn packed(version: &str) -> u32 {
    let numbers = version.split('.').map(|number| number.parse::<u8>().unwrap_or(0));
    numbers.chain([0; 3]).take(3).fold(0, |all, number| all << 8 | u32::from(number))
}

impl Default for NodeFacts {
    fn default() -> Self {
        NodeFacts {
            databases: 16,
            version: "7.0.0".to_owned(),
            valkey_version: String::new(),
            commands: Learned::default(),
            limits: Limits::default(),
        }
    }
}
