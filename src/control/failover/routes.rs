//! Failover's part of the admin API.

use crate::control::facade::Control;
use crate::control::health::{self, NodeStatus};

impl Control {
    /// Every node, as this proxy sees it.
    pub fn nodes(&self) -> Vec<NodeStatus> {
        let record = self.context.record();
        let shards = record.topology.shards.iter();
        shards.flat_map(|shard| self.context.health.look(&record, shard, health::nodes)).collect()
    }
}
