//! Control as the workers know it: a series of views, each of which waits for them to settle.
//! It also plays replication, and the copier.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use futures_util::FutureExt;

use super::node::Node;
use crate::config::Durability;
use crate::hub::{Endpoint, Gate, Hub, Serial, ShardView, View};
use crate::topology::{Epoch, Layout, Placement, Router, Shard, ShardId, Share, SlotSet, Topology};

pub const SHARDS: usize = 2;

/// Keys move back and forth between two layouts. Compiling one takes longer than a whole schedule.
static LAYOUTS: LazyLock<[(Topology, Arc<Router>); 2]> = LazyLock::new(|| [[1, 1], [1, 3]].map(layout));

#[derive(Clone, Copy, Debug)]
pub enum Change {
    Switchover(usize),
    /// The shard's master is killed.
    Failover(usize),
    Move,
}

pub struct Control {
    /// It acts without waiting for the workers.
    pub is_hasty: bool,
    hub: Arc<Hub>,
    /// For each shard, the positions of its master and its replica among the nodes.
    shards: [(usize, usize); SHARDS],
    layout: usize,
    topology: Topology,
    change: Option<(Change, Serial)>,
}

impl Control {
    pub fn new(hub: Arc<Hub>, nodes: &mut Vec<Node>) -> Control {
        let shards = [(); SHARDS].map(|()| (start(nodes, false), start(nodes, true)));
        let mut control =
            Control { is_hasty: false, hub, shards, layout: 0, topology: LAYOUTS[0].0.clone(), change: None };
        control.publish(nodes, None);
        control
    }

    /// Publishes a change of the topology that moves no key.
    pub fn amend(&mut self, nodes: &[Node], change: impl FnOnce(&mut Topology)) {
        change(&mut self.topology);
        self.publish(nodes, None);
    }

    pub fn is_idle(&self) -> bool {
        self.change.is_none()
    }

    pub fn master(&self, shard: usize) -> usize {
        self.shards[shard].0
    }

    pub fn master_of(&self, key: &str) -> usize {
        self.master(LAYOUTS[self.layout].1.shard(0, key.as_bytes()))
    }

    /// Does nothing while another change is under way.
    pub fn begin(&mut self, change: Change, nodes: &mut [Node]) {
        if self.is_idle() {
            if let Change::Failover(shard) = change {
                // Under "async" a failover may lose writes, which is not the workers' doing.
                if self.hub.settings().config.failover.durability == Durability::Async {
                    self.replicate(nodes, shard);
                }
                nodes[self.master(shard)].kill();
            }
            self.change = Some((change, self.publish(nodes, Some(change))));
        }
    }

    pub fn run(&mut self, nodes: &mut Vec<Node>, rng: &mut Rng) {
        for shard in (0..SHARDS).filter(|_| rng.u8(..3) == 0) {
            if !matches!(self.change, Some((Change::Failover(own), _)) if own == shard) {
                self.replicate(nodes, shard);
            }
        }
        let may_act = |(_, serial): &mut (Change, Serial)| {
            self.is_hasty || self.hub.settled(*serial).now_or_never().is_some()
        };
        let Some((change, _)) = self.change.take_if(may_act) else { return };
        match change {
            Change::Switchover(shard) => {
                self.replicate(nodes, shard);
                self.promote(nodes, shard, self.master(shard));
            }
            Change::Failover(shard) => {
                let replica = start(nodes, true);
                self.promote(nodes, shard, replica);
                // A replica becomes a witness only once it is in sync.
                self.replicate(nodes, shard);
            }
            Change::Move => self.move_keys(nodes),
        }
        self.publish(nodes, None);
    }

    fn replicate(&self, nodes: &mut [Node], shard: usize) {
        let (master, replica) = self.shards[shard];
        let missing = nodes[master].changes[nodes[replica].changes.len()..].to_vec();
        missing.into_iter().for_each(|change| nodes[replica].apply(change));
    }

