//! Waits until a shard's replicas have what was copied to its master.
//!
//! Each replica is asked itself. `WAIT` would also count replicas that keyway never promotes.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;

use super::fault::Fault;
use super::link::Link;
use super::masters::{Masters, READING, about};
use crate::control::health::Health;
use crate::control::nodes::NodeDialer;
use crate::hub::Hub;
use crate::net::{Connection, NodeError};
use crate::resp::{Info, Protocol};
use crate::topology::{Address, Replica, ShardId};

/// No slot flips to a shard whose replicas are further behind than this.
pub const MAX_LAG: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(1);

/// A shard's replicas as the probes last saw them, with links to those that were asked before.
#[derive(Default)]
pub struct Replicas {
    pub healthy: usize,
    /// The master's own replicas that are healthy or could be promoted.
    awaited: HashMap<Address, Option<Connection>>,
}

impl Replicas {
    pub fn refresh(&mut self, hub: &Hub, health: &Health, id: ShardId) {
        let mut links = std::mem::take(self).awaited;
        let view = hub.view();
        let mut shards = view.iter().flat_map(|view| view.topology.shards.iter().zip(&view.shards));
        let Some((shard, seen)) = shards.find(|(shard, _)| shard.id == id) else { return };
        let is_healthy = |replica: &Replica| seen.replicas.iter().any(|seen| seen.address == replica.address);
        self.healthy = seen.replicas.len();
        // One that has just been cut off can still be promoted, until failover marks it out of sync.
        self.awaited = health.look_now(shard, |snapshot| {
            let direct = shard.replicas.iter().filter(|replica| replica.upstream.is_none());
            let awaited = direct.filter(|replica| is_healthy(replica) || snapshot.is_witness(replica));
            awaited.map(|it| (it.address.clone(), links.remove(&it.address).flatten())).collect()
        });
    }

    /// Whether they all come to have what `master` has now, within `wait`.
    pub async fn catch_up(
        &mut self,
        dialer: &NodeDialer,
        master: &mut Link,
        wait: Duration,
    ) -> Result<bool, Fault> {
        if self.awaited.is_empty() {
            return Ok(true);
        }
        let master = &master.info("replication").await?;
        let waits = self.awaited.iter_mut().map(|(address, kept)| async move {
            let reaching = async {
                // A link that failed or timed out is not put back.
                loop {
                    match reach(dialer, address, kept.take(), master).await {
                        Ok(link) => return link,
                        Err(_) => tokio::time::sleep(20 * POLL).await,
                    }
                }
            };
            *kept = tokio::time::timeout(wait, reaching).await.ok();
            kept.is_some()
        });
        Ok(!join_all(waits).await.contains(&false))
    }
}

/// Fails unless the replicas soon have what `master` has now.
pub async fn require_caught_up(masters: &Masters, health: &Health, master: &mut Link) -> Result<(), Fault> {
    let mut replicas = Replicas::default();
    replicas.refresh(&masters.hub, health, master.shard().id);
    if replicas.catch_up(&masters.dialer, master, MAX_LAG).await? {
        return Ok(());
    }
    Err(Fault::Transient(about(master.shard(), "has a replica that lags behind")))
}

/// Returns once the replica follows the history of `master` and has reached its offset.
async fn reach(
    dialer: &NodeDialer,
    address: &Address,
    link: Option<Connection>,
    master: &Info,
) -> Result<Connection, NodeError> {
    let mut link = match link {
        Some(link) => link,
        None => dialer.connect(address, READING, Protocol::Resp2).await?.0,
    };
    loop {
        let own = Info::parse(&link.call(&["INFO", "replication"]).await?);
        let offset = |info: &Info| info.number::<u64>("master_repl_offset");
        if own.get("master_replid") == master.get("master_replid") && offset(&own) >= offset(master) {
            return Ok(link);
        }
        tokio::time::sleep(POLL).await;
    }
}
