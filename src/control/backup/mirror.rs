//! Backs up a shard that cannot fork: its keys are copied to a temporary server, as in a move, and
//! the last changes follow under the hold.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::agent::TemporaryServer;
use super::job::Job;
use super::protocol::Call;
use super::request::{Method, Origin};
use crate::control::copy::fault::{Fault, quote};
use crate::control::copy::functions;
use crate::control::copy::hold::HoldBudget;
use crate::control::copy::link::Link;
use crate::control::copy::masters::{Masters, TEMPORARY, about};
use crate::control::copy::rate_limit::RateLimit;
use crate::control::copy::selection::{Destination, Selection};
use crate::control::copy::source::Source;
use crate::hash::Slot;
use crate::topology::{ShardId, SlotSet, is_internal_key};

/// With so few changed keys left, another round of catching up gains nothing.
const FEW: usize = 100;

pub struct Mirror {
    pub server: TemporaryServer,
    pub source: Source,
    master: Link,
    copy: Link,
}

struct Everything;

impl Selection for Everything {
    fn destination(&self, source: ShardId, _: u32, key: &[u8]) -> Option<Destination> {
        self.includes_name(source, key).then(|| Destination { shard: TEMPORARY, slot: Slot::of(key) })
    }

    fn includes_name(&self, _: ShardId, key: &[u8]) -> bool {
        !is_internal_key(key)
    }
}

impl Mirror {
    pub async fn open(job: &Job, masters: &Masters, id: ShardId, file: &str) -> Result<Mirror, Fault> {
        let server = job.agent.start_server(masters, file, &Call::Start { file: file.to_owned() }).await?;
        Ok(Mirror {
            source: Source::open(&server.masters, id, Arc::new(Everything), SlotSet::all()).await?,
            master: masters.link(id).await?,
            copy: server.masters.link(TEMPORARY).await?,
            server,
        })
    }

    pub async fn copy(&mut self, job: &Job, rate_limit: &RateLimit) -> Result<(), Fault> {
        let count = |slots: &mut dyn Iterator<Item = Slot>| {
            let keys = slots.count() as u64;
            job.report(|progress| progress.keys_done += keys);
        };
        self.source.copy_all(rate_limit, count).await?;
        self.source.compare_lengths().await?;
        // Now, so that the hold has fewer of them to copy.
        self.source.collect().await?;
        for (key, _) in self.source.backlog().outdated(&SlotSet::all()) {
            self.source.copy_large(key).await?;
            self.source.keep_up().await?;
        }
        Ok(())
    }

    /// Copies changed keys until few are left, or a round gains too little.
    pub async fn catch_up(mirrors: &mut [Mirror]) -> Result<(), Fault> {
        let (all, mut before) = (&SlotSet::all(), usize::MAX);
        loop {
            let collecting = mirrors.iter_mut().map(|mirror| mirror.source.collect());
            try_join_all(collecting).await?;
            mirrors.iter().try_for_each(Mirror::has_lost_nothing)?;
            let dirty: usize = mirrors.iter().map(|mirror| mirror.source.backlog().dirty()).sum();
            if dirty <= FEW || dirty > before / 4 * 3 {
                return Ok(());
            }
            before = dirty;
            let copying = mirrors.iter_mut().map(|mirror| mirror.source.copy_dirty(all, None));
            try_join_all(copying).await?;
        }
    }

    /// Call under the hold. The temporary server equals the shard when this returns.
    pub async fn finish(&mut self) -> Result<Origin, Fault> {
        self.source.finish(&SlotSet::all(), HoldBudget { deadline: None, postpone: None }).await?;
        self.has_lost_nothing()?;
        if self.source.backlog().unready().next().is_some() {
            return Err(Fault::Transient(about(self.master.shard(), "changed while requests were held")));
        }
        functions::copy(&mut self.master, &mut self.copy, true).await?;
        let info = self.master.info("default").await?;
        Ok(Origin::of(self.master.shard(), &self.master.shard().master, Method::Copy, &info))
    }

    /// What would take longest under the hold, for a message.
    pub fn heaviest_key(&self) -> Option<String> {
        let (key, _) = self.source.backlog().heaviest(&SlotSet::all())?;
        Some(format!("{} of database {}", quote(&key.name), key.db))
    }

    fn has_lost_nothing(&self) -> Result<(), Fault> {
        if self.source.abandoned().is_empty() {
            return Ok(());
        }
        let what = "changes keys faster than they can be copied; slow its writers, or allow it PSYNC";
        Err(Fault::Fatal(about(self.master.shard(), what)))
    }
}
