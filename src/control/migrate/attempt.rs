//! One uninterrupted attempt to move the slots that have yet to flip, with all their sources side by side.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;

use super::batch::{choose, lowest};
use super::check::cluster;
use super::diff::LayoutDiff;
use super::machine::steps::{Batch, Output};
use super::meter::Meter;
use super::target::Target;
use crate::control::copy::backlog::{BUDGET, KEY_COST};
use crate::control::copy::expiring::FLIP_MARGIN;
use crate::control::copy::fault::{Fault, quote};
use crate::control::copy::hold::HoldBudget;
use crate::control::copy::hold::{longest_hold, overran_hold};
use crate::control::copy::key_log::KeyLog;
use crate::control::copy::masters::Masters;
use crate::control::copy::rate_limit::RateLimit;
use crate::control::copy::source::wait_for_others;
use crate::control::copy::source::{COLLECT_EVERY, Source};
use crate::control::health::Health;
use crate::hash::Slot;
use crate::topology::{ShardId, SlotSet};

/// With so few changed keys left, another round of catching up gains nothing.
const FEW: usize = 100;
/// So many changed keys fit into one short hold.
const ONE_HOLD: usize = (BUDGET.as_micros() / KEY_COST.as_micros()) as usize;
/// Once the writers have been faster than the copier, no round takes on more changed keys than this.
const MAX_ROUND: usize = 20_000;
/// A hold that may leave slots for later starts no more copies after this.
const SHORT_HOLD: Duration = Duration::from_millis(15);
/// From this expected length on, a hold keeps its keys from expiring.
const LONG_HOLD: Duration = Duration::from_millis(50);
/// How long the last slots wait for a moment at which none of their keys is about to expire.
const WAIT_FOR_GAP: Duration = Duration::from_secs(2);
/// How often the sources are scanned again for expiry times that were not noted.
const MAX_RESCANS: u8 = 2;

pub struct Attempt {
    masters: Masters,
    diff: Arc<LayoutDiff>,
    /// The slots that have yet to flip.
    open: SlotSet,
    sources: Vec<Source>,
    targets: Vec<Target>,
    meter: Meter,
    /// No slot had flipped before this attempt, so its key logs are complete.
    is_first: bool,
    /// The most changed keys that are caught up on at once. `None` while the copier keeps up with all.
    round: Option<usize>,
    /// What the hold of the last batch is expected to take.
    expected: Duration,
    /// Since when every slot that is left has had keys that are about to expire.
    waiting_for_gap: Option<Instant>,
    /// That has gone on for too long, so holds put such keys off.
    postpones: bool,
    rescans: u8,
    /// Of the sources whose slots have all flipped.
    key_logs: BTreeMap<ShardId, KeyLog>,
}

