//! What is asked of the nodes of a shard that is to join.

use std::collections::HashMap;

use crate::control::api::ApiError;
use crate::control::context::Context;
use crate::control::copy::fault::Fault;
use crate::control::copy::link::{READING, failure};
use crate::control::fence;
use crate::control::health::Report;
use crate::net::{Connection, Greeting};
use crate::resp::Protocol;
use crate::topology::{Address, Shard, Topology};

/// Refuses `shard` unless its nodes are fresh, and notes its master's process in it.
pub async fn vet(context: &Context, topology: &Topology, shard: &mut Shard) -> Result<(), ApiError> {
    let refuse = |node: &Address, what: String| {
        ApiError::Unqualified(format!("shard {:?}: {node} {what}", shard.name))
    };
    let mut known = processes(context, topology);
    let mut master = None;
    for address in shard.nodes() {
        if let Some(owner) = topology.shards.iter().find(|owner| owner.nodes().any(|node| node == address)) {
            return Err(refuse(address, format!("is a node of shard {:?} already", owner.name)));
        }
        let opening = context.connect(address, READING, Protocol::Resp2).await;
        let (mut connection, greeting) =
            opening.map_err(|error| refuse(address, format!("cannot be used: {error}")))?;
        if let Some(run_id) = greeting.run_id()
            && let Some(twin) = known.insert(run_id.to_owned(), format!("{address} of the same request"))
        {
            return Err(refuse(address, format!("is the node {twin}, under another name")));
        }
        if let Some(flaw) = flaw(&greeting, master.as_ref()) {
            return Err(refuse(address, flaw));
        }
        if serves_others(&mut connection, &greeting, topology).await {
            return Err(refuse(
                address,
                "serves another keyway deployment; remove it from there first".to_owned(),
            ));
        }
        master.get_or_insert(greeting);
    }
    shard.master_run_id = master.as_ref().and_then(Greeting::run_id).map(str::to_owned);
    Ok(())
}

/// Removes the marks of deployments that had the nodes before, which would stop the next start.
pub async fn claim(context: &Context, topology: &Topology, shard: &Shard) -> Result<(), Fault> {
    for address in shard.nodes() {
        let opening = context.connect(address, READING, Protocol::Resp2).await;
        let (mut connection, greeting) = opening.map_err(|error| failure(shard, error))?;
        if has_foreign_fence(&greeting, topology) {
            let removal = fence::remove(&mut connection, |fence| fence.topology_id != topology.id);
            removal.await.map_err(|error| failure(shard, error))?;
        }
    }
    Ok(())
}

/// The nodes of the topology, by run id.
fn processes(context: &Context, topology: &Topology) -> HashMap<String, String> {
    let nodes = topology.shards.iter().flat_map(|shard| shard.nodes().map(move |node| (shard, node)));
    let record = context.record();
    let identify = |(shard, node): (&Shard, &Address)| {
        let seen = context
            .health
            .look(&record, shard, |sight| Some(sight.node(node).report.as_ref()?.run_id.clone()));
        let recorded = shard.master_run_id.clone().filter(|_| *node == shard.master);
        let name = format!("{node} of shard {:?}", shard.name);
        [seen, recorded].into_iter().flatten().map(move |run_id| (run_id, name.clone()))
    };
    nodes.flat_map(identify).collect()
}

/// What is wrong with a node, worded to follow its address. `master` is given for a replica.
fn flaw(node: &Greeting, master: Option<&Greeting>) -> Option<String> {
    let info = &node.info;
    let keys: u64 = info.keyspace().iter().map(|(_, keys)| keys).sum();
    let version = info.get("redis_version").unwrap_or_default();
    let major: u32 = version.split('.').next().and_then(|major| major.parse().ok()).unwrap_or(0);
    let servers =
        master.and_then(|master| Some((Report::read(info)?.version, Report::read(&master.info)?.version)));
    let is_replica = info.get("role") == Some("slave");
    let follows = |master: &Greeting| {
        master.info.get("master_replid") == info.get("master_replid")
            || info.get("master_link_status") == Some("down")
    };
    Some(if let Some(problem) = node.mode().problem() {
        problem.to_owned()
    } else if major < 7 {
        format!("runs version {version:?}; keys can move only to Redis 7 or later, or Valkey")
    } else if let Some((own, masters)) = servers.filter(|(own, masters)| !own.can_follow(masters)) {
        format!("runs {own}, which cannot be a replica of {masters}; give both the same server")
    } else if info.get("loading") == Some("1") {
        "is loading its data; wait until it has".to_owned()
    } else if keys > 0 {
        format!("already holds {keys} keys; empty it first")
    } else if is_replica && !master.is_some_and(follows) {
        let upstream =
            [info.get("master_host"), info.get("master_port")].map(Option::unwrap_or_default).join(":");
        format!("is a replica of {upstream}; run REPLICAOF NO ONE on it first")
    } else {
        return None;
    })
}

async fn serves_others(connection: &mut Connection, greeting: &Greeting, topology: &Topology) -> bool {
    let is_in_use = |link: &fence::ProxyLink| link.purpose != READING;
    has_foreign_fence(greeting, topology)
        && fence::proxy_links(connection).await.is_ok_and(|links| links.iter().any(is_in_use))
}

fn has_foreign_fence(greeting: &Greeting, topology: &Topology) -> bool {
    greeting.fences.iter().flatten().any(|fence| fence.topology_id != topology.id)
}
