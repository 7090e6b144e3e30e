//! One uninterrupted try at the slots that have yet to flip, with all their sources side by side.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;

use super::batch::choose;
use super::diff::LayoutDiff;
use super::machine::steps::{Batch, Output};
use super::meter::Meter;
use super::target::Target;
use crate::control::context::Context;
use crate::control::copy::fault::{Fault, quote};
use crate::control::copy::key_log::KeyLog;
use crate::control::copy::link::Masters;
use crate::control::copy::rate_limit::RateLimit;
use crate::control::copy::source::{COLLECT_EVERY, Source};
use crate::hash::Slot;
use crate::topology::{ShardId, SlotSet};

/// With so few changed keys left, another round of catching up gains nothing.
const FEW: usize = 100;
/// A hold that is not until_ready starts no more copies after this.
const SHORT_HOLD: Duration = Duration::from_millis(15);

pub struct Attempt {
    masters: Masters,
    diff: Arc<LayoutDiff>,
    /// The slots that have yet to flip.
    open: SlotSet,
    sources: Vec<Source>,
    targets: Vec<Target>,
    meter: Meter,
    /// No slot had flipped before it.
    is_first: bool,
    /// Of the sources whose slots have all flipped.
    key_logs: BTreeMap<ShardId, KeyLog>,
}

impl Attempt {
    /// Starts to track changes.
    pub async fn start(
        masters: Masters,
        diff: LayoutDiff,
        open: SlotSet,
        meter: Meter,
    ) -> Result<Attempt, Fault> {
        let (ends, diff) = (diff.ends(&open), Arc::new(diff));
        let targets = try_join_all(ends.targets.iter().map(|&id| Target::open(&masters, id))).await?;
        let sources = ends.sources.iter().map(|&id| Source::open(&masters, id, diff.clone(), open.clone()));
        let sources = try_join_all(sources).await?;
        let is_first = open == diff.remaining(&SlotSet::default());
        Ok(Attempt { masters, diff, open, sources, targets, meter, is_first, key_logs: BTreeMap::new() })
    }

    pub async fn copy(&mut self, keys_per_second: Option<NonZeroU64>) -> Result<(), Fault> {
        self.meter.phase("copying");
        let (rate_limit, meter) = (&RateLimit::new(keys_per_second), &self.meter);
        let scanning = &AtomicUsize::new(self.sources.len());
        let comparing = &AtomicUsize::new(self.sources.len());
        let copies = self.sources.iter_mut().map(|source| async move {
            source.copy_all(rate_limit, |slots| meter.count(slots)).await?;
            wait_for_others(source, scanning).await?;
            source.compare_lengths().await?;
            wait_for_others(source, comparing).await
        });
        try_join_all(copies).await.map(drop)
    }

    /// Copies what has changed until some slots can be flipped quickly, and returns those.
    pub async fn catch_up(&mut self, stalled: bool) -> Result<Batch, Fault> {
        loop {
            self.meter.phase("catching up");
            self.converge().await?;
            let level = try_join_all(self.targets.iter_mut().map(Target::replicas_are_in_sync)).await?;
            if level.contains(&false) {
                self.meter.phase("waiting for replicas");
                tokio::time::sleep(COLLECT_EVERY).await;
                continue;
            }
            let mut costs = BTreeMap::new();
            self.sources.iter().for_each(|source| source.backlog.add_costs(&mut costs));
            let batch = self.next_batch(&costs, stalled);
            let Some(slot) = batch.slots.iter().next().filter(|_| batch.until_ready) else {
                return Ok(batch);
            };
            if self.retry_large_keys(slot).await? {
                continue;
            }
            let is_too_slow = costs.get(&slot).is_some_and(|&cost| cost > self.longest_hold());
            return if is_too_slow { Err(self.restless(&batch.slots)) } else { Ok(batch) };
        }
    }

    fn next_batch(&self, costs: &BTreeMap<Slot, Duration>, stalled: bool) -> Batch {
        // A change of hashes or pins that fails halfway stays half done, so it had better fail first.
        match costs.iter().find(|(_, cost)| **cost > self.longest_hold()) {
            Some((&slot, _)) if !self.diff.moves_whole_slots() => {
                Batch { slots: [slot].into_iter().collect(), until_ready: true }
            }
            _ => choose(&self.open, costs, stalled),
        }
    }

    /// Copies changed keys for as long as each round leaves clearly fewer.
    async fn converge(&mut self) -> Result<(), Fault> {
        let mut before = usize::MAX;
        loop {
            try_join_all(self.sources.iter_mut().map(Source::collect)).await?;
            let dirty: usize = self.sources.iter().map(|source| source.backlog.dirty()).sum();
            if dirty == 0 || (before < usize::MAX && (dirty <= FEW || dirty > before / 4 * 3)) {
                return Ok(());
            }
            before = dirty;
            try_join_all(self.sources.iter_mut().map(Source::copy_dirty)).await?;
        }
    }

