//! Waiting until no proxy acts on an older record: each has acknowledged the latest, or is fenced.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::api::ApiError;
use super::context::Context;
use super::fence::{self, Sweep, unless_forbidden};
use super::roster::Fleet;
use crate::hub::Crossing;
use crate::net::{Connection, NodeError};
use crate::resp::Protocol;
use crate::store::{Hold, Record};
use crate::topology::Shard;

/// As long as a lease lasts, so that a stuck proxy holds a change up no longer than a dead one.
const PATIENCE: Duration = Duration::from_secs(3);
/// For a master that the change does not depend on. Its keeper sweeps it when it answers again.
const BYSTANDER_TIMEOUT: Duration = Duration::from_millis(250);

impl Context {
    /// Waits until every worker of every proxy has settled on the present record, as
    /// [`crate::hub::Hub::settled`] describes, or that proxy is fenced off the nodes.
    ///
    /// Fails if a proxy may be behind and the master of a held or flipping shard cannot be fenced.
    /// It is safe to call again.
    pub async fn settle(&self) -> Result<(), ApiError> {
        let record = self.record();
        let ((), all_answered) =
            tokio::join!(self.hub.settled(self.publisher.serial()), self.peers_reach(record.version));
        self.sweeps.consider(record.version, !all_answered, self.roster.fleet.borrow().departures);
        join_all(record.topology.shards.iter().map(|shard| self.fence_master(&record, shard)))
            .await
            .into_iter()
            .collect()
    }

    /// The requests that crossed slots on any live proxy, up to now.
    pub async fn crossings(self: &Arc<Self>) -> Result<Vec<Crossing>, ApiError> {
        if !self.roster.fleet.borrow().peers.is_empty() {
            // A proxy shares its crossings before it acknowledges a record, so a new one is a roll call.
            self.commit(|record| {
                record.version += 1;
                Ok(())
            })
            .await?;
            self.peers_reach(self.record().version).await;
        }
        let mut crossings = self.hub.crossings.list();
        crossings.extend(self.store.peer_crossings().await?);
        Ok(crossings)
    }

    /// Says whether all did. One that was given up on before is not waited for again.
    async fn peers_reach(&self, version: u64) -> bool {
        let awaited = self.sweeps.required_version()..version;
        let decided = |fleet: &Fleet| {
            fleet.watched.is_none_or(|watched| watched >= version)
                && !fleet.peers.iter().any(|peer| awaited.contains(&peer.settled))
        };
        match tokio::time::timeout(PATIENCE, self.roster.changes().wait_for(decided)).await {
            Ok(Ok(fleet)) => fleet.peers.iter().all(|peer| peer.settled >= version),
            _ => false,
        }
    }

    async fn fence_master(&self, record: &Record, shard: &Shard) -> Result<(), ApiError> {
        let hold = record.holds.shards.get(&shard.id);
        let Some(sweep) = self.sweeps.owed(&shard.master).filter(|_| hold != Some(&Hold::Down)) else {
            return Ok(());
        };
        let sweeping = async {
            let (mut link, _) = self.connect(&shard.master, "sweep", Protocol::Resp2).await?;
            self.sweep(&mut link, sweep).await?;
            self.sweeps.done(&shard.master, sweep);
            Ok::<_, NodeError>(())
        };
        if hold.is_none() && !record.holds.flipping.contains(&shard.id) {
            let _ = tokio::time::timeout(BYSTANDER_TIMEOUT, sweeping).await;
            return Ok(());
        }
        sweeping.await.map_err(|error| {
            ApiError::Unavailable(format!(
                "shard {:?}: cannot fence proxies that are behind off {}: {error}",
                shard.name, shard.master
            ))
        })
    }

    /// Raises the node's fence, then kills the links of every proxy that is behind.
    pub(super) async fn sweep(&self, link: &mut Connection, sweep: Sweep) -> Result<(), NodeError> {
        // What a node forbids was reported at the start; the rest is still worth doing.
        unless_forbidden(fence::raise(link, &self.record().topology).await)?;
        let mut links = unless_forbidden(fence::proxy_links(link).await)?;
        links.retain(|link| link.proxy != self.hub.proxy_id);
        if links.is_empty() {
            return Ok(());
        }
        // Read after the links, so that a proxy which has just joined is not taken for a stray.
        let peers = self.store.peers().await.map_err(std::io::Error::other)?;
        links.retain(|link| !peers.iter().any(|peer| peer.id == link.proxy && peer.settled >= sweep.version));
        for stray in &links {
            unless_forbidden(link.call(&["CLIENT", "KILL", "ID", &stray.id]).await.map(drop))?;
        }
        let mut proxies: Vec<_> = links.iter().map(|link| link.proxy.as_str()).collect();
        proxies.sort_unstable();
        proxies.dedup();
        for proxy in proxies {
            let message =
                format!("proxy {proxy} did not acknowledge a change and is fenced off {}", link.peer());
            self.hub.events.warn("fence", None, message);
        }
        Ok(())
    }
}
