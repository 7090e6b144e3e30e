//! What a move must respect while some shards are masters of a Redis Cluster.

use std::collections::BTreeSet;

use futures_util::future::join_all;

use crate::control::copy::fault::Fault;
use crate::control::copy::link::Link;
use crate::control::copy::masters::{Masters, RESHARDING, about};
use crate::control::error::ControlError;
use crate::control::migrate::diff::LayoutDiff;
use crate::node::ClusterNode;
use crate::topology::{Layout, ShardId, SlotSet, Topology};

/// Keys can only leave a cluster: its masters refuse any slot that the cluster has not given them.
pub fn permit(topology: &Topology, next: &Layout) -> Result<(), ControlError> {
    if topology.cluster_shard().is_none() {
        return Ok(());
    }
    topology.check_layout_for_cluster(next).map_err(ControlError::Conflict)?;
    let targets = LayoutDiff::new(topology, next).ends(&SlotSet::all()).targets;
    match targets.into_iter().filter_map(|id| topology.shard(id)).find(|shard| shard.in_cluster) {
        Some(shard) => Err(ControlError::Conflict(format!(
            "that would move slots to shard {:?}, a master of a Redis Cluster, and slots can only leave those. \
             Add a plain shard with a weight above 0, and move them there",
            shard.name
        ))),
        None => Ok(()),
    }
}

/// A warning for each of the `sources` that is a cluster's master and has other clients than keyway.
///
/// It is no refusal, since those may only be monitoring.
pub async fn direct_clients(masters: &Masters, sources: &BTreeSet<ShardId>) -> Vec<String> {
    let sources =
        masters.topology.shards.iter().filter(|shard| shard.in_cluster && sources.contains(&shard.id));
    let warnings = sources.map(|shard| async move {
        let mut link = masters.link(shard.id).await.ok()?;
        let list = link.call(&[b"CLIENT", b"LIST", b"TYPE", b"normal"]).await.ok()?;
        let list = String::from_utf8_lossy(list.as_bytes()?);
        let stranger = list.lines().find(|client| !client.contains(" name=keyway:"))?;
        let address = stranger.split(' ').find_map(|field| field.strip_prefix("addr="))?;
        let what = format!(
            "has clients that bypass keyway, such as {address}; they will not find a key that has moved, and \
             what they write to it is lost"
        );
        Some(about(shard, &what))
    });
    join_all(warnings).await.into_iter().flatten().collect()
}

/// Fails unless a cluster's master has all of `slots` to itself.
///
/// A key that the cluster carries to another master looks as if it was deleted, and a flip would lose it.
pub async fn still_owns(source: &mut Link, slots: &SlotSet) -> Result<(), Fault> {
    if !source.shard().in_cluster {
        return Ok(());
    }
    let reply = source.call(&[b"CLUSTER", b"NODES"]).await?;
    let nodes = ClusterNode::read(reply.as_str().unwrap_or_default()).unwrap_or_default();
    let Some(myself) = nodes.iter().find(|node| node.is_myself && node.master.is_none()) else {
        return Err(Fault::Transient(about(source.shard(), "is not a master of its cluster")));
    };
    let mut settled: SlotSet = myself.slots().collect();
    myself.moving.iter().for_each(|&slot| settled.remove(slot));
    let Some(slot) = slots.iter().find(|&slot| !settled.contains(slot)) else { return Ok(()) };
    let what = format!("is giving up slot {slot}: {RESHARDING}");
    Err(Fault::Fatal(about(source.shard(), &what)))
}
