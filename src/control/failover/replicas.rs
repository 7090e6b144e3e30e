//! Adding and removing replicas.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::orders;
use super::step::manages;
use super::update::Update;
use crate::config::Durability;
use crate::control::error::ControlError;
use crate::control::fleet::Settler;
use crate::control::health::{self, Health, Master, Report, ShardSnapshot};
use crate::control::nodes::{NodeDialer, check, fence};
use crate::control::state::State;
use crate::hub::Hub;
use crate::net::NodeError;
use crate::node::Requirements;
use crate::resp::Protocol;
use crate::store::failover::{SyncState, Witness};
use crate::store::{OperationId, Outcome, Record};
use crate::topology::{Address, Replica};

/// Followers of a replica that leaves move on within a probe or two.
const FOLLOWERS_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the removal of a witness waits for another to have all that it confirmed.
const WITNESS_TIMEOUT: Duration = Duration::from_secs(5);

/// Lists `replica`. The shard's machine attaches it, and ends the operation when it is in sync.
pub async fn add(
    hub: &Hub,
    state: &Arc<State>,
    health: &Health,
    name: &str,
    replica: Replica,
    force: bool,
) -> Result<OperationId, ControlError> {
    let address = &replica.address;
    let unqualified = |why: String| ControlError::Unqualified(format!("shard {name:?}: {address} {why}"));
    // What is wrong with the request is told before what is wrong with the node.
    look(health, &state.record(), name, |snapshot| place(snapshot, &replica))?;
    let settings = hub.settings();
    let node = check::examine(&settings, address).await.map_err(unqualified)?;
    let requirements =
        Requirements { failover: &settings.config.failover, replicates: true, in_cluster: false };
    let may_attach = manages(&settings.config.failover);
    let list = |record: &mut Record| {
        let id = record.begin_operation("replica", format!("add {address} to shard {name:?}"));
        let update = look(health, record, name, |snapshot| {
            place(snapshot, &replica)?;
            objection(snapshot, &replica, &node.report, force, may_attach)
                .or_else(|| {
                    let others = health::describe_all(snapshot);
                    check::objection(node.description(), requirements, &snapshot.shard.master, &others)
                })
                .map(unqualified)
                .map_or(Ok(()), Err)?;
            let mut update = Update::of(snapshot);
            update.shard.replicas.push(replica.clone());
            update.replication.replicas.insert(address.clone(), SyncState::OutOfSync);
            update.replication.joining.insert(address.clone(), id);
            Ok(update)
        })?;
        update.apply(record);
        Ok(id)
    };
    state.commit(list).await
}

fn place(snapshot: &ShardSnapshot, Replica { address, upstream }: &Replica) -> Result<(), ControlError> {
    let shards = &snapshot.record.topology.shards;
    if let Some(owner) = shards.iter().find(|shard| shard.nodes().any(|node| node == address)) {
        return Err(ControlError::Conflict(format!("{address} is a node of shard {:?} already", owner.name)));
    }
    match upstream
        .as_ref()
        .filter(|upstream| !snapshot.shard.replicas.iter().any(|r| r.address == **upstream))
    {
        Some(upstream) => Err(ControlError::Unqualified(format!(
            "shard {:?}: the upstream {upstream} is not one of its replicas",
            snapshot.shard.name
        ))),
        None => Ok(()),
    }
}

/// Why the node cannot join, worded to follow its address.
fn objection(
    snapshot: &ShardSnapshot,
    replica: &Replica,
    node: &Report,
    force: bool,
    may_attach: bool,
) -> Option<String> {
    let mut known = snapshot.record.topology.shards.iter().flat_map(|shard| shard.nodes());
    let runs_there =
        |address: &&Address| snapshot.node(address).report.as_ref().is_some_and(|r| r.run_id == node.run_id);
    if let Some(other) = known.find(runs_there) {
        return Some(format!("is {other} under another name"));
    }
    // A master takes a new replication id with its first replica, which no probe need have seen yet.
    let is_fed =
        node.link.as_ref().is_some_and(|link| link.up && snapshot.member_at(&link.upstream).is_some());
    let has_same_history =
        is_fed || [&node.replid, &node.former_replid].iter().any(|id| snapshot.replication.descends_from(id));
    let source = snapshot.node(replica.upstream.as_ref().unwrap_or(&snapshot.shard.master)).report.as_ref();
    if let Some(source) = source.filter(|source| !node.version.can_follow(&source.version)) {
        Some(format!("runs {}, and cannot follow a node that runs {}", node.version, source.version))
    } else if !may_attach && node.is_master() {
        Some("is not a replica, and others manage the nodes, as [failover] says; attach it first".to_owned())
    } else if node.loading {
        Some("is loading its data; try again when it is done".to_owned())
    } else if node.keys > 0 && !has_same_history && !force {
        Some(format!("holds {} keys, which a sync would delete; empty it first, or use force", node.keys))
    } else {
        None
    }
}

