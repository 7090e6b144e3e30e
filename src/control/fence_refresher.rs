//! Keeps the fence of every node at the present epoch.
//!
//! A fence is not replicated and does not survive a restart. So the leader keeps a link to each
//! node, whose end tells it to set the fence again.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use super::context::Context;
use super::fence;
use super::health::rhythm;
use crate::net::{Fence, NodeError};
use crate::resp::Protocol;
use crate::topology::{Address, Shard, ShardId};

const RETRY: Duration = Duration::from_millis(250);
/// A machine that restarts closes nothing; it resets the link when that is next used.
const PING_EVERY: Duration = Duration::from_secs(1);

pub async fn run(context: &Arc<Context>) {
    let mut records = context.records();
    let mut refreshers = HashMap::new();
    loop {
        let record = records.borrow_and_update().clone();
        let nodes = record.topology.shards.iter().flat_map(Shard::nodes);
        // A node that has left keeps its last fence, against a proxy that still takes it for an owner.
        refreshers = nodes
            .map(|node| {
                let spawn = || AbortOnDropHandle::new(tokio::spawn(keep(context.clone(), node.clone())));
                (node.clone(), refreshers.remove(node).unwrap_or_else(spawn))
            })
            .collect();
        // The sender lives as long as the context, so this cannot fail.
        let _ = records.changed().await;
    }
}

async fn keep(context: Arc<Context>, node: Address) {
    loop {
        let Err(error) = attend(&context, &node).await;
        tracing::debug!("cannot keep the fence of {node}: {error}");
        tokio::time::sleep(RETRY).await;
    }
}

async fn attend(context: &Context, node: &Address) -> Result<Infallible, NodeError> {
    let mut records = context.records();
    let (mut link, greeting) = context.connect(node, "fence", Protocol::Resp2).await?;
    let mut marked = greeting.fence(&context.record().topology.id);
    let mut allowed = greeting.fences.is_some();
    let record = context.record();
    let has_returned = |fence: &Fence| fence::was_reclaimed(fence, &record.reclaimed);
    if greeting.fences.iter().flatten().any(has_returned) {
        fence::unless_forbidden(fence::remove(&mut link, has_returned).await)?;
    }
    loop {
        records.mark_unchanged();
        let record = context.stored_record();
        if allowed && marked < Some(record.topology.epoch) {
            match fence::raise(&mut link, &record.topology).await {
                Err(error) if error.is_forbidden() => {
                    allowed = false;
                    context.hub.events.warn("fence", None, fence::forbidden_on(&[node]));
                }
                raised => raised?,
            }
            marked = Some(record.topology.epoch);
        }
        if let Some(version) = context.sweeps.owed(node) {
            context.sweep(node, &mut link, version).await?;
        }
        tokio::select! {
            _ = records.changed() => {}
            // The node sends nothing unasked, so this is the end of the link.
            unasked = link.listen() => return Err(unasked.err().unwrap_or(NodeError::Closed)),
            () = tokio::time::sleep_until(rhythm::turn(ShardId(node.port.into()), PING_EVERY)) => drop(link.call(&["PING"]).await?),
        }
    }
}
