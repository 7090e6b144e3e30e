//! The series that control keeps: nodes, failovers and moves.

use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

use super::registration::add;

pub struct ControlMetrics {
    pub node_up: IntGaugeVec,
    pub node_healthy: IntGaugeVec,
    pub node_check_errors: IntGaugeVec,
    pub node_master: IntGaugeVec,
    pub node_memory: IntGaugeVec,
    pub node_max_memory: IntGaugeVec,
    pub replication_lag: IntGaugeVec,
    pub shard_up: IntGaugeVec,
    pub healthy_replicas: IntGaugeVec,
    pub failovers: IntCounterVec,
    pub master_changes: IntCounter,
    pub slots: IntGaugeVec,
    pub migrated_keys: IntCounter,
    pub operations_running: IntGauge,
    pub operations_failed: IntCounter,
    pub last_backup: IntGauge,
    pub epoch: IntGauge,
    pub frozen: IntGauge,
    pub leader: IntGauge,
    pub store_up: IntGauge,
}

impl ControlMetrics {
    /// The series that are labelled with a shard and a node.
    pub fn per_node(&self) -> [&IntGaugeVec; 7] {
        [
            &self.node_up,
            &self.node_healthy,
            &self.node_check_errors,
            &self.node_master,
            &self.node_memory,
            &self.node_max_memory,
            &self.replication_lag,
        ]
    }

    pub(super) fn register(registry: &Registry) -> prometheus::Result<ControlMetrics> {
        let per_node =
            |name, help| add(registry, IntGaugeVec::new(Opts::new(name, help), &["shard", "node"]));
        let per_shard = |name, help| add(registry, IntGaugeVec::new(Opts::new(name, help), &["shard"]));
        let gauge = |name, help| add(registry, IntGauge::new(name, help));
        let counter = |name, help| add(registry, IntCounter::new(name, help));
        let failovers = Opts::new("keyway_failovers_total", "Changes of master.");
        Ok(ControlMetrics {
            node_up: per_node("keyway_node_up", "1 while the node answers probes.")?,
            node_healthy: per_node(
                "keyway_node_healthy",
                "1 while a master takes writes or a replica follows.",
            )?,
            node_check_errors: per_node(
                "keyway_node_check_errors",
                "Errors that the check finds in the node.",
            )?,
            node_master: per_node("keyway_node_master", "1 for the shard's master, 0 for a replica.")?,
            node_memory: per_node("keyway_node_memory_bytes", "The node's used_memory.")?,
            node_max_memory: per_node("keyway_node_max_memory_bytes", "The node's maxmemory; 0 for none.")?,
            replication_lag: per_node(
                "keyway_replication_lag_bytes",
                "How far the node is behind its master.",
            )?,
            shard_up: per_shard("keyway_shard_up", "1 while the shard has a master that takes writes.")?,
            healthy_replicas: per_shard(
                "keyway_healthy_replicas",
                "Replicas that are synced and following.",
            )?,
            failovers: add(registry, IntCounterVec::new(failovers, &["shard"]))?,
            master_changes: counter(
                "keyway_master_changes_total",
                "Changes of master, of removed shards too.",
            )?,
            slots: per_shard("keyway_slots", "Slots that the shard owns.")?,
            migrated_keys: counter("keyway_migrated_keys_total", "Keys copied to another shard.")?,
            operations_running: gauge("keyway_operations_running", "Operations under way.")?,
            operations_failed: counter(
                "keyway_operations_failed_total",
                "Operations that ended in an error.",
            )?,
            last_backup: gauge(
                "keyway_last_backup_timestamp_seconds",
                "The moment of the last whole backup; 0 for none.",
            )?,
            epoch: gauge("keyway_topology_epoch", "The epoch of the topology in force.")?,
            frozen: gauge("keyway_frozen", "1 while automatic changes are stopped.")?,
            leader: gauge("keyway_leader", "1 on the proxy that runs failover and migration.")?,
            store_up: gauge("keyway_store_up", "1 while the state file or etcd can be written.")?,
        })
    }
}
