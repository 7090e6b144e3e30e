//! A Redis Cluster of stock servers, and the steps by which an operator changes it.

use std::ops::RangeInclusive;

use super::node::{Node, NodeBuilder};
use super::port::Port;
use super::request::cmd;
use super::wait::wait_until;

pub struct Cluster {
    /// The masters that it started with, then the nodes that were added.
    pub nodes: Vec<Node>,
    builder: NodeBuilder,
    buses: Vec<Port>,
}

impl Cluster {
    /// One master for each list of slot ranges. Call [`Cluster::wait_until_up`] before using it.
    #[track_caller]
    pub fn start(builder: &NodeBuilder, masters: &[&[RangeInclusive<u16>]]) -> Cluster {
        let mut cluster = Cluster { nodes: Vec::new(), builder: builder.clone(), buses: Vec::new() };
        for ranges in masters {
            let master = cluster.add_node();
            for range in *ranges {
                cluster.nodes[master].call(cmd!["CLUSTER", "ADDSLOTSRANGE", range.start(), range.end()]);
            }
        }
        cluster
    }

    /// Adds a master with no slot, and returns its position in `nodes`.
    #[track_caller]
    pub fn add_node(&mut self) -> usize {
        let bus = Port::reserve();
        let config = format!("cluster-enabled yes\ncluster-port {}", bus.number());
        let node = self.builder.clone().config(config).start();
        node.call(cmd!["CLUSTER", "SET-CONFIG-EPOCH", self.nodes.len() + 1]);
        // Gossip would take seconds.
        for (other, bus) in self.nodes.iter().zip(&self.buses) {
            node.call(cmd!["CLUSTER", "MEET", "127.0.0.1", other.port(), bus.number()]);
        }
        self.nodes.push(node);
        self.buses.push(bus);
        self.nodes.len() - 1
    }

    #[track_caller]
    pub fn replicate(&self, replica: usize, master: usize) {
        let (replica, master) = (&self.nodes[replica], &self.nodes[master]);
        let request = format!("CLUSTER REPLICATE {}", id_of(master));
        wait_until("the replica knows its master", || replica.client().call(&*request) == "OK");
        replica.wait_until_synced_with(master);
        let line = format!("slave {}", id_of(master));
        wait_until("all know of the replica", || self.nodes.iter().all(|node| view_of(node).contains(&line)));
    }

    #[track_caller]
    pub fn wait_until_up(&self) {
        wait_until("the cluster is up, and its nodes know each other", || {
            self.nodes.iter().all(|node| {
                let view = view_of(node);
                node.call("CLUSTER INFO").text().contains("cluster_state:ok")
                    && view.lines().count() == self.nodes.len()
                    && !view.contains("handshake")
            })
        });
    }

    /// Moves the keys of `slot`, and leaves the slot itself half moved.
    #[track_caller]
    pub fn begin_slot_move(&self, slot: u16, from: usize, to: usize) {
        let (from, to) = (&self.nodes[from], &self.nodes[to]);
        to.call(cmd!["CLUSTER", "SETSLOT", slot, "IMPORTING", id_of(from)]);
        from.call(cmd!["CLUSTER", "SETSLOT", slot, "MIGRATING", id_of(to)]);
        for key in from.call(cmd!["CLUSTER", "GETKEYSINSLOT", slot, 10_000]).texts() {
            from.call(cmd!["MIGRATE", "127.0.0.1", to.port(), key, 0, 10_000]);
        }
    }

    #[track_caller]
    pub fn end_slot_move(&self, slot: u16, from: usize, to: usize) {
        let request = format!("CLUSTER SETSLOT {slot} NODE {}", id_of(&self.nodes[to]));
        self.nodes[to].call(&*request);
        // A master that has lost its last slot may be a replica by now, and refuse.
        self.nodes[from].client().call(&*request);
    }
}

fn id_of(node: &Node) -> String {
    node.call("CLUSTER MYID").text()
}

fn view_of(node: &Node) -> String {
    node.call("CLUSTER NODES").text()
}
