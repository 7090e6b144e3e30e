//! The nodes as operators see them, in `GET /nodes` and in the metrics.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::flaws;
use super::latest::Health;
use super::observation::{Contact, SLOW};
use super::snapshot::ShardSnapshot;
use crate::config::Failover;
use crate::control::state::Records;
use crate::hub::{Gate, Hub, ShardView};
use crate::metrics::ControlMetrics;
use crate::node::Flaw;
use crate::topology::{Address, Topology};

/// One node, as this proxy last saw it.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NodeStatus {
    pub shard: String,
    pub address: String,
    /// `master` or `replica`: the part that the topology gives it.
    pub role: String,
    /// The replica that it follows, where that is not the master.
    pub upstream: Option<String>,
    /// It answers, if only with an error such as `BUSY`.
    pub up: bool,
    /// It plays its part: a master takes writes, a replica is synced and follows.
    pub healthy: bool,
    /// Why it is not healthy.
    pub problem: Option<String>,
    /// Its problem is that it refuses writes. It still answers reads.
    #[serde(default)]
    pub refuses_writes: bool,
    /// What `keyway check --nodes` would say of it.
    #[serde(default)]
    pub flaws: Vec<Flaw>,
    pub offset: u64,
    /// How far it is behind its master.
    pub lag_bytes: u64,
    pub used_memory: u64,
    /// 0 for no limit.
    pub max_memory: u64,
    pub keys: u64,
    /// The share of one core that its main thread used in the last seconds. At 1 it can do no more.
    pub load: Option<f64>,
    /// Those of keyway's probes included.
    pub commands_per_second: Option<u64>,
    pub version: Option<String>,
    pub run_id: Option<String>,
}

/// The master, then the replicas.
pub fn nodes(snapshot: &ShardSnapshot, failover: &Failover) -> Vec<NodeStatus> {
    let status = |address: &Address, role: &str, upstream: Option<&Address>| {
        let node = snapshot.node(address);
        let report = node.report.as_ref();
        let trouble = node
            .capabilities
            .mode
            .problem_in(snapshot.shard.in_cluster)
            .map(str::to_owned)
            .or_else(|| snapshot.trouble(address));
        let refusal =
            flaws::describe(snapshot, address).and_then(|node| node.write_refusal(&snapshot.shard.master));
        let refuses_writes = trouble.is_none() && refusal.is_some();
        let problem = trouble.or(refusal.map(str::to_owned));
        let lag = snapshot.master_report().map(|master| {
            let shared = report.filter(|report| report.replid == master.replid);
            master.offset.saturating_sub(shared.map_or(0, |report| report.offset))
        });
        let rate = node.current().and(node.load.rate);
        NodeStatus {
            shard: snapshot.shard.name.clone(),
            address: address.to_string(),
            role: role.to_owned(),
            upstream: upstream.map(Address::to_string),
            up: matches!(node.contact, Contact::Answered | Contact::Declined(_)) && node.silence < SLOW,
            healthy: problem.is_none(),
            problem,
            refuses_writes,
            flaws: flaws::of(snapshot, address, failover),
            offset: report.map_or(0, |report| report.offset),
            lag_bytes: lag.unwrap_or(0),
            used_memory: report.map_or(0, |report| report.used_memory),
            max_memory: report.map_or(0, |report| report.max_memory),
            keys: report.map_or(0, |report| report.keys),
            load: rate.map(|rate| (rate.cpu_seconds.min(1.0) * 1000.0).round() / 1000.0),
            commands_per_second: rate.map(|rate| rate.commands.round() as u64),
            version: report.map(|report| report.version.to_string()),
            run_id: report.map(|report| report.run_id.clone()),
        }
    };
    let replicas = snapshot.shard.replicas.iter().map(|r| status(&r.address, "replica", r.upstream.as_ref()));
    std::iter::once(status(&snapshot.shard.master, "master", None)).chain(replicas).collect()
}

/// Brings the series of the shards and nodes up to date, for a scrape.
pub fn measure(hub: &Hub, records: &Records, health: &Health) {
    let (record, settings) = (records.latest(), hub.settings());
    let changes = &hub.metrics.control.master_changes;
    changes.inc_by(record.failover.failovers().saturating_sub(changes.get()));
    let Some(view) = hub.view() else { return };
    for (viewed, view) in view.topology.shards.iter().zip(&view.shards) {
        let Some(shard) = record.topology.shard(viewed.id) else { continue };
        health.look(&record, shard, |snapshot| {
            measure_shard(&hub.metrics.control, snapshot, view, &settings.config.failover);
        });
    }
}

fn measure_shard(metrics: &ControlMetrics, snapshot: &ShardSnapshot, view: &ShardView, failover: &Failover) {
    let gauge = |value: u64| i64::try_from(value).unwrap_or(i64::MAX);
    let nodes = nodes(snapshot, failover);
    for node in &nodes {
        let labels = [&node.shard, &node.address];
        metrics.node_up.with_label_values(&labels).set(node.up.into());
        metrics.node_healthy.with_label_values(&labels).set(node.healthy.into());
        let errors = node.flaws.iter().filter(|flaw| flaw.is_error()).count();
        metrics.node_check_errors.with_label_values(&labels).set(errors as i64);
        metrics.node_master.with_label_values(&labels).set((node.role == "master").into());
        metrics.node_memory.with_label_values(&labels).set(gauge(node.used_memory));
        metrics.node_max_memory.with_label_values(&labels).set(gauge(node.max_memory));
        metrics.replication_lag.with_label_values(&labels).set(gauge(node.lag_bytes));
    }
    let labels = [&snapshot.shard.name];
    let serves = view.gate != Gate::Down && nodes[0].healthy;
    metrics.shard_up.with_label_values(&labels).set(serves.into());
    metrics.healthy_replicas.with_label_values(&labels).set(view.replicas.len() as i64);
    let failovers = metrics.failovers.with_label_values(&labels);
    failovers.inc_by(snapshot.replication.failovers.saturating_sub(failovers.get()));
}

/// Drops the series of the shards and nodes that `old` has and `new` has not.
pub fn forget(metrics: &ControlMetrics, old: &Topology, new: &Topology) {
    for shard in &old.shards {
        let kept: HashSet<_> = new.shard_named(&shard.name).iter().flat_map(|shard| shard.nodes()).collect();
        for gone in shard.nodes().filter(|node| !kept.contains(node)) {
            for series in metrics.per_node() {
                let _ = series.remove_label_values(&[&shard.name, &gone.to_string()]);
            }
        }
        if kept.is_empty() {
            let _ = metrics.shard_up.remove_label_values(&[&shard.name]);
            let _ = metrics.healthy_replicas.remove_label_values(&[&shard.name]);
            let _ = metrics.failovers.remove_label_values(&[&shard.name]);
        }
    }
}
