//! One uninterrupted try at the slots that have yet to flip, with all their sources side by side.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;

use super::backlog::choose;
use super::ledger::Ledger;
use super::meter::Meter;
use super::pace::Pace;
use super::source::{COLLECT_EVERY, Source};
use super::target::Target;
use crate::control::migrate::course::Course;
use crate::control::migrate::fault::{Fault, quote};
use crate::control::migrate::machine::steps::{Batch, Yield};
use crate::control::migrate::node::link::Masters;
use crate::hash::Slot;
use crate::topology::{ShardId, SlotSet};

/// With so few changed keys left, another round of catching up gains nothing.
const FEW: usize = 100;
/// A hold that is not patient starts no more copies after this.
const SHORT_HOLD: Duration = Duration::from_millis(15);

pub struct Attempt {
    masters: Masters,
    course: Arc<Course>,
    /// The slots that have yet to flip.
    open: SlotSet,
    sources: Vec<Source>,
    targets: Vec<Target>,
    meter: Meter,
    /// No slot had flipped before it.
    is_first: bool,
    /// Of the sources whose slots have all flipped.
    ledgers: BTreeMap<ShardId, Ledger>,
}

impl Attempt {
    /// Starts to track changes.
    pub async fn start(
        masters: Masters,
        course: Course,
        open: SlotSet,
        meter: Meter,
    ) -> Result<Attempt, Fault> {
        let (ends, course) = (course.ends(&open), Arc::new(course));
        let targets = try_join_all(ends.targets.iter().map(|&id| Target::open(&masters, id))).await?;
        let sources = ends.sources.iter().map(|&id| Source::open(&masters, id, course.clone(), open.clone()));
        let sources = try_join_all(sources).await?;
        let is_first = open == course.remaining(&SlotSet::default());
        Ok(Attempt { masters, course, open, sources, targets, meter, is_first, ledgers: BTreeMap::new() })
    }

    pub async fn copy(&mut self, keys_per_second: Option<NonZeroU64>) -> Result<(), Fault> {
        self.meter.phase("copying");
        let (pace, meter) = (&Pace::new(keys_per_second), &self.meter);
        let scanning = &AtomicUsize::new(self.sources.len());
        let comparing = &AtomicUsize::new(self.sources.len());
        let copies = self.sources.iter_mut().map(|source| async move {
            source.copy_all(pace, meter).await?;
            wait_for_others(source, scanning).await?;
            source.compare_lengths().await?;
            wait_for_others(source, comparing).await
        });
        try_join_all(copies).await.map(drop)
    }

    /// Copies what has changed until some slots can be flipped quickly, and returns those.
    pub async fn catch_up(&mut self, stalled: bool) -> Result<Batch, Fault> {
        // A proxy that is silent is fenced now, and not while requests wait.
        self.masters.context.settle().await?;
        loop {
            self.meter.phase("catching up");
            self.converge().await?;
            let level = try_join_all(self.targets.iter_mut().map(Target::replicas_are_level)).await?;
            if level.contains(&false) {
                self.meter.phase("waiting for replicas");
                tokio::time::sleep(COLLECT_EVERY).await;
                continue;
            }
            let mut costs = BTreeMap::new();
            self.sources.iter().for_each(|source| source.backlog.add_costs(&mut costs));
            let batch = self.next_batch(&costs, stalled);
            let Some(slot) = batch.slots.iter().next().filter(|_| batch.patient) else { return Ok(batch) };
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
            Some((&slot, _)) if !self.course.moves_whole_slots() => {
                Batch { slots: [slot].into_iter().collect(), patient: true }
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

    /// The work under the hold. Yields the slots that may flip.
    pub async fn finish(&mut self, batch: &Batch) -> Result<Yield, Fault> {
        self.meter.phase("flipping");
        let limit = tokio::time::Instant::now() + self.longest_hold();
        let too_slow = |what: &str| Fault::Passing(format!("{what} took too long while requests were held"));
        let settling = tokio::time::timeout_at(limit, self.masters.context.settle());
        settling.await.map_err(|_| too_slow("draining the sources"))??;
        let slots = match tokio::time::timeout_at(limit, self.copy_rest(batch)).await {
            Ok(slots) => slots?,
            Err(_) if batch.patient && self.has_outdated(&batch.slots) => {
                return Err(self.restless(&batch.slots));
            }
            Err(_) => return Err(too_slow("the last copies")),
        };
        Ok(Yield::Ready { keys: self.meter.keys_of(&slots), slots })
    }

    async fn copy_rest(&mut self, batch: &Batch) -> Result<SlotSet, Fault> {
        let ends = self.course.ends(&batch.slots);
        let deadline = (!batch.patient).then(|| Instant::now() + SHORT_HOLD);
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
        let ends = self.course.ends(&self.open);
        let finished = self.sources.extract_if(.., |source| !ends.sources.contains(&source.id));
        self.ledgers.extend(finished.filter_map(|source| Some((source.id, source.ledger?))));
        self.targets.retain(|target| ends.targets.contains(&target.id()));
        self.sources.iter_mut().for_each(|source| source.flipped(slots));
    }

    /// What the sources have to delete, if this attempt has flipped every slot of the move.
    pub fn into_ledgers(self) -> BTreeMap<ShardId, Ledger> {
        if self.open.is_empty() && self.is_first { self.ledgers } else { BTreeMap::new() }
    }

    /// Half of what a request may wait, which leaves it time to be answered.
    fn longest_hold(&self) -> Duration {
        self.masters.context.hub.settings().config.failover.hold / 2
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
        Fault::Final(format!(
            "slot {slot} cannot move: {what}, and a copy takes longer than its requests may be held ({}); \
             pause its writers or raise `hold` under [failover], and try again",
            humantime::format_duration(self.longest_hold()),
        ))
    }
}

/// Counts `source` out of those that are `busy`, and keeps its tracker from filling until none is.
async fn wait_for_others(source: &mut Source, busy: &AtomicUsize) -> Result<(), Fault> {
    busy.fetch_sub(1, Ordering::Relaxed);
    while busy.load(Ordering::Relaxed) > 0 {
        tokio::time::sleep(COLLECT_EVERY / 10).await;
        source.keep_up().await?;
    }
    Ok(())
}
