//! What must hold of a target, beyond its keys, before slots flip to it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::config::{Durability, Failover};
use crate::control::copy::fault::Fault;
use crate::control::copy::functions;
use crate::control::copy::link::Link;
use crate::control::copy::masters::{Masters, about};
use crate::control::copy::replicas::{MAX_LAG, Replicas};
use crate::control::copy::safeguards::evicted_keys;
use crate::control::health::{Health, ShardSnapshot};
use crate::resp::Info;
use crate::topology::ShardId;

/// A replica that answers gets this long to begin its sync. Redis itself waits 5 s before one.
const SYNC_START: Duration = Duration::from_secs(15);
/// The replicas of a shard that has just joined are probed by then.
const FIRST_PROBE: Duration = Duration::from_millis(500);
/// The least time that a hold gives the replicas.
const MIN_WAIT: Duration = Duration::from_millis(250);

pub struct Target {
    masters: Masters,
    health: Health,
    link: Link,
    evicted: Option<u64>,
    /// When the attempt began or, if later, a replica was last seen syncing.
    last_sync: Instant,
    /// The replicas that were in sync before the hold and must be so in it, and how long they took.
    replicas: Replicas,
    lag: Duration,
    has_functions: bool,
    has_warned: bool,
}

impl Target {
    pub async fn open(masters: &Masters, health: &Health, id: ShardId) -> Result<Target, Fault> {
        let mut link = masters.link(id).await?;
        Ok(Target {
            masters: masters.clone(),
            health: health.clone(),
            evicted: evicted_keys(&mut link).await?,
            link,
            last_sync: Instant::now(),
            replicas: Replicas::default(),
            lag: Duration::ZERO,
            // `FUNCTION LOAD` reaches every shard, so only one that is joining can have missed any.
            has_functions: masters.topology.layout.share(id).is_some(),
            has_warned: false,
        })
    }

    pub fn id(&self) -> ShardId {
        self.link.shard().id
    }

    /// Whether the replicas that can be expected to have what was copied so far do have it.
    pub async fn replicas_are_in_sync(&mut self) -> Result<bool, Fault> {
        let Masters { hub, dialer, .. } = self.masters.clone();
        self.replicas.refresh(&hub, &self.health, self.link.shard().id);
        let healthy = self.replicas.healthy;
        if healthy < replicas_required(&hub.settings().config.failover) {
            return Ok(false);
        }
        if healthy == 0 && !self.link.shard().replicas.is_empty() {
            if self.is_replica_coming().await? {
                return Ok(false);
            }
            if !std::mem::replace(&mut self.has_warned, true) {
                let message = "it has no healthy replica, so only its master has the keys that move to it";
                hub.events.warn("move", Some(&self.link.shard().name), message);
            }
        }
        let asked = Instant::now();
        let in_sync = self.replicas.catch_up(&dialer, &mut self.link, MAX_LAG).await?;
        self.lag = asked.elapsed();
        Ok(in_sync)
    }

    async fn is_replica_coming(&mut self) -> Result<bool, Fault> {
        // `None` if no replica answers.
        let loading = |snapshot: &ShardSnapshot| snapshot.answering().map(|(_, it)| it.loading).max();
        let Some(loading) = self.health.look_up(self.id(), loading) else { return Ok(false) };
        let Some(loading) = loading else { return Ok(self.last_sync.elapsed() < FIRST_PROBE) };
        if loading || is_sending_snapshot(&self.link.info("replication").await?) {
            self.last_sync = Instant::now();
        }
        Ok(self.last_sync.elapsed() < SYNC_START)
    }

    /// Under the hold, after the last copy. False if the replicas take much longer than before it.
    ///
    /// A target may evict as it likes unless it `has_copies`.
    pub async fn is_ready(&mut self, sources: &BTreeSet<ShardId>, has_copies: bool) -> Result<bool, Fault> {
        // `FUNCTION LOAD` is held now, so none can slip between this copy and the flip.
        if let Some(&source) = sources.first().filter(|_| !self.has_functions) {
            functions::copy(&mut self.masters.link(source).await?, &mut self.link, true).await?;
            self.has_functions = true;
        }
        if has_copies && evicted_keys(&mut self.link).await? != self.evicted {
            let what =
                "evicted keys, and so perhaps some that were copied; raise its maxmemory, or move less to it";
            return Err(Fault::Suspect(about(self.link.shard(), what)));
        }
        self.replicas.catch_up(&self.masters.dialer, &mut self.link, (2 * self.lag).max(MIN_WAIT)).await
    }
}

/// With fewer healthy replicas a shard takes no writes.
pub fn replicas_required(failover: &Failover) -> usize {
    failover.min_replicas.max(usize::from(failover.durability == Durability::Replicated))
}

fn is_sending_snapshot(info: &Info) -> bool {
    let replicas = info.number("connected_slaves").unwrap_or(0).min(1024);
    (0..replicas)
        .any(|index| info.item(&format!("slave{index}"), "state").is_some_and(|state| state != "online"))
}
