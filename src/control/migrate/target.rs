//! What must hold of a target, beyond its keys, before slots flip to it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::fault::Fault;
use super::functions;
use super::link::{Link, Masters, about};
use crate::config::{Durability, Failover};
use crate::control::context::Context;
use crate::hub::HEARTBEAT_CHANNEL;
use crate::resp::Info;
use crate::topology::ShardId;

/// A replica that answers gets this long to begin its sync. Redis itself waits 5 s before one.
const SYNC_START: Duration = Duration::from_secs(20);
const LEVEL_WAIT: Duration = Duration::from_millis(100);

pub struct Target {
    masters: Masters,
    link: Link,
    opened: Instant,
    evicted: Option<u64>,
    /// What `WAIT` counted before the hold, and must count in it.
    acks: usize,
    has_functions: bool,
    has_warned: bool,
}

impl Target {
    pub async fn open(masters: &Masters, id: ShardId) -> Result<Target, Fault> {
        let mut link = masters.link(id).await?;
        let evicted = link.info("stats").await?.number("evicted_keys");
        Ok(Target {
            masters: masters.clone(),
            link,
            opened: Instant::now(),
            evicted,
            acks: 0,
            // Loads reach every shard, so only one that is joining can have missed any.
            has_functions: masters.topology.layout.share(id).is_some(),
            has_warned: false,
        })
    }

    pub fn id(&self) -> ShardId {
        self.link.shard().id
    }

    /// Whether the replicas that can be expected to have what was copied so far do have it.
    pub async fn replicas_are_level(&mut self) -> Result<bool, Fault> {
        let context = self.masters.context.clone();
        let healthy = healthy_replicas(&context, self.id());
        self.acks = acks_needed(&context, self.id());
        if healthy < replicas_required(&context.hub.settings().config.failover) {
            return Ok(false);
        }
        if healthy == 0 && !self.link.shard().replicas.is_empty() {
            if self.is_replica_coming().await? {
                return Ok(false);
            }
            if !std::mem::replace(&mut self.has_warned, true) {
                let message = "it has no healthy replica, so only its master has the keys that move to it";
                context.hub.events.warn("move", Some(&self.link.shard().name), message);
            }
        }
        replicate(&mut self.link, self.acks, LEVEL_WAIT).await
    }

    async fn is_replica_coming(&mut self) -> Result<bool, Fault> {
        let (context, record) = (&self.masters.context, self.masters.context.record());
        let Some(shard) = record.topology.shard(self.id()) else { return Ok(false) };
        let answers = context.health.look(&record, shard, |sight| sight.answering().next().is_some());
        if self.opened.elapsed() < SYNC_START && (answers || self.opened.elapsed() < LEVEL_WAIT * 5) {
            return Ok(true);
        }
        Ok(is_sending_snapshot(&self.link.info("replication").await?))
    }

    /// Under the hold, after the last copy. False if the replicas take longer than `wait`.
    pub async fn is_ready(&mut self, sources: &BTreeSet<ShardId>, wait: Duration) -> Result<bool, Fault> {
        // Loads are held now, so none can slip between this copy and the flip.
        if let Some(&source) = sources.first().filter(|_| !self.has_functions) {
            functions::copy(&mut self.masters.link(source).await?, &mut self.link, true).await?;
            self.has_functions = true;
        }
        if self.link.info("stats").await?.number("evicted_keys") != self.evicted {
            return Err(Fault::Passing(about(
                self.link.shard(),
                "evicted keys, and so perhaps some that were copied",
            )));
        }
        replicate(&mut self.link, self.acks, wait).await
    }
}

/// With fewer healthy replicas a shard takes no writes.
pub fn replicas_required(failover: &Failover) -> usize {
    failover.min_replicas.max(usize::from(failover.durability == Durability::Replicated))
}

fn healthy_replicas(context: &Context, id: ShardId) -> usize {
    let Some(view) = context.hub.view() else { return 0 };
    view.topology
        .shards
        .iter()
        .zip(&view.shards)
        .find(|(shard, _)| shard.id == id)
        .map_or(0, |(_, v)| v.replicas.len())
}

/// What `WAIT` counts once every healthy replica of the master itself has acknowledged.
pub fn acks_needed(context: &Context, id: ShardId) -> usize {
    let Some(view) = context.hub.view() else { return 0 };
    let Some((shard, seen)) = view.topology.shards.iter().zip(&view.shards).find(|(shard, _)| shard.id == id)
    else {
        return 0;
    };
    let direct = shard.replicas.iter().filter(|replica| replica.upstream.is_none());
    let healthy = direct.filter(|replica| seen.replicas.iter().any(|seen| seen.address == replica.address));
    healthy.count().max(seen.acks_needed.unwrap_or(0))
}

/// Whether `acks` replicas come to have all that the master has now, within `wait`.
pub async fn replicate(link: &mut Link, acks: usize, wait: Duration) -> Result<bool, Fault> {
    if acks == 0 {
        return Ok(true);
    }
    // `WAIT` covers only what its own link wrote. This is replicated behind everything else.
    link.queue(&[b"PUBLISH", HEARTBEAT_CHANNEL.as_bytes(), b""]);
    let counted =
        link.call(&[b"WAIT", acks.to_string().as_bytes(), wait.as_millis().to_string().as_bytes()]).await?;
    Ok(counted.as_integer().is_some_and(|counted| counted >= acks as i64))
}

fn is_sending_snapshot(info: &Info) -> bool {
    let replicas = info.number("connected_slaves").unwrap_or(0).min(1024);
    (0..replicas)
        .any(|index| info.item(&format!("slave{index}"), "state").is_some_and(|state| state != "online"))
}