/// Takes the replica off the list, and then, if it answers, leaves it as a master of its own.
pub async fn remove(
    hub: &Hub,
    state: &Arc<State>,
    health: &Health,
    dialer: &NodeDialer,
    settler: &Settler,
    name: &str,
    address: &Address,
) -> Result<OperationId, ControlError> {
    let was_witness = dismiss(hub, state, health, name, address).await?;
    let unlist = |record: &mut Record| {
        let id = record.begin_operation("replica", format!("remove {address} from shard {name:?}"));
        let (update, run_id) = look(health, record, name, |snapshot| {
            if snapshot.shard.master == *address {
                return Err(ControlError::Conflict(format!(
                    "{address} is the master of shard {name:?}; switch over first"
                )));
            }
            if was_witness.is_none() && !snapshot.shard.nodes().any(|node| node == address) {
                return Err(ControlError::NotFound(format!("shard {name:?} has no replica {address}")));
            }
            let mut update = Update::of(snapshot);
            update.drop_replica(address);
            update.ended.push((id, Outcome::Done(json!({ "address": address }))));
            Ok((
                update,
                snapshot.member(address).map(|report| report.run_id.clone()).or(was_witness.flatten()),
            ))
        })?;
        update.apply(record);
        Ok((id, update.shard.replicas, run_id))
    };
    let (id, others, run_id) = state.commit(unlist).await?;
    let events = &hub.events;
    events.info("replica", Some(name), format!("{address} was removed"));
    if let Some(run_id) = run_id.filter(|_| manages(&hub.settings().config.failover)) {
        // No read may go to it any more.
        let _ = settler.settle().await;
        if let Err(error) = release(hub, state, health, dialer, address, &run_id, &others).await {
            events.warn("replica", Some(name), format!("{address} may still be replicating: {error}"));
        }
    }
    Ok(id)
}

/// Has the shard's machine take a witness off the list, once another has all that it confirmed.
/// Returns `None` if there is no need or no chance, and otherwise the witness's run id, if it answers.
async fn dismiss(
    hub: &Hub,
    state: &Arc<State>,
    health: &Health,
    name: &str,
    address: &Address,
) -> Result<Option<Option<String>>, ControlError> {
    if hub.settings().config.failover.durability == Durability::Async {
        return Ok(None);
    }
    let mark = |record: &mut Record, witness| {
        let marked = look(health, record, name, |snapshot| {
            let may_replace_it = |(other, report): (&Replica, &Report)| {
                other.address != *address
                    && snapshot.follows_master(&other.address)
                    && !report.priority_is_zero()
            };
            let has_other_witness =
                matches!(snapshot.master(), Master::Serving(_)) && snapshot.answering().any(may_replace_it);
            let replica =
                snapshot.shard.replicas.iter().find(|r| r.address == *address && snapshot.is_awaited(r));
            Ok(replica.filter(|_| has_other_witness || witness != Witness::Removing).map(|replica| {
                let mut update = Update::of(snapshot);
                update.replication.set_witness(replica, witness);
                (update, snapshot.member(address).map(|report| report.run_id.clone()))
            }))
        })?;
        Ok(marked.map(|(update, run_id)| {
            update.apply(record);
            run_id
        }))
    };
    let Some(run_id) = state.commit(|record| mark(record, Witness::Removing)).await? else {
        return Ok(None);
    };
    let mut records = state.records();
    let gone = records.wait_for(|record| {
        record
            .topology
            .shard_named(name)
            .is_none_or(|shard| record.failover.replication(shard.id).leaving().all(|r| r != address))
    });
    if tokio::time::timeout(WITNESS_TIMEOUT, gone).await.is_ok() {
        return Ok(Some(run_id));
    }
    state.commit(|record| mark(record, Witness::Leaving)).await?;
    Err(ControlError::Conflict(format!(
        "shard {name:?}: {address} may be alone in holding acknowledged writes, since no other replica has \
         caught up within {WITNESS_TIMEOUT:?}. It stays listed; try again when one has"
    )))
}

async fn release(
    hub: &Hub,
    state: &State,
    health: &Health,
    dialer: &NodeDialer,
    address: &Address,
    run_id: &str,
    others: &[Replica],
) -> Result<(), NodeError> {
    // A follower that stayed would need a full sync.
    let mut changes = health.changes();
    let followers_gone = changes.wait_for(|nodes| {
        let mut links = others.iter().filter_map(|other| nodes.get(&other.address)?.current()?.link.as_ref());
        links.all(|link| link.upstream != *address)
    });
    let _ = tokio::time::timeout(FOLLOWERS_TIMEOUT, followers_gone).await;
    let (mut link, handshake) = dialer.connect(address, "failover", Protocol::Resp2).await?;
    if handshake.expect_process(Some(run_id)).is_ok() {
        link.call(&["REPLICAOF", "NO", "ONE"]).await?;
        // This is not allowed everywhere, and does not matter to the shard.
        let topology = state.record().topology.id.clone();
        let _ = fence::remove(&mut link, |fence| fence.topology_id == topology).await;
        if let Err(error) = orders::save_role(hub, &mut link, &handshake).await {
            let message =
                format!("{address} may replicate again if it restarts, since its role is not saved: {error}");
            hub.events.info("replica", None, message);
        }
    }
    Ok(())
}

/// Calls `look` with the shard called `name`, whose nodes an operator wants to change.
pub fn look<T>(
    health: &Health,
    record: &Record,
    name: &str,
    look: impl FnOnce(&ShardSnapshot) -> Result<T, ControlError>,
) -> Result<T, ControlError> {
    let shard = record.topology.shard_named(name).ok_or_else(|| ControlError::no_shard(name))?;
    if shard.in_cluster {
        return Err(ControlError::Conflict(format!(
            "shard {name:?} is a Redis Cluster's, which manages its nodes; make the change there, as with \
             CLUSTER FAILOVER or CLUSTER REPLICATE, and keyway follows"
        )));
    }
    health.look(record, shard, look)
}
