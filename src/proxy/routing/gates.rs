//! Whether a shard takes a request now, and how long one that it does not take may wait.

use std::time::Duration;

use super::Routing;
use crate::command::Effect;
use crate::config::ReadFrom;
use crate::hub::{Gate, ShardView, View, is_same_process};
use crate::proxy::rules::{Attempt, Reply, Wait, reply};
use crate::proxy::time::Timestamp;

/// Even with no `hold`, a link that is being opened is worth this wait.
const LEAST_HOLD: Duration = Duration::from_millis(100);
/// Waiting requests are tried at every tick, so a longer pause means that a stall had ended.
const STALL_GAP: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub(super) struct ShardGate {
    pub(super) gate: Gate,
    /// Any request may go to the master, with no further check.
    clear: bool,
    since: Timestamp,
    /// When this worker last saw the master change.
    master_since: Option<Timestamp>,
    /// When the present run of waiting requests began, and when one last had to wait.
    stall: (Timestamp, Timestamp),
}

impl Routing {
    /// The gates for `view`, which is about to replace the present one.
    pub(super) fn gates_under(&self, view: &View) -> Vec<ShardGate> {
        let now = self.now;
        let gates = view.topology.shards.iter().zip(&view.shards).map(|(shard, next)| {
            let (gate, clear) = (next.gate, self.needs_no_check(next));
            let Some(at) = self.view.position(shard.id).filter(|&at| at < self.gates.len()) else {
                return ShardGate { gate, clear, since: now, master_since: None, stall: (now, now) };
            };
            let (old, master) = (self.gates[at], self.view.shards[at].master.as_ref());
            let is_replaced = master.is_some() && !is_same_process(master, next.master.as_ref());
            ShardGate {
                gate,
                clear,
                since: if gate == old.gate { old.since } else { now },
                master_since: if is_replaced { Some(now) } else { old.master_since },
                stall: old.stall,
            }
        });
        gates.collect()
    }

    /// Sends all requests through the full checks, or ends that.
    pub fn divert(&mut self, is_diverted: bool) {
        if std::mem::replace(&mut self.is_diverted, is_diverted) != is_diverted {
            for shard in 0..self.gates.len() {
                self.gates[shard].clear = self.needs_no_check(&self.view.shards[shard]);
            }
        }
    }

    fn needs_no_check(&self, shard: &ShardView) -> bool {
        let failover = &self.config().failover;
        !self.is_diverted
            && self.config().backend.read_from == ReadFrom::Master
            && !failover.require_full_coverage
            && matches!(shard.gate, Gate::Open | Gate::Flipping)
            && shard.has_replicas_for(failover)
    }

    /// Whether every request passes the shard's gate and goes to its master.
    #[inline(always)]
    pub fn is_clear(&self, shard: usize) -> bool {
        self.gates[shard].clear
    }

    /// Passes unless some of the shard's slots are moving. For a request that may touch any of its keys.
    pub fn whole(&self, shard: usize) -> Result<usize, Wait> {
        if self.gates[shard].gate == Gate::Flipping { Err(Wait::Shard(shard)) } else { Ok(shard) }
    }

    /// Whether the master takes requests at all.
    pub fn pass_master(&self, shard: usize) -> Result<(), Wait> {
        match self.gates[shard].gate {
            Gate::Open | Gate::Flipping => Ok(()),
            Gate::Held | Gate::Down => Err(Wait::Shard(shard)),
        }
    }

    /// Whether the shard takes a request for keys.
    pub fn pass_gate(&self, shard: usize, effect: Effect) -> Attempt<()> {
        self.pass_master(shard)?;
        let failover = &self.config().failover;
        if failover.require_full_coverage
            && let Some(down) = self.gates.iter().position(|own| own.gate == Gate::Down)
        {
            let is_over = self.now - self.gates[down].since >= failover.hold;
            return Err(if is_over { self.unavailable(down, None).into() } else { Wait::Shard(down).into() });
        }
        if effect != Effect::Write {
            return Ok(());
        }
        if self.view.shards[shard].replicas.len() < failover.min_replicas {
            // Replicas need a moment to follow a new master.
            let is_new = self.gates[shard].master_since.is_some_and(|since| self.now - since < failover.hold);
            return Err(if is_new { Wait::Shard(shard).into() } else { self.too_few_replicas(shard).into() });
        }
        if self.view.shards[shard].can_confirm(failover) { Ok(()) } else { Err(Wait::Shard(shard).into()) }
    }

    /// Notes that a request which has been ready `since` waits for `shard`. False once it has waited for `hold`.
    pub fn may_wait(&mut self, shard: usize, since: Timestamp) -> bool {
        let (began, last) = &mut self.gates[shard].stall;
        if self.now - *last > STALL_GAP {
            *began = self.now;
        }
        *last = self.now;
        // Time spent waiting for another shard does not count.
        self.now - since.max(*began) < self.longest_wait()
    }

    pub(super) fn longest_wait(&self) -> Duration {
        self.config().failover.hold.max(LEAST_HOLD)
    }

    /// The error for a request that has waited for `hold`. `fault` is why no link to the master opens.
    pub fn unavailable(&self, shard: usize, fault: Option<&str>) -> Reply {
        let view = &self.view.shards[shard];
        let cause = match (view.gate, fault) {
            (Gate::Down, _) => "its master is down",
            (Gate::Held, _) => view.held_for.as_deref().unwrap_or("it is changing its master"),
            (_, Some(fault)) => fault,
            (Gate::Flipping, _) => "its slots are moving",
            _ if view.replicas.len() < self.config().failover.min_replicas => {
                return self.too_few_replicas(shard);
            }
            _ if !view.can_confirm(&self.config().failover) => "it has no replica to confirm a write",
            (Gate::Open, None) => "its master does not answer",
        };
        reply::not_applied(self.shard_name(shard), cause)
    }

    fn too_few_replicas(&self, shard: usize) -> Reply {
        reply::error(format!(
            "NOREPLICAS Not enough good replicas to write: shard \"{}\" has {} and min_replicas is {}",
            self.shard_name(shard),
            self.view.shards[shard].replicas.len(),
            self.config().failover.min_replicas
        ))
    }
}