    /// Returns whether any key was copied.
    async fn retry_large_keys(&mut self, slot: Slot) -> Result<bool, Fault> {
        let mut retried = false;
        for index in 0..self.sources.len() {
            for key in self.sources[index].backlog.retry(slot) {
                self.sources[index].copy_large(key).await?;
                try_join_all(self.sources.iter_mut().map(Source::keep_up)).await?;
                retried = true;
            }
        }
        Ok(retried)
    }

    /// The work under the hold. Returns the slots that may flip.
    pub async fn finish(&mut self, batch: &Batch, limit: tokio::time::Instant) -> Result<Output, Fault> {
        let slots = match tokio::time::timeout_at(limit, self.copy_rest(batch)).await {
            Ok(slots) => slots?,
            Err(_) if batch.until_ready && self.has_outdated(&batch.slots) => {
                return Err(self.restless(&batch.slots));
            }
            Err(_) => return Err(overran_hold("the last copies")),
        };
        Ok(Output::Ready { keys: self.meter.keys_of(&slots), slots })
    }

    async fn copy_rest(&mut self, batch: &Batch) -> Result<SlotSet, Fault> {
        let ends = self.diff.ends(&batch.slots);
        let deadline = (!batch.until_ready).then(|| Instant::now() + SHORT_HOLD);
        let sources = self.sources.iter_mut().filter(|source| ends.sources.contains(&source.id));
        try_join_all(sources.map(|source| source.finish(&batch.slots, deadline))).await?;

        let has_copies = |id| self.sources.iter().any(|source| source.has_sent_to(id));
        let targets = self.targets.iter_mut().filter(|target| ends.targets.contains(&target.id()));
        let readiness = targets.map(|target| target.is_ready(&ends.sources, has_copies(target.id())));
        if try_join_all(readiness).await?.contains(&false) {
            return Ok(SlotSet::default());
        }
        let mut ready = batch.slots.clone();
        self.sources.iter().flat_map(|source| source.backlog.unready()).for_each(|slot| ready.remove(slot));
        Ok(ready)
    }

    /// Call once the flip is committed. Shards that have no part in the other slots are let go.
    pub fn flipped(&mut self, slots: &SlotSet) {
        self.open.remove_all(slots);
        self.meter.flipped(slots);
        let ends = self.diff.ends(&self.open);
        let finished = self.sources.extract_if(.., |source| !ends.sources.contains(&source.id));
        self.key_logs.extend(finished.filter_map(|source| Some((source.id, source.key_log?))));
        self.targets.retain(|target| ends.targets.contains(&target.id()));
        self.sources.iter_mut().for_each(|source| source.flipped(slots));
    }

    /// What the sources have to delete, if this attempt has flipped every slot of the move.
    pub fn into_key_logs(self) -> BTreeMap<ShardId, KeyLog> {
        if self.open.is_empty() && self.is_first { self.key_logs } else { BTreeMap::new() }
    }

    fn longest_hold(&self) -> Duration {
        longest_hold(&self.masters.context)
    }

    fn has_outdated(&self, slots: &SlotSet) -> bool {
        self.sources.iter().any(|source| !source.backlog.outdated(slots).is_empty())
    }

    fn restless(&self, slots: &SlotSet) -> Fault {
        let outdated = self.sources.iter().flat_map(|source| source.backlog.outdated(slots));
        let what = match outdated.max_by_key(|(_, cost)| *cost) {
            Some((key, _)) => {
                format!("the large key {} of database {} keeps changing", quote(&key.name), key.db)
            }
            None => "it has too many streams or changing keys".to_owned(),
        };
        let slot: String = slots.iter().take(1).map(|slot| slot.to_string()).collect();
        Fault::Fatal(format!(
            "slot {slot} cannot move: {what}, and a copy takes longer than its requests may be held ({}); \
             pause its writers or raise `hold` under [failover], and try again",
            humantime::format_duration(self.longest_hold()),
        ))
    }
}

/// Half of what a request may wait, which leaves it time to be answered.
pub fn longest_hold(context: &Context) -> Duration {
    context.hub.settings().config.failover.hold / 2
}

pub fn overran_hold(what: &str) -> Fault {
    Fault::Transient(format!("{what} took too long while requests were held"))
}

/// Counts `source` out of those that are `busy`, and keeps its change feed from filling until none is.
async fn wait_for_others(source: &mut Source, busy: &AtomicUsize) -> Result<(), Fault> {
    busy.fetch_sub(1, Ordering::Relaxed);
    while busy.load(Ordering::Relaxed) > 0 {
        tokio::time::sleep(COLLECT_EVERY / 10).await;
        source.keep_up().await?;
    }
    Ok(())
}
