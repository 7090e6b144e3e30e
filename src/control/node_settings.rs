//! Gives new and restarted nodes what clients have set through keyway with `CONFIG SET`.
//!
//! Each proxy lists its clients' settings in its entry of the fleet, and the leader copies them to the
//! record. Each process of a node is sent each value once, so a change made on the node itself stands
//! until the node restarts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::api::ApiError;
use super::context::Context;
use super::facade::Control;
use crate::hub::{MAX_NODE_SETTINGS, NodeSetting, SettingsByName};
use crate::net::{Connection, NodeError};
use crate::resp::Protocol;
use crate::store::Record;
use crate::topology::Address;

const RETRY: Duration = Duration::from_millis(250);

impl Control {
    /// The settings that new and restarted nodes get.
    pub fn node_settings(&self) -> BTreeMap<String, String> {
        let settings = &self.context.record().node_settings;
        settings.iter().map(|(name, setting)| (name.clone(), setting.value.clone())).collect()
    }

    /// Stops passing a setting on. The nodes keep their present values.
    pub async fn forget_node_setting(&self, name: &str) -> Result<BTreeMap<String, String>, ApiError> {
        let unknown = || ApiError::NotFound(format!("{name:?} is not among the settings that nodes get"));
        let forget =
            |record: &mut Record| record.node_settings.remove(&name.to_ascii_lowercase()).ok_or_else(unknown);
        self.context.commit(forget).await?;
        Ok(self.node_settings())
    }
}

/// Runs on every proxy: offers the leader the settings that the record lacks.
pub async fn offer(context: Arc<Context>) {
    let (mut records, mut unstored) = (context.records(), context.hub.node_settings.unstored());
    loop {
        context.hub.node_settings.acknowledge(&records.borrow_and_update().node_settings);
        let settings = unstored.borrow_and_update().clone();
        context
            .roster
            .own
            .send_if_modified(|own| std::mem::replace(&mut own.node_settings, settings) != own.node_settings);
        tokio::select! {
            _ = records.changed() => {}
            _ = unstored.changed() => {}
        }
    }
}

/// Runs while this proxy leads.
pub async fn lead(context: &Arc<Context>) {
    tokio::join!(store(context), spread(context));
}

async fn store(context: &Arc<Context>) {
    let (mut unstored, mut fleet) = (context.hub.node_settings.unstored(), context.roster.changes());
    loop {
        let mut offers = vec![unstored.borrow_and_update().clone()];
        offers.extend(fleet.borrow_and_update().peers.iter().map(|peer| peer.node_settings.clone()));
        let is_offered = offers.iter().any(|offer| !offer.is_empty());
        let take = |record: &mut Record| {
            merge(&mut record.node_settings, offers);
            Ok(())
        };
        if is_offered && context.commit(take).await.is_err() {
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

async fn spread(context: &Arc<Context>) {
    let (mut records, mut nodes) = (context.records(), context.health.changes());
    loop {
        let record = records.borrow_and_update().clone();
        nodes.mark_unchanged();
        let lacking = lacking(context, &record);
        let supplied = lacking.iter().map(|(address, run_id)| supply(context, &record, address, run_id));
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
fn lacking<'a>(context: &Context, record: &'a Record) -> Vec<(&'a Address, String)> {
    if record.frozen || record.node_settings.is_empty() {
        return Vec::new();
    }
    let nodes = record.topology.shards.iter().flat_map(|shard| shard.nodes().map(move |node| (shard, node)));
    let answering = nodes.filter_map(|(shard, node)| {
        let run_id = context.health.look(record, shard, |sight| {
            sight.member(node).filter(|report| !report.loading).map(|report| report.run_id.clone())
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
async fn supply(context: &Arc<Context>, record: &Record, address: &Address, run_id: &str) -> bool {
    let sending = async {
        let (mut link, greeting) = context.connect(address, "settings", Protocol::Resp2).await?;
        greeting.expect_process(Some(run_id))?;
        send(context, record, &mut link, address, run_id).await
    };
    if sending.await.is_err() {
        return false;
    }
    let sent = missing(record, run_id);
    let names: Vec<_> = sent.iter().map(|(name, _)| name.as_str()).collect();
    let message = format!("{address} was sent what clients have set: {}", names.join(", "));
    context.hub.events.info("settings", None, message);
    let live: Option<Vec<_>> = (context.health.changes().borrow().values())
        .map(|node| Some(node.report.as_ref()?.run_id.clone()))
        .collect();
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
    while context.commit(note).await.is_err() {
        sleep(RETRY).await;
    }
    true
}

/// Sends the process `run_id` the settings that it lacks. One that it rejects is told and left out.
pub async fn send(
    context: &Context,
    record: &Record,
    link: &mut Connection,
    address: &Address,
    run_id: &str,
) -> Result<(), NodeError> {
    for (name, setting) in missing(record, run_id) {
        match link.call(&["CONFIG", "SET", name, &setting.value]).await {
            Err(NodeError::Refused(reply)) if reply.starts_with("ERR") || reply.starts_with("NOPERM") => {
                let message = format!("{address} does not take the {name} that a client has set: {reply}");
                context.hub.events.warn("settings", None, message);
            }
            taken => drop(taken?),
        }
    }
    Ok(())
}
