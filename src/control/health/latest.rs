//! The latest observation of each node, which the probes write and the rest of control reads.

use std::net::SocketAddr;

use tokio::sync::watch;

use super::flaws;
use super::observation::{Observation, Observations};
use super::serving::{self, GateInputs};
use super::snapshot::ShardSnapshot;
use crate::config::Config;
use crate::control::state::Records;
use crate::hub::ShardView;
use crate::store::Record;
use crate::topology::{Address, Shard, ShardId};

/// Clones share their observations.
#[derive(Clone)]
pub struct Health {
    records: Records,
    observations: watch::Sender<Observations>,
}

impl Health {
    pub fn new(records: Records) -> Health {
        Health { records, observations: watch::Sender::default() }
    }

    /// Wakes when more has changed than offsets and sizes.
    pub fn changes(&self) -> watch::Receiver<Observations> {
        self.observations.subscribe()
    }

    /// What the node's name last resolved to.
    pub fn socket(&self, address: &Address) -> Option<SocketAddr> {
        self.observations.borrow().get(address)?.socket
    }

    /// Calls `look` with the shard as it is seen now.
    pub fn look<T>(&self, record: &Record, shard: &Shard, look: impl FnOnce(&ShardSnapshot) -> T) -> T {
        look(&ShardSnapshot::new(record, &self.observations.borrow(), shard))
    }

    /// As [`Health::look`], with the record in force.
    pub fn look_now<T>(&self, shard: &Shard, look: impl FnOnce(&ShardSnapshot) -> T) -> T {
        self.look(&self.records.latest(), shard, look)
    }

    /// As [`Health::look_now`]; `None` if the topology no longer has the shard.
    pub fn look_up<T>(&self, id: ShardId, look: impl FnOnce(&ShardSnapshot) -> T) -> Option<T> {
        let record = self.records.latest();
        Some(self.look(&record, record.topology.shard(id)?, look))
    }

    /// Whether the shard's master answers, and is not known to refuse writes.
    pub fn master_takes_writes(&self, id: ShardId) -> bool {
        let is_sound = |snapshot: &ShardSnapshot| {
            let master = &snapshot.shard.master;
            snapshot.trouble(master).is_none()
                && flaws::describe(snapshot, master).is_none_or(|node| node.write_refusal(master).is_none())
        };
        self.look_up(id, is_sound).unwrap_or(false)
    }

    /// What the workers may do with the shard, holds aside. `cut_off`: the store is out of reach.
    pub fn shard_view(&self, record: &Record, shard: &Shard, config: &Config, cut_off: bool) -> ShardView {
        let inputs = GateInputs { failover: &config.failover, timeout: config.backend.timeout, cut_off };
        self.look(record, shard, |snapshot| serving::shard_view(snapshot, inputs))
    }

    /// Edits what is known of a watched node. Watchers wake if `edit` returns true, which is also the result.
    pub fn update(&self, address: &Address, edit: impl FnOnce(&mut Observation) -> bool) -> bool {
        self.update_all(|nodes| nodes.get_mut(address).is_some_and(edit))
    }

    pub(super) fn update_all(&self, edit: impl FnOnce(&mut Observations) -> bool) -> bool {
        self.observations.send_if_modified(edit)
    }
}
