//! What is asked of the nodes of a shard that is to join.

use std::collections::HashMap;

use crate::control::copy::fault::Fault;
use crate::control::copy::masters::{READING, failure};
use crate::control::error::ControlError;
use crate::control::health::Health;
use crate::control::nodes::check::{self, Examined};
use crate::control::nodes::{self, NodeDialer, fence};
use crate::control::state::Records;
use crate::hub::Hub;
use crate::net::{Connection, Handshake};
use crate::node::{Report, Requirements};
use crate::resp::Protocol;
use crate::topology::{Address, Shard, Topology};

/// Refuses `shard` unless its nodes are fresh, and notes its master's process in it.
pub async fn check(
    hub: &Hub,
    health: &Health,
    dialer: &NodeDialer,
    topology: &Topology,
    shard: &mut Shard,
) -> Result<(), ControlError> {
    let refuse = |node: &Address, what: String| {
        ControlError::Unqualified(format!("shard {:?}: {node} {what}", shard.name))
    };
    let mut known = processes(health, topology);
    let settings = hub.settings();
    let mut nodes: Vec<Examined> = Vec::new();
    for address in shard.nodes() {
        if let Some(owner) = topology.shards.iter().find(|owner| owner.nodes().any(|node| node == address)) {
            return Err(refuse(address, format!("is a node of shard {:?} already", owner.name)));
        }
        let opening = dialer.connect(address, READING, Protocol::Resp2).await;
        let (mut connection, handshake) =
            opening.map_err(|error| refuse(address, format!("cannot be used: {error}")))?;
        if serves_others(&mut connection, &handshake, topology).await {
            return Err(refuse(
                address,
                "serves another keyway deployment; remove it from there first".to_owned(),
            ));
        }
        let mut node = check::examine(&settings, address).await.map_err(|why| refuse(address, why))?;
        if let Some(twin) = known.insert(node.report.run_id.clone(), format!("{address} of the same request"))
        {
            return Err(refuse(address, format!("is the node {twin}, under another name")));
        }
        if let Some(why) = unfit_to_start(&node.report, nodes.first().map(|master| &master.report)) {
            return Err(refuse(address, why));
        }
        // Its replicas are attached once it has joined.
        node.report.good_replicas =
            node.report.good_replicas.map(|good| good.max(shard.replicas.len() as u64));
        let requirements = Requirements {
            failover: &settings.config.failover,
            replicates: !shard.replicas.is_empty(),
            in_cluster: false,
        };
        let earlier: Vec<_> = nodes.iter().map(Examined::description).collect();
        if let Some(why) = check::objection(node.description(), requirements, &shard.master, &earlier) {
            return Err(refuse(address, why));
        }
        nodes.push(node);
    }
    shard.master_run_id = nodes.into_iter().next().map(|master| master.report.run_id);
    Ok(())
}

/// Removes the marks of deployments that had the nodes before, which would stop the next start,
/// and gives the nodes what clients have set on the others, before any key arrives.
pub async fn claim(
    hub: &Hub,
    records: &Records,
    dialer: &NodeDialer,
    topology: &Topology,
    shard: &Shard,
) -> Result<(), Fault> {
    for address in shard.nodes() {
        let opening = dialer.connect(address, READING, Protocol::Resp2).await;
        let (mut connection, handshake) = opening.map_err(|error| failure(shard, error))?;
        if has_foreign_fence(&handshake, topology) {
            let removal = fence::remove(&mut connection, |fence| fence.topology_id != topology.id);
            removal.await.map_err(|error| failure(shard, error))?;
        }
        let (record, run_id) = (records.latest(), handshake.run_id().unwrap_or_default());
        let sending = nodes::settings::send(&hub.events, &record, &mut connection, address, run_id);
        sending.await.map_err(|error| failure(shard, error))?;
    }
    Ok(())
}

/// The nodes of the topology, by run id.
fn processes(health: &Health, topology: &Topology) -> HashMap<String, String> {
    let nodes = topology.shards.iter().flat_map(|shard| shard.nodes().map(move |node| (shard, node)));

    let identify = |(shard, node): (&Shard, &Address)| {
        let seen =
            health.look_now(shard, |snapshot| Some(snapshot.node(node).report.as_ref()?.run_id.clone()));
        let recorded = shard.master_run_id.clone().filter(|_| *node == shard.master);
        let name = format!("{node} of shard {:?}", shard.name);
        [seen, recorded].into_iter().flatten().map(move |run_id| (run_id, name.clone()))
    };
    nodes.flat_map(identify).collect()
}

/// Why a node cannot start a new shard, worded to follow its address. `master` is given for a replica.
fn unfit_to_start(node: &Report, master: Option<&Report>) -> Option<String> {
    let follows = |master: &Report| master.replid == node.replid || !node.link_is_up();
    Some(if !node.version.is_at_least((7, 0)) {
        format!("runs {}; keys can move only to Redis 7 or later, or Valkey", node.version)
    } else if node.loading {
        "is loading its data; wait until it has".to_owned()
    } else if node.keys > 0 {
        format!("already holds {} keys; empty it first", node.keys)
    } else {
        let link = node.link.as_ref().filter(|_| !master.is_some_and(follows))?;
        format!("is a replica of {}; run REPLICAOF NO ONE on it first", link.upstream)
    })
}

async fn serves_others(connection: &mut Connection, handshake: &Handshake, topology: &Topology) -> bool {
    let is_in_use = |link: &fence::ProxyLink| link.purpose != READING && !link.is_harmless();
    has_foreign_fence(handshake, topology)
        && fence::proxy_links(connection).await.is_ok_and(|links| links.iter().any(is_in_use))
}

fn has_foreign_fence(handshake: &Handshake, topology: &Topology) -> bool {
    handshake.fences.iter().flatten().any(|fence| fence.topology_id != topology.id)
}
