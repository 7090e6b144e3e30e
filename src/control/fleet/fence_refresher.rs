//! Keeps the fence of every node at the present epoch.
//!
//! A fence is not replicated and does not survive a restart. So the leader keeps a link to each
//! node, whose end tells it to set the fence again.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use super::settle::Settler;
use crate::control::health::schedule;
use crate::control::nodes::{NodeDialer, fence};
use crate::control::state::State;
use crate::hub::Hub;
use crate::net::{Fence, NodeError};
use crate::resp::Protocol;
use crate::topology::{Address, Shard, ShardId};

const RETRY: Duration = Duration::from_millis(250);
/// A machine that restarts closes nothing; it resets the link when that is next used.
const PING_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct FenceRefresher {
    pub hub: Arc<Hub>,
    pub state: Arc<State>,
    pub dialer: NodeDialer,
    pub settler: Arc<Settler>,
}

impl FenceRefresher {
    /// Runs while this proxy leads.
    pub async fn run(self) {
        let mut records = self.state.records();
        let mut refreshers = HashMap::new();
        loop {
            let record = records.borrow_and_update().clone();
            let nodes = record.topology.shards.iter().flat_map(Shard::nodes);
            // A node that has left keeps its last fence, against a proxy that still takes it for an owner.
            refreshers = nodes
                .map(|node| {
                    let spawn = || AbortOnDropHandle::new(tokio::spawn(self.clone().keep(node.clone())));
                    (node.clone(), refreshers.remove(node).unwrap_or_else(spawn))
                })
                .collect();
            // The sender lives as long as `self`, so this cannot fail.
            let _ = records.changed().await;
        }
    }

    async fn keep(self, node: Address) {
        loop {
            let Err(error) = self.refresh(&node).await;
            tracing::debug!("cannot keep the fence of {node}: {error}");
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn refresh(&self, node: &Address) -> Result<Infallible, NodeError> {
        let mut records = self.state.records();
        let (mut link, handshake) = self.dialer.connect(node, "fence", Protocol::Resp2).await?;
        let mut marked = handshake.fence(&self.state.record().topology.id);
        let mut allowed = handshake.fences.is_some();
        let record = self.state.record();
        let has_returned = |fence: &Fence| fence::was_reclaimed(fence, &record.reclaimed);
        if handshake.fences.iter().flatten().any(has_returned) {
            fence::unless_forbidden(fence::remove(&mut link, has_returned).await)?;
        }
        loop {
            records.mark_unchanged();
            let record = self.state.stored_record();
            if allowed && marked < Some(record.topology.epoch) {
                match fence::raise(&mut link, &record.topology).await {
                    Err(error) if error.is_forbidden() => {
                        allowed = false;
                        self.hub.events.warn("fence", None, fence::forbidden_on(&[node]));
                    }
                    raised => raised?,
                }
                marked = Some(record.topology.epoch);
            }
            self.settler.fence_if_due(node, &mut link).await?;
            tokio::select! {
                _ = records.changed() => {}
                // The node sends nothing unasked, so this is the end of the link.
                unasked = link.listen() => return Err(unasked.err().unwrap_or(NodeError::Closed)),
                () = tokio::time::sleep_until(schedule::next_due(ShardId(node.port.into()), PING_EVERY)) => link.ping().await?,
            }
        }
    }
}
