//! Replaces the topology with an exported one.

use std::sync::Arc;

use super::nodes::{Nodes, Objection};
use super::sample::Sample;
use crate::control::error::ControlError;
use crate::control::fleet::Settler;
use crate::control::state::State;
use crate::control::state::export::TopologyDocument;
use crate::hub::Hub;
use crate::store::{FIRST_FORMAT, Record, format_for};
use crate::topology::Topology;

/// Moves no data, so the keys must already be where `document` puts them.
pub async fn import(
    hub: &Hub,
    state: &Arc<State>,
    settler: &Settler,
    document: TopologyDocument,
) -> Result<(), ControlError> {
    let before = state.record();
    let present = &before.topology;
    let is_own = document.id.is_empty() || document.id == present.id;
    if is_own && document.epoch < present.epoch {
        return Err(outdated(&document, format!("the topology in force has epoch {}", present.epoch)));
    }
    ensure_at_rest(&before)?;
    let mut topology = document
        .topology(&present.id, Some(present))
        .map_err(|flaw| ControlError::Malformed(format!("the topology cannot be imported: {flaw}")))?;
    if is_own {
        topology.cross_shard = present.cross_shard;
    }
    if let Some(mode) = document.cross_shard.filter(|&mode| mode != topology.cross_shard) {
        return Err(ControlError::Conflict(format!(
            "an import cannot change cross_shard under traffic; run `keyway placement --cross-shard {mode}`"
        )));
    }
    if topology.cross_shard == present.cross_shard && document.places_like(&TopologyDocument::of(&before)) {
        return Ok(());
    }
    if format_for(&topology) > FIRST_FORMAT {
        settler.require_new_proxies().await?;
    }
    let mut nodes = Nodes::visit(&hub.settings().dialer, &topology).await;
    let exported = Topology { id: document.id.clone(), ..topology.clone() };
    if let Some(Objection::Newer(node, epoch)) = nodes.objection(&exported, false) {
        return Err(outdated(&document, format!("the fence on {node} has epoch {epoch}")));
    }
    if let Some(rival) = nodes.rival(&settler.live_peers().await?) {
        return Err(ControlError::Conflict(format!("{rival}; stop it first")));
    }
    check_masters(&mut nodes, &topology, is_own).await.map_err(ControlError::Unqualified)?;
    nodes.identify_masters(&mut topology);
    let busy = || ControlError::Conflict("requests across shards hold their locks; try again".to_owned());
    let paused = settler.pause_cross_shard([]).await.ok_or_else(busy)?;
    let replace = |record: &mut Record| {
        paused.check()?;
        if record.topology.epoch != present.epoch {
            return Err(ControlError::Conflict(
                "the topology changed during the import; try again".to_owned(),
            ));
        }
        ensure_at_rest(record)?;
        // Holds and failovers concern the master that was there, and end with it.
        let same_master = |id| topology.shard(id).map(|s| &s.master) == present.shard(id).map(|s| &s.master);
        record.holds.shards.retain(|&id, _| same_master(id));
        record.failover.shards.retain(|&id, _| same_master(id));
        record.topology = topology;
        Ok(())
    };
    state.commit(replace).await?;
    hub.events.info("topology", None, format!("imported the export of epoch {}", document.epoch));
    settler.settle().await
}

fn outdated(document: &TopologyDocument, newer: String) -> ControlError {
    ControlError::Conflict(format!(
        "the export is outdated: it has epoch {}, and {newer}. Keys may have moved since; use a newer export",
        document.epoch
    ))
}

fn ensure_at_rest(record: &Record) -> Result<(), ControlError> {
    let running = record.running().find(|operation| operation.resumable);
    Err(ControlError::Conflict(match (running, &record.migration) {
        (Some(operation), _) => {
            format!("operation {} is still at work; wait for it, or cancel it", operation.id)
        }
        (None, Some(migration)) => migration.why_it_lingers(),
        (None, None) => return Ok(()),
    }))
}

/// An edit of the topology in force must strand no key. Another deployment's gets the leeway of a first start.
async fn check_masters(nodes: &mut Nodes, topology: &Topology, strict: bool) -> Result<(), String> {
    for shard in &topology.shards {
        let (name, master) = (&shard.name, &shard.master);
        if let Some((_, error)) = nodes.missed.iter().find(|(address, _)| address == master) {
            return Err(format!("shard {name:?}: cannot use {master}: {error}"));
        }
        if nodes.get(master).is_some_and(|node| node.handshake.is_replica()) {
            return Err(format!("shard {name:?}: {master} is a replica; name the shard's master"));
        }
    }
    let sample = Sample::take(nodes, topology).await?;
    if sample.is_clean() || (!strict && sample.is_tolerable()) {
        return Ok(());
    }
    Err(format!(
        "under that topology {sample}. An import moves no keys; `keyway move` and `keyway placement` do"
    ))
}