    fn promote(&mut self, nodes: &mut [Node], shard: usize, new_replica: usize) {
        let master = self.shards[shard].1;
        (nodes[master].is_replica, nodes[new_replica].is_replica) = (false, true);
        self.shards[shard] = (master, new_replica);
        self.topology.shards[shard].master_since = self.topology.epoch.next();
    }

    fn move_keys(&mut self, nodes: &mut [Node]) {
        self.layout = 1 - self.layout;
        for (source, _) in self.shards {
            for (key, numbers) in nodes[source].data.clone() {
                let target = self.master_of(&key);
                if target != source {
                    numbers.into_iter().for_each(|number| nodes[target].apply((key.clone(), Some(number))));
                    nodes[source].apply((key, None));
                }
            }
        }
        (0..SHARDS).for_each(|shard| self.replicate(nodes, shard));
        self.topology.layout = LAYOUTS[self.layout].0.layout.clone();
        self.topology.moved_at = self.topology.epoch.next();
    }

    /// Publishes the view that closes the gates for `change`, or that opens them.
    fn publish(&mut self, nodes: &[Node], change: Option<Change>) -> Serial {
        static MOVING: LazyLock<SlotSet> = LazyLock::new(|| {
            LAYOUTS[0].0.layout.shares[0].slots.intersection(&LAYOUTS[1].0.layout.shares[1].slots)
        });
        self.topology.epoch = self.topology.epoch.next();
        let shard_view = |(shard, &(master, replica)): (usize, &(usize, usize))| ShardView {
            gate: match change {
                Some(Change::Switchover(own)) if own == shard => Gate::Held,
                Some(Change::Failover(own)) if own == shard => Gate::Down,
                Some(Change::Move) => Gate::Flipping,
                _ => Gate::Open,
            },
            held_for: None,
            master: Some(endpoint(&nodes[master])),
            replicas: vec![endpoint(&nodes[replica])],
            witnesses: vec![endpoint(&nodes[replica])],
            replid: "history".to_owned(),
        };
        self.hub.publish(View {
            topology: Arc::new(self.topology.clone()),
            router: LAYOUTS[self.layout].1.clone(),
            shards: self.shards.iter().enumerate().map(shard_view).collect(),
            held_slots: MOVING.clone(),
            facts: Arc::default(),
        })
    }
}

fn start(nodes: &mut Vec<Node>, is_replica: bool) -> usize {
    nodes.push(Node::new(nodes.len() as u16, is_replica));
    nodes.len() - 1
}

fn endpoint(node: &Node) -> Endpoint {
    let socket = SocketAddr::from(([127, 0, 0, 1], node.port));
    Endpoint { address: socket.into(), socket, run_id: Some(node.run_id()) }
}

fn layout(weights: [u32; SHARDS]) -> (Topology, Arc<Router>) {
    let shard = |id| Shard {
        id: ShardId(id),
        name: format!("shard-{id}"),
        master: endpoint(&Node::default()).address,
        master_run_id: None,
        in_cluster: false,
        master_since: Epoch::FIRST,
        replicas: Vec::new(),
    };
    let share = |(weight, id)| Share {
        shard: ShardId(id),
        weight,
        ring_name: String::new(),
        slots: SlotSet::default(),
    };
    let shares = weights.into_iter().zip(0..).map(share).collect();
    let mut layout = Layout { placement: Placement::default(), pins: Vec::new(), shares };
    layout.deal_slots();
    let topology = Topology {
        id: "sim".to_owned(),
        epoch: Epoch::FIRST,
        moved_at: Epoch::FIRST,
        shards: (0..SHARDS as u32).map(shard).collect(),
        next_shard_id: ShardId(SHARDS as u32),
        layout,
        transition: None,
        cross_shard: Default::default(),
    };
    let router = Arc::new(Router::new(&topology));
    (topology, router)
}