impl Attempt {
    /// Starts to track changes.
    pub async fn start(
        masters: Masters,
        health: &Health,
        diff: LayoutDiff,
        open: SlotSet,
        meter: Meter,
    ) -> Result<Attempt, Fault> {
        let (ends, diff) = (diff.ends(&open), Arc::new(diff));
        let targets = try_join_all(ends.targets.iter().map(|&id| Target::open(&masters, health, id))).await?;
        let sources =
            ends.sources.iter().map(|&id| Source::open(&masters, id, diff.clone(), diff.leaving(id, &open)));
        let sources = try_join_all(sources).await?;
        let is_first = open == diff.remaining(&SlotSet::default());
        Ok(Attempt {
            masters,
            diff,
            open,
            sources,
            targets,
            meter,
            is_first,
            round: None,
            expected: Duration::ZERO,
            waiting_for_gap: None,
            postpones: false,
            rescans: 0,
            key_logs: BTreeMap::new(),
        })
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
            try_join_all(self.sources.iter_mut().map(Source::review)).await?;
            self.refresh_expiry_times().await?;
            let mut slots = self.converge(self.candidates()?).await?;
            let in_sync = try_join_all(self.targets.iter_mut().map(Target::replicas_are_in_sync)).await?;
            if in_sync.contains(&false) {
                self.meter.phase("waiting for replicas");
                tokio::time::sleep(COLLECT_EVERY).await;
                continue;
            }
            slots = slots.intersection(&self.candidates()?);
            if slots.is_empty() {
                self.postpones =
                    self.waiting_for_gap.get_or_insert_with(Instant::now).elapsed() > WAIT_FOR_GAP;
                tokio::time::sleep(COLLECT_EVERY).await;
                continue;
            }
            let costs = self.costs(&slots);
            // If the move is bound to fail, it should fail before any slot has flipped.
            let batch = match costs.iter().find(|(_, cost)| **cost > self.longest_hold()) {
                Some((&slot, _)) => Batch { slots: [slot].into_iter().collect(), until_ready: true },
                None => choose(&slots, &costs, stalled),
            };
            self.expected = batch.slots.iter().filter_map(|slot| costs.get(&slot)).sum();
            let Some(slot) = batch.slots.iter().next().filter(|_| batch.until_ready) else {
                return Ok(batch);
            };
            if self.retry_large_keys(slot).await? {
                continue;
            }
            let is_too_slow = self.expected > self.longest_hold();
            return if is_too_slow { Err(Fault::Fatal(self.outlasts_hold(&batch.slots))) } else { Ok(batch) };
        }
    }

    /// The slots that may be held next. There are none while each has a key that is about to expire.
    fn candidates(&self) -> Result<SlotSet, Fault> {
        let mut slots = self.open.clone();
        self.sources.iter().for_each(|source| slots.remove_all(source.abandoned()));
        if slots.is_empty() {
            let what = "keys changed faster than they could be copied, so the slots that are left get a pass of their own";
            return Err(Fault::Transient(what.to_owned()));
        }
        if !self.postpones {
            self.expiring(FLIP_MARGIN + LONG_HOLD).for_each(|slot| slots.remove(slot));
        }
        Ok(slots)
    }

    /// The slot of each key that expires within `period`, where a client may be listening for that.
    fn expiring(&self, period: Duration) -> impl Iterator<Item = Slot> {
        self.sources
            .iter()
            .filter(|source| source.has_listeners())
            .flat_map(move |source| source.expiring(period))
    }

    async fn refresh_expiry_times(&mut self) -> Result<(), Fault> {
        let is_stale = |source: &Source| source.has_listeners() && !source.knows_expiring(2 * FLIP_MARGIN);
        if self.rescans > MAX_RESCANS || !self.sources.iter().any(is_stale) {
            return Ok(());
        }
        self.rescans += 1;
        if self.rescans > MAX_RESCANS {
            let message = "too many moving keys expire to follow them all, so some `expired` events may be lost or doubled";
            self.masters.hub.events.warn("move", None, message);
            return Ok(());
        }
        let scanning = &AtomicUsize::new(self.sources.len());
        let scans = self.sources.iter_mut().map(|source| async move {
            if is_stale(source) {
                source.read_expiry_times().await?;
            }
            wait_for_others(source, scanning).await
        });
        try_join_all(scans).await.map(drop)
    }

    /// How long the hold of each of `slots` would take.
    fn costs(&self, slots: &SlotSet) -> BTreeMap<Slot, Duration> {
        let mut costs = BTreeMap::new();
        self.sources.iter().for_each(|source| source.backlog().add_costs(slots, &mut costs));
        for slot in self.expiring(FLIP_MARGIN).filter(|&slot| slots.contains(slot)) {
            *costs.entry(slot).or_default() += KEY_COST;
        }
        costs
    }

    /// Copies changed keys until few are left in some of `slots`, and returns those.
    ///
    /// Whenever a round gains too little, it goes on with fewer slots, whose keys change more slowly.
    async fn converge(&mut self, mut slots: SlotSet) -> Result<SlotSet, Fault> {
        // The writers may have slowed down.
        self.round = self.round.map(|keys| MAX_ROUND.min(keys + keys / 4));
        let mut before: Option<usize> = None;
        loop {
            try_join_all(self.sources.iter_mut().map(Source::collect)).await?;
            let mut dirty: BTreeMap<Slot, usize> = BTreeMap::new();
            for (slot, keys) in self.sources.iter().flat_map(|source| source.backlog().dirty_in(&slots)) {
                *dirty.entry(slot).or_default() += keys.len();
            }
            let total: usize = dirty.values().sum();
            let is_stuck = before.is_some_and(|before| total > before / 4 * 3);
            if total == 0
                || (before.is_some() && total <= FEW)
                || (is_stuck && (total <= ONE_HOLD || slots.len() == 1))
            {
                return Ok(slots);
            }
            if is_stuck {
                self.round = Some(MAX_ROUND.min(total / 2));
            }
            if let Some(limit) = self.round {
                slots = lowest(&slots, &dirty, limit);
            }
            before = Some(slots.iter().filter_map(|slot| dirty.get(&slot)).sum::<usize>());
            try_join_all(self.sources.iter_mut().map(|source| source.copy_dirty(&slots, None))).await?;
        }
    }

    /// Returns whether any key was copied.
    async fn retry_large_keys(&mut self, slot: Slot) -> Result<bool, Fault> {
        let mut retried = false;
        for index in 0..self.sources.len() {
            for key in self.sources[index].large_keys_to_retry(slot) {
                self.sources[index].copy_large(key).await?;
                try_join_all(self.sources.iter_mut().map(Source::keep_up)).await?;
                retried = true;
            }
        }
        Ok(retried)
    }

    /// The work under the hold. Returns the slots that may flip.
    pub async fn finish(&mut self, batch: &Batch, limit: tokio::time::Instant) -> Result<Output, Fault> {
        // The message is built now, since the copy takes keys off the backlog.
        let outlasts_hold = if batch.until_ready { self.outlasts_hold(&batch.slots) } else { String::new() };
        let is_long = batch.until_ready && self.expected > LONG_HOLD;
        let hold = HoldBudget {
            deadline: (!batch.until_ready).then(|| Instant::now() + SHORT_HOLD),
            postpone: is_long.then(|| limit.saturating_duration_since(tokio::time::Instant::now())),
        };
        let slots = match tokio::time::timeout_at(limit, self.copy_rest(batch, hold)).await {
            Ok(slots) => slots?,
            Err(_) if is_long => return Err(Fault::Fatal(outlasts_hold)),
            // Either the estimate was far off, or a node stalled.
            Err(_) if batch.until_ready => return Err(Fault::Suspect(outlasts_hold)),
            Err(_) => return Err(overran_hold("the last copies")),
        };
        Ok(Output::Ready { keys: self.meter.keys_of(&slots), slots })
    }

    async fn copy_rest(&mut self, batch: &Batch, hold: HoldBudget) -> Result<SlotSet, Fault> {
        let ends = self.diff.ends(&batch.slots);
        let postpones = self.postpones || hold.postpone.is_some();
        let sources = self.sources.iter_mut().filter(|source| ends.sources.contains(&source.id()));
        let finishing = sources.map(|source| {
            let for_listeners = (postpones && source.has_listeners()).then_some(LONG_HOLD);
            source.finish(&batch.slots, HoldBudget { postpone: hold.postpone.or(for_listeners), ..hold })
        });
        try_join_all(finishing).await?;
        for source in &mut self.sources {
            let leaving = self.diff.leaving(source.id(), &batch.slots);
            cluster::still_owns(source.link(), &leaving).await?;
        }

        let has_copies = |id| self.sources.iter().any(|source| source.has_sent_to(id));
        let targets = self.targets.iter_mut().filter(|target| ends.targets.contains(&target.id()));
        let readiness = targets.map(|target| target.is_ready(&ends.sources, has_copies(target.id())));
        if try_join_all(readiness).await?.contains(&false) {
            return Ok(SlotSet::default());
        }
        let mut ready = batch.slots.clone();
        self.sources.iter().flat_map(|source| source.backlog().unready()).for_each(|slot| ready.remove(slot));
        self.sources.iter().for_each(|source| ready.remove_all(source.abandoned()));
        if !postpones {
            self.expiring(FLIP_MARGIN).for_each(|slot| ready.remove(slot));
            // Keys with short lives may be written all the time, and show only under the hold.
            let is_overdue = |since: &mut Instant| since.elapsed() > WAIT_FOR_GAP;
            self.postpones = ready.is_empty()
                && self.expiring(FLIP_MARGIN).any(|slot| batch.slots.contains(slot))
                && is_overdue(self.waiting_for_gap.get_or_insert_with(Instant::now));
        }
        Ok(ready)
    }

    /// Call once the flip is committed. It closes the links to shards that have no slots left to move.
    pub async fn flipped(&mut self, slots: &SlotSet) -> Result<(), Fault> {
        self.open.remove_all(slots);
        self.meter.flipped(slots);
        try_join_all(self.sources.iter_mut().map(|source| source.restore_ttls(slots))).await?;
        let ends = self.diff.ends(&self.open);
        let finished = self.sources.extract_if(.., |source| !ends.sources.contains(&source.id()));
        self.key_logs.extend(finished.filter_map(|source| Some((source.id(), source.into_key_log()?))));
        self.targets.retain(|target| ends.targets.contains(&target.id()));
        self.sources.iter_mut().for_each(|source| source.forget(slots));
        Ok(())
    }

    pub fn sources(&self) -> Vec<ShardId> {
        self.sources.iter().map(|source| source.id()).collect()
    }

    /// What the sources have to delete, if this attempt has flipped every slot of the move.
    pub fn into_key_logs(self) -> BTreeMap<ShardId, KeyLog> {
        if self.open.is_empty() && self.is_first { self.key_logs } else { BTreeMap::new() }
    }

    fn longest_hold(&self) -> Duration {
        longest_hold(&self.masters.hub)
    }

    fn outlasts_hold(&self, slots: &SlotSet) -> String {
        let heaviest = self.sources.iter().filter_map(|source| source.backlog().heaviest(slots));
        let what = match heaviest.max_by_key(|(_, is_large)| *is_large) {
            Some((key, true)) => {
                format!("the large key {} of database {} keeps changing", quote(&key.name), key.db)
            }
            Some((key, false)) => format!(
                "it has too many streams or changing keys, such as {} of database {}",
                quote(&key.name),
                key.db
            ),
            None => "its nodes are slow".to_owned(),
        };
        let slot: String = slots.iter().take(1).map(|slot| slot.to_string()).collect();
        format!(
            "slot {slot} cannot move: {what}, and a copy takes longer than its requests may be held ({}); \
             pause its writers or raise `hold` under [failover], and try again",
            humantime::format_duration(self.longest_hold()),
        )
    }
}
