//! Loads the scripts that this proxy has seen on every node, for the rest of its fleet.
//!
//! A proxy loads a script on demand only if it has the body. Behind a load balancer another proxy
//! gets the `EVALSHA`, perhaps after a failover, so the replicas need the script too.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;

use super::dial::NodeDialer;
use crate::control::health::Health;
use crate::control::state::Records;
use crate::hub::{Hub, Sha};
use crate::net::NodeError;
use crate::resp::{Protocol, Value};
use crate::topology::{Address, Shard};

const EVERY: Duration = Duration::from_millis(250);

/// What was sent to one process of a node.
#[derive(Default)]
struct Sent {
    run_id: String,
    scripts: HashSet<Sha>,
}

pub async fn spread(hub: Arc<Hub>, records: Records, health: Health, dialer: NodeDialer) {
    let mut changes = records.subscribe();
    let mut nodes: HashMap<Address, Sent> = HashMap::new();
    let mut flushes = 0;
    loop {
        let record = changes.borrow_and_update().clone();
        if std::mem::replace(&mut flushes, hub.scripts.flushes()) != flushes {
            nodes.clear();
        }
        let present = record.topology.shards.iter().flat_map(Shard::nodes);
        nodes = present.map(|node| (node.clone(), nodes.remove(node).unwrap_or_default())).collect();
        let scripts = hub.scripts.shared();
        // What fails is still missing in the next round.
        join_all(nodes.iter_mut().map(|(node, sent)| supply(&health, &dialer, node, sent, &scripts))).await;
        let _ = tokio::time::timeout(EVERY, changes.changed()).await;
    }
}

async fn supply(
    health: &Health,
    dialer: &NodeDialer,
    node: &Address,
    sent: &mut Sent,
    scripts: &[(Sha, Bytes)],
) -> Result<(), NodeError> {
    let seen =
        health.changes().borrow().get(node).and_then(|seen| Some(seen.report.as_ref()?.run_id.clone()));
    if let Some(run_id) = seen.filter(|run_id| *run_id != sent.run_id) {
        *sent = Sent { run_id, scripts: HashSet::new() };
    }
    let missing: Vec<_> = scripts.iter().filter(|(sha, _)| !sent.scripts.contains(sha)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let (mut link, handshake) = dialer.connect(node, "scripts", Protocol::Resp2).await?;
    handshake.run_id().unwrap_or_default().clone_into(&mut sent.run_id);
    missing.iter().for_each(|(_, body)| link.queue(&[b"SCRIPT", &b"LOAD"[..], body]));
    link.flush().await?;
    for (sha, _) in missing {
        // Any other error, such as one in the script, would only come again.
        if !matches!(link.reply().await?, Value::Error(error) if error.starts_with("BUSY") || error.starts_with("LOADING"))
        {
            sent.scripts.insert(*sha);
        }
    }
    Ok(())
}
