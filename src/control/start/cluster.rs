//! At the first start, finds out which of the config's shards are masters of a Redis Cluster.

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::nodes::Nodes;
use crate::control::nodes::cluster::{self, ClusterMap};
use crate::hub::Hub;
use crate::net::Mode;
use crate::node::ClusterNode;
use crate::topology::{CrossShard, Topology};

/// Marks those shards, and catches up with what the cluster has done since the file was written.
///
/// Only a file with `slots` can mean a cluster. In any other, a node in cluster mode is a mistake.
pub async fn recognize(hub: &Hub, nodes: &mut Nodes, topology: &mut Topology) -> Result<()> {
    let config = &hub.settings().config;
    if config.shards.iter().all(|shard| shard.slots.is_none()) {
        return Ok(());
    }
    if let (true, Some((address, error))) = (nodes.reached.is_empty(), nodes.missed.first()) {
        bail!(
            "with `slots`, the first start must see whether the nodes are a cluster's, but cannot use {address}: {error}"
        );
    }
    let mut answers = Vec::new();
    for node in nodes.reached.iter_mut().filter(|node| node.handshake.mode() == Mode::Cluster) {
        let answer = ClusterNode::ask(&mut node.link).await;
        let answer =
            answer.with_context(|| format!("cannot read the cluster's map from {}", node.address))?;
        answers.push((node.address.clone(), answer));
    }
    let map = ClusterMap::merge(&answers, &cluster::ids(&answers).collect());
    if let Some(node) = map.foreign.first() {
        bail!("{node} belongs to another cluster than the other nodes, and keyway serves only one");
    }
    for shard in &mut topology.shards {
        let in_cluster = shard.nodes().any(|node| map.knows(node));
        shard.in_cluster = in_cluster;
    }
    if topology.cluster_shard().is_none() {
        return Ok(());
    }
    ensure!(config.backend.db == 0, "a cluster has only database 0; remove `db` under [backend]");
    topology.cross_shard = config.cross_shard.unwrap_or(CrossShard::Refuse);
    let present = map.follow(topology);
    if present != *topology {
        hub.events.info("cluster", None, "the cluster's own map differs from the config file's, and is used");
    }
    *topology = present;
    topology.check().map_err(|flaw| anyhow!(flaw))
}
