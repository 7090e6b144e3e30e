//! Keeps a copy of each stray on its owner, under an internal name, while scripts go on changing them.

use std::collections::BTreeSet;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use futures_util::future::try_join_all;

use super::strays::{self, Finder, Stray, staging_prefix};
use crate::control::copy::fault::Fault;
use crate::control::copy::hold::HoldBudget;
use crate::control::copy::masters::Masters;
use crate::control::copy::rate_limit::RateLimit;
use crate::control::copy::source::Source;
use crate::control::copy::source::wait_for_others;
use crate::control::health::Health;
use crate::control::migrate::target::Target;
use crate::control::state::Operations;
use crate::store::OperationId;
use crate::topology::SlotSet;

/// Rounds of copying what has changed, each shorter than the last, before scripts are held.
const ROUNDS: usize = 3;

pub struct Staging {
    masters: Masters,
    finder: Arc<Finder>,
    sources: Vec<Source>,
    targets: Vec<Target>,
}

impl Staging {
    /// Returns when little is left to copy.
    pub async fn copy(
        masters: Masters,
        health: &Health,
        operations: &Operations,
        operation: OperationId,
        keys_per_second: Option<NonZeroU64>,
    ) -> Result<Staging, Fault> {
        // A conflict should stop the switch before anything is copied.
        let finder = Finder::new(&masters);
        finder.scan(&masters, u64::MAX).await?;
        let strays = finder.present(&masters).await?;
        strays::require_unique(&masters, &strays).await?;
        operations.report(operation, |progress| {
            (progress.keys_done, progress.keys_total) = (0, strays.len() as u64);
            "copying".clone_into(&mut progress.phase);
        });

        let (mut sources, mut targets) = (Vec::new(), Vec::new());
        for shard in &masters.topology.shards {
            targets.push(Target::open(&masters, health, shard.id).await?);
            let staging = masters.staging(staging_prefix(shard.id));
            sources.push(Source::open(&staging, shard.id, finder.clone(), SlotSet::all()).await?);
        }
        let rate_limit = &RateLimit::new(keys_per_second);
        let (scanning, comparing) = (&AtomicUsize::new(sources.len()), &AtomicUsize::new(sources.len()));
        let copies = sources.iter_mut().map(|source| async move {
            let count = |keys: usize| operations.report(operation, |it| it.keys_done += keys as u64);
            source.copy_all(rate_limit, |slots| count(slots.count())).await?;
            wait_for_others(source, scanning).await?;
            source.compare_lengths().await?;
            wait_for_others(source, comparing).await
        });
        try_join_all(copies).await?;
        for _ in 0..ROUNDS {
            try_join_all(sources.iter_mut().map(catch_up)).await?;
            // Replicas that stay behind fail the last step.
            try_join_all(targets.iter_mut().map(Target::replicas_are_in_sync)).await?;
        }
        Ok(Staging { masters, finder, sources, targets })
    }

    /// While scripts are held: makes every copy exact. Returns the strays, and their slots.
    pub async fn finish(mut self) -> Result<(Vec<Stray>, SlotSet), Fault> {
        let (all, hold) = (SlotSet::all(), HoldBudget { deadline: None, postpone: None });
        try_join_all(self.sources.iter_mut().map(|source| source.finish(&all, hold))).await?;
        let is_behind = |it: &Source| !it.abandoned().is_empty() || it.backlog().unready().next().is_some();
        if self.sources.iter().any(is_behind) {
            return Err(Fault::Transient("scripts change keys faster than they can be copied".to_owned()));
        }
        let strays = self.finder.present(&self.masters).await?;
        self.targets.retain(|target| self.sources.iter().any(|source| source.has_sent_to(target.id())));
        // No shard joins, so none lacks a function.
        let none = BTreeSet::new();
        if try_join_all(self.targets.iter_mut().map(|it| it.is_ready(&none, true))).await?.contains(&false) {
            return Err(Fault::Transient("a replica lags behind its master".to_owned()));
        }
        let slots = self.finder.slots(&strays);
        Ok((strays, slots))
    }
}

async fn catch_up(source: &mut Source) -> Result<(), Fault> {
    source.collect().await?;
    source.copy_dirty(&SlotSet::all(), None).await
}
