//! Learns what `INFO` does not tell of a watched node, and keeps its capabilities up to date.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::probe::Probe;
use crate::net::{Connection, NodeError};
use crate::node::{Capabilities, Inspection, Report, Version};
use crate::resp::Value;
use crate::topology::is_internal_key;

/// How often a node is asked for its settings: at the probe that comes a second after the last time.
const SETTINGS: Duration = Duration::from_millis(950);
/// How often a node is inspected while its rights stay the same,
const INSPECT: Duration = Duration::from_secs(30);
/// and how soon after an inspection that failed.
const INSPECT_AGAIN: Duration = Duration::from_secs(2);
const SAMPLED_KEYS: usize = 16;
/// Fewer sampled keys could all belong to one other shard by chance.
const MIN_KEYS_TO_IDENTIFY: usize = 5;

/// The questions about its settings that one process of a node is asked on the probe's link.
#[derive(Default)]
pub struct SettingsPoll {
    due: Option<Instant>,
    /// What it last said of keyway's ACL user.
    rights: Option<Value>,
}

impl SettingsPoll {
    pub fn is_due(&self) -> bool {
        self.due.is_none_or(|due| due <= Instant::now())
    }

    /// Updates the observed settings, and calls for an inspection if the rights have changed.
    pub async fn refresh(
        &mut self,
        probe: &Probe,
        link: &mut Connection,
        version: &Version,
    ) -> Result<(), NodeError> {
        let Some(node) = probe.look(|snapshot| snapshot.node(&probe.address).capabilities.clone()) else {
            return Ok(());
        };
        let mut read = Capabilities::clone(&node);
        // Each refusal shows in the node's own statistics and ACL log, so it is not provoked every second.
        let asks_rights = !matches!(self.rights, Some(Value::Error(_)));
        Capabilities::request_settings(link, version);
        if asks_rights {
            link.queue(&["ACL", "GETUSER", probe.hub.settings().dialer.user()]);
        }
        let tells = read.receive_settings(link, version).await?;
        if read != *node {
            // An inspection may have ended since `node` was read.
            learn(probe, |own| *own = Capabilities { inspection: own.inspection.clone(), ..read });
        }
        self.due = Some(Instant::now() + if tells { SETTINGS } else { INSPECT });
        if asks_rights {
            let rights = link.reply().await?;
            let is_busy = matches!(&rights, Value::Error(error) if error.starts_with("BUSY"));
            if !is_busy && self.rights.as_ref() != Some(&rights) {
                self.rights = Some(rights);
                probe.changed.notify_one();
            }
        }
        Ok(())
    }
}

/// Learns whose keys a new process holds, and how long a script can keep it silent.
pub async fn identify(probe: &Probe, link: &mut Connection, report: &Report) -> Result<(), NodeError> {
    let samples = if report.keys > 0 && !report.loading { SAMPLED_KEYS } else { 0 };
    link.queue(&["CONFIG", "GET", "lua-time-limit"]);
    (0..samples).for_each(|_| link.queue(&["RANDOMKEY"]));
    link.flush().await?;
    let limit = link.reply().await?.field("lua-time-limit").and_then(Value::as_integer);
    let mut keys = HashSet::new();
    for _ in 0..samples {
        keys.extend(link.reply().await?.as_bytes().filter(|key| !is_internal_key(key)).cloned());
    }
    // During a move, nodes hold each other's keys.
    let view = probe.hub.view().filter(|view| view.topology.transition.is_none());
    let keys_of = view.filter(|_| keys.len() >= MIN_KEYS_TO_IDENTIFY).and_then(|view| {
        let mut owners = keys.iter().map(|key| view.router.shard(0, key));
        let first = owners.next()?;
        owners.all(|owner| owner == first).then(|| view.topology.shards[first].id)
    });
    probe.health.update(&probe.address, |node| {
        // A longer limit would delay the failover of a frozen master by as much.
        node.busy_after = limit.map(|limit| Duration::from_millis(limit.clamp(0, 60_000) as u64));
        node.keys_of = keys_of;
        false
    });
    Ok(())
}

/// On a link of its own, since a pause can block it.
pub async fn inspect(probe: &Probe, sockets: &watch::Sender<Vec<SocketAddr>>) {
    let mut pause = INSPECT;
    loop {
        let _ = tokio::time::timeout(pause, probe.changed.notified()).await;
        let (sockets, dialer) = (sockets.borrow().clone(), &probe.hub.settings().dialer);
        let inspecting = async {
            let (mut link, info) = probe.open(&sockets, "check").await?;
            Inspection::run(&mut link, &info, dialer, &probe.address.host).await
        };
        pause = match inspecting.await {
            Ok(inspection) => {
                learn(probe, |capabilities| capabilities.inspection = inspection);
                INSPECT
            }
            Err(_) => INSPECT_AGAIN,
        };
    }
}

fn learn(probe: &Probe, edit: impl FnOnce(&mut Capabilities)) {
    probe.health.update(&probe.address, |node| {
        let before = node.capabilities.clone();
        edit(Arc::make_mut(&mut node.capabilities));
        node.capabilities != before
    });
}
