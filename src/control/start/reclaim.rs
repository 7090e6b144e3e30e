//! What the record must remember of the fences that a start has overruled.
//!
//! Removing a fence is not enough: `CONFIG REWRITE` and `ACL SAVE` write it to a file, from which it
//! comes back when the node restarts.

use std::collections::BTreeMap;

use super::nodes::Nodes;
use crate::store::Record;
use crate::topology::{Epoch, Topology};

/// The fence of a node that does not answer is unknown, and is taken to be less than this far ahead.
const UNSEEN_LEAD: u64 = 1_000_000;

#[derive(Clone, Debug, Default)]
pub struct Reclaimed {
    /// An epoch beyond every fence of this deployment.
    epoch: Epoch,
    /// The highest fence of each other deployment.
    foreign: BTreeMap<String, Epoch>,
}

impl Reclaimed {
    /// `is_resumed`: the deployment has run before, and may have gone beyond `topology`.
    pub fn of(nodes: &Nodes, topology: &Topology, is_resumed: bool) -> Reclaimed {
        let mut foreign = BTreeMap::new();
        for fence in nodes.reached.iter().flat_map(|node| node.handshake.fences.iter().flatten()) {
            let highest = foreign.entry(fence.topology_id.clone()).or_insert(fence.epoch);
            *highest = fence.epoch.max(*highest);
        }
        let own = foreign.remove(&topology.id).unwrap_or_default().max(topology.epoch);
        let lead = if nodes.missed.is_empty() { 1 } else { UNSEEN_LEAD };
        Reclaimed { epoch: if is_resumed { Epoch(own.0.saturating_add(lead)) } else { own }, foreign }
    }

    pub fn apply(&self, record: &mut Record) {
        record.topology.epoch = record.topology.epoch.max(self.epoch);
        record.reclaimed.extend(self.foreign.clone());
    }
}
