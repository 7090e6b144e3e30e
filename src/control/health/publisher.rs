//! Derives the workers' view from the record and from what this proxy sees of the nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::latest::Health;
use crate::control::state::{Records, Roster};
use crate::hub::{Gate, Hub, NodeFacts, Serial, ShardView, View};
use crate::journal::Owner;
use crate::metrics::ControlMetrics;
use crate::store::{Hold, HoldOfAll, Holds, Record};
use crate::topology::{Router, Shard, ShardId};

/// Whether this proxy is among those that share locks. Under "atomic" it serves only while it is.
#[derive(Clone, Default, PartialEq)]
pub enum LockMembership {
    /// It is not, for this reason.
    None(String),
    /// It lasts until a record no longer lists this name.
    Listed(Owner),
    /// There is no list of peers, as on a state file.
    #[default]
    Sole,
}

pub struct Publisher {
    hub: Arc<Hub>,
    records: Records,
    roster: Roster,
    health: Health,
    facts: Mutex<Arc<NodeFacts>>,
    serial: Mutex<Serial>,
    /// The last hold that outlasted its time.
    overdue: Mutex<Option<HoldOfAll>>,
    lock_membership: Mutex<LockMembership>,
    /// The shards that may have half-done requests across shards, each with the reason that clients are
    /// given.
    closed: Mutex<BTreeMap<ShardId, String>>,
}

impl Publisher {
    pub fn new(hub: Arc<Hub>, records: Records, roster: Roster, health: Health) -> Publisher {
        let (facts, serial, overdue, lock_membership, closed) = Default::default();
        Publisher { hub, records, roster, health, facts, serial, overdue, lock_membership, closed }
    }

    /// Runs on every proxy: opens the gates when a hold of all shards has had its time.
    pub async fn end_overdue_holds(self: Arc<Self>) {
        let mut records = self.records.subscribe();
        loop {
            let hold = records.borrow_and_update().holds.all;
            let open = hold.filter(|_| hold != *self.overdue.lock());
            let limit = Duration::from_millis(open.map_or(0, |hold| hold.millis));
            tokio::select! {
                _ = records.wait_for(|record| record.holds.all != hold) => {}
                () = tokio::time::sleep(limit), if open.is_some() => {
                    *self.overdue.lock() = hold;
                    self.publish();
                }
            }
        }
    }

    /// Takes effect with the next [`Publisher::publish`].
    pub fn set_facts(&self, facts: NodeFacts) {
        *self.facts.lock() = Arc::new(facts);
    }

    pub fn set_lock_membership(&self, lock_membership: LockMembership) {
        if std::mem::replace(&mut *self.lock_membership.lock(), lock_membership.clone()) != lock_membership {
            self.publish();
        }
    }

    /// Holds these shards' requests, and releases those of the others.
    pub fn close_shards(&self, shards: BTreeMap<ShardId, String>) {
        if std::mem::replace(&mut *self.closed.lock(), shards.clone()) != shards {
            self.publish();
        }
    }

    /// Why this proxy cannot tell which of the shard's keys are locked, if it cannot.
    pub fn closed_for(&self, record: &Record, shard: ShardId) -> Option<String> {
        let not_a_member = match &*self.lock_membership.lock() {
            LockMembership::None(reason) => Some(reason.clone()),
            LockMembership::Listed(owner) if !record.peers.has(*owner) => {
                Some("the fleet has given this proxy up".into())
            }
            LockMembership::Listed(_) | LockMembership::Sole => None,
        };
        not_a_member.filter(|_| record.topology.cross_shard.is_atomic()).or(self
            .closed
            .lock()
            .get(&shard)
            .cloned())
    }

    /// The serial of the latest view.
    pub fn serial(&self) -> Serial {
        *self.serial.lock()
    }

    /// Hands the workers a new view, unless it would equal the last.
    pub fn publish(&self) {
        let Publisher { hub, health, .. } = self;
        let (record, cut_off) = (&*self.records.latest(), self.roster.is_cut_off());
        let mut serial = self.serial.lock();
        let (last, facts) = (hub.view(), self.facts.lock().clone());
        let config = &hub.settings().config;
        let holds_all = record.holds.all.is_some() && record.holds.all != *self.overdue.lock();
        let shards: Vec<_> = record
            .topology
            .shards
            .iter()
            .map(|shard| {
                let held_for = self.closed_for(record, shard.id);
                let view = ShardView { held_for, ..health.shard_view(record, shard, config, cut_off) };
                held(shard, &record.holds, holds_all, view)
            })
            .collect();
        hub.metrics.control.last_backup.set(record.last_backup.unwrap_or(0) as i64);
        hub.metrics.control.frozen.set(record.frozen.into());
        hub.metrics.control.operations_running.set(record.running().count() as i64);
        // The topology and the holds change only with the epoch.
        let (topology, router) = match last.filter(|last| last.topology.epoch == record.topology.epoch) {
            Some(last) if last.shards == shards && Arc::ptr_eq(&last.facts, &facts) => return,
            Some(last) => (last.topology.clone(), last.router.clone()),
            None => {
                measure(&hub.metrics.control, record, hub.view().as_deref());
                (Arc::new(record.topology.clone()), Arc::new(Router::new(&record.topology)))
            }
        };
        *serial =
            hub.publish(View { topology, router, shards, held_slots: record.holds.slots.clone(), facts });
    }
}

/// Closes the gate as far as the record's holds say, if the nodes' health has left it further open.
fn held(shard: &Shard, holds: &Holds, holds_all: bool, view: ShardView) -> ShardView {
    let gate = match (holds.shards.get(&shard.id), view.gate) {
        (Some(Hold::Down), _) | (_, Gate::Down) => Gate::Down,
        (Some(Hold::Held), _) | (_, Gate::Held) => Gate::Held,
        _ if holds_all || view.held_for.is_some() => Gate::Held,
        _ if holds.flipping.contains(&shard.id) => Gate::Flipping,
        _ => Gate::Open,
    };
    ShardView { gate, ..view }
}

fn measure(metrics: &ControlMetrics, record: &Record, last: Option<&View>) {
    let topology = &record.topology;
    metrics.epoch.set(topology.epoch.0 as i64);
    if last.is_some_and(|last| last.topology.moved_at == topology.moved_at) {
        return;
    }
    metrics.slots.reset();
    for shard in &topology.shards {
        metrics.slots.with_label_values(&[&shard.name]).set(topology.slots_of(shard.id).len() as i64);
    }
}
