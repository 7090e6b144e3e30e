//! Gives new and restarted nodes what clients have set through keyway with `CONFIG SET`.
//!
//! Each proxy lists its clients' settings in its entry of the fleet, and the leader copies them to the
//! record. Each process of a node is sent each value once, so a change made on the node itself stands
//! until the node restarts.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::dial::NodeDialer;
use crate::control::health::Health;
use crate::control::state::{Records, Roster, State};
use crate::hub::{Events, Hub, MAX_NODE_SETTINGS, NodeSetting, SettingsByName};
use crate::net::{Connection, NodeError};
use crate::resp::Protocol;
use crate::store::Record;
use crate::topology::Address;

const RETRY: Duration = Duration::from_millis(250);

/// Runs on every proxy: offers the leader the settings that the record lacks.
pub async fn offer(hub: Arc<Hub>, records: Records, roster: Roster) {
    let (mut records, mut unstored) = (records.subscribe(), hub.node_settings.unstored());
    loop {
        hub.node_settings.acknowledge(&records.borrow_and_update().node_settings);
        let settings = unstored.borrow_and_update().clone();
        roster.offer(settings);
        tokio::select! {
            _ = records.changed() => {}
            _ = unstored.changed() => {}
        }
    }
}

/// Runs while this proxy leads.
pub async fn lead(hub: &Hub, state: &Arc<State>, roster: &Roster, health: &Health, dialer: &NodeDialer) {
    tokio::join!(store(hub, state, roster), spread(&hub.events, state, health, dialer));
}

async fn store(hub: &Hub, state: &Arc<State>, roster: &Roster) {
    let (mut unstored, mut fleet) = (hub.node_settings.unstored(), roster.changes());
    loop {
        let mut offers = vec![unstored.borrow_and_update().clone()];
        offers.extend(fleet.borrow_and_update().peers.iter().map(|peer| peer.node_settings.clone()));
        let is_offered = offers.iter().any(|offer| !offer.is_empty());
        let take = |record: &mut Record| {
            merge(&mut record.node_settings, offers);
            Ok(())
        };
        if is_offered && state.commit(take).await.is_err() {
            sleep(RETRY).await;
            continue;
        }
        tokio::select! {
            _ = unstored.changed() => {}
            _ = fleet.changed() => {}
        }
    }
}

fn merge(stored: &mut SettingsByName, offers: Vec<SettingsByName>) {
    for (name, offered) in offers.into_iter().flatten() {
        if stored.get(&name).map_or(stored.len() < MAX_NODE_SETTINGS, |old| old.set_at < offered.set_at) {
            stored.insert(name, offered);
        }
    }
}

async fn spread(events: &Events, state: &Arc<State>, health: &Health, dialer: &NodeDialer) {
    let (mut records, mut nodes) = (state.records(), health.changes());
    loop {
        let record = records.borrow_and_update().clone();
        nodes.mark_unchanged();
        let lacking = lacking(health, &record);
        let supplied = lacking
            .iter()
            .map(|(address, run_id)| supply(events, state, health, dialer, &record, address, run_id));
        if join_all(supplied).await.contains(&false) {
            sleep(RETRY).await;
            continue;
        }
        tokio::select! {
            _ = records.changed() => {}
            _ = nodes.changed(), if !record.node_settings.is_empty() => {}
        }
    }
}

/// The nodes that answer and lack some setting, each with its run id.
fn lacking<'a>(health: &Health, record: &'a Record) -> Vec<(&'a Address, String)> {
    if record.frozen || record.node_settings.is_empty() {
        return Vec::new();
    }
    let nodes = record.topology.shards.iter().flat_map(|shard| shard.nodes().map(move |node| (shard, node)));
    let answering = nodes.filter_map(|(shard, node)| {
        let run_id = health.look(record, shard, |snapshot| {
            snapshot.member(node).filter(|report| !report.loading).map(|report| report.run_id.clone())
        });
        Some((node, run_id?))
    });
    answering.filter(|(_, run_id)| !missing(record, run_id).is_empty()).collect()
}

/// In the order in which they were set, since some settings have two names.
fn missing<'a>(record: &'a Record, run_id: &str) -> Vec<(&'a String, &'a NodeSetting)> {
    let mut missing: Vec<_> =
        record.node_settings.iter().filter(|(_, setting)| !setting.is_held_by(run_id)).collect();
    missing.sort_by_key(|(_, setting)| setting.set_at);
    missing
}

/// Sends one node what it lacks, and notes that in the record. False if it must be tried again.
async fn supply(
    events: &Events,
    state: &Arc<State>,
    health: &Health,
    dialer: &NodeDialer,
    record: &Record,
    address: &Address,
    run_id: &str,
) -> bool {
    let sending = async {
        let (mut link, handshake) = dialer.connect(address, "settings", Protocol::Resp2).await?;
        handshake.expect_process(Some(run_id))?;
        send(events, record, &mut link, address, run_id).await
    };
    if sending.await.is_err() {
        return false;
    }
    let sent = missing(record, run_id);
    let names: Vec<_> = sent.iter().map(|(name, _)| name.as_str()).collect();
    let message = format!("{address} was sent what clients have set: {}", names.join(", "));
    events.info("settings", None, message);
    let live: Option<Vec<_>> =
        (health.changes().borrow().values()).map(|node| Some(node.report.as_ref()?.run_id.clone())).collect();
    let note = |record: &mut Record| {
        for (name, sent) in &sent {
            let Some(setting) = record.node_settings.get_mut(*name) else { continue };
            live.iter().for_each(|live| setting.retain_holders(live));
            // The old value may have reached the node after a client's new one.
            if setting.set_at == sent.set_at {
                setting.add_holder(run_id)
            } else {
                setting.remove_holder(run_id)
            }
        }
        Ok(())
    };
    while state.commit(note).await.is_err() {
        sleep(RETRY).await;
    }
    true
}

/// Sends the process `run_id` the settings that it lacks. One that it rejects is reported and skipped.
pub async fn send(
    events: &Events,
    record: &Record,
    link: &mut Connection,
    address: &Address,
    run_id: &str,
) -> Result<(), NodeError> {
    for (name, setting) in missing(record, run_id) {
        match link.call(&["CONFIG", "SET", name, &setting.value]).await {
            Err(NodeError::Refused(reply)) if reply.starts_with("ERR") || reply.starts_with("NOPERM") => {
                let message = format!("{address} does not take the {name} that a client has set: {reply}");
                events.warn("settings", None, message);
            }
            taken => drop(taken?),
        }
    }
    Ok(())
}
