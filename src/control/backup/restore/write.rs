//! Copies the keys of a file from its temporary server to the shards that own them now.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;

use super::check::{Existing, describe, loads_payloads, partition_by_presence};
use super::dump::Dump;
use crate::control::backup::job::Job;
use crate::control::backup::request::{RestoreRequest, Restored};
use crate::control::copy::copier::{Copier, LARGE, Pass};
use crate::control::copy::fault::Fault;
use crate::control::copy::masters::TEMPORARY;
use crate::control::copy::pair::Pair;
use crate::control::copy::rate_limit::RateLimit;
use crate::control::copy::scan::Scan;
use crate::node::sample::SampledKey;
use crate::topology::ShardId;

pub struct Writer<'a> {
    job: &'a Job,
    existing: Existing,
    rate_limit: RateLimit,
    started: Instant,
    restored: Mutex<Restored>,
}

impl<'a> Writer<'a> {
    pub fn new(job: &'a Job, request: &RestoreRequest, existing: Existing) -> Writer<'a> {
        let rate_limit = RateLimit::new(request.max_keys_per_second);
        Writer { job, existing, rate_limit, started: Instant::now(), restored: Mutex::default() }
    }

    pub fn restored(&self) -> Restored {
        self.restored.lock().clone()
    }

    /// Returns whether the file has misplaced keys, which are left for [`Writer::write_misplaced`].
    pub async fn write(&self, dump: &Dump) -> Result<bool, Fault> {
        let scan = &tokio::sync::Mutex::new(Scan::open(dump.masters(), TEMPORARY).await?);
        let has_misplaced = &AtomicBool::new(false);
        let copy_pages = || async move {
            let mut copier = Copier::open(dump.masters(), TEMPORARY).await?;
            loop {
                let mut scan = scan.lock().await;
                let Some(page) = scan.page().await? else { return Ok::<_, Fault>(()) };
                let has_ttls = scan.database(page.db).is_none_or(|database| database.has_ttls);
                drop(scan);
                let (db, sorted) = (page.db, dump.sort(page));
                self.restored.lock().left_out_keys += sorted.left_out;
                has_misplaced.fetch_or(!sorted.misplaced.is_empty(), Ordering::Relaxed);
                let pass = if has_ttls { Pass::First } else { Pass::FirstWithoutTtls };
                self.copy(&mut copier, db, sorted.owned, pass, self.existing == Existing::Keep).await?;
            }
        };
        // Two copiers, so that the server reads one page while a shard writes another.
        tokio::try_join!(copy_pages(), copy_pages())?;
        Ok(has_misplaced.load(Ordering::Relaxed))
    }

    /// Call once every file is written, so that these keys can give way to their owners' keys.
    pub async fn write_misplaced(&self, dump: &Dump) -> Result<(), Fault> {
        let mut scan = Scan::open(dump.masters(), TEMPORARY).await?;
        let mut copier = Copier::open(dump.masters(), TEMPORARY).await?;
        while let Some(page) = scan.page().await? {
            for (db, (to, keys)) in std::iter::repeat(page.db).zip(dump.sort(page).misplaced) {
                let count = keys.len();
                let (_, absent) = partition_by_presence(copier.pair(to, db).await?.target, keys).await?;
                self.count(0, count - absent.len());
                self.restored.lock().misplaced_keys += count as u64;
                self.copy(&mut copier, db, [(to, absent)].into(), Pass::First, false).await?;
            }
        }
        Ok(())
    }

    async fn copy(
        &self,
        copier: &mut Copier,
        db: u32,
        groups: BTreeMap<ShardId, Vec<Bytes>>,
        pass: Pass,
        keeps_existing: bool,
    ) -> Result<(), Fault> {
        for (to, mut keys) in groups {
            if keeps_existing {
                let count = keys.len();
                keys = unfinished(&mut copier.pair(to, db).await?, keys).await?;
                self.count(0, count - keys.len());
            }
            for keys in keys.chunks(self.rate_limit.batch()) {
                self.rate_limit.admit(keys.len()).await;
                for key in copier.copy(to, db, keys.to_vec(), pass).await?.large {
                    copier.copy_large(to, db, &key).await?;
                }
                self.count(keys.len(), 0);
            }
        }
        Ok(())
    }

    fn count(&self, written: usize, kept: usize) {
        let mut restored = self.restored.lock();
        restored.keys += written as u64;
        restored.kept_keys += kept as u64;
        self.job.report(|progress| {
            progress.keys_done = restored.keys + restored.kept_keys;
            let left = progress.keys_total.saturating_sub(progress.keys_done) as f64;
            let seconds = self.started.elapsed().as_secs_f64() * left / progress.keys_done.max(1) as f64;
            progress.seconds_left = Some(seconds.ceil() as u64);
        });
    }
}

/// Those of `keys` that the target lacks, or that take several writes and so may be there in part.
async fn unfinished(pair: &mut Pair<'_>, keys: Vec<Bytes>) -> Result<Vec<Bytes>, Fault> {
    let (present, mut unfinished) = partition_by_presence(pair.target, keys).await?;
    if !present.is_empty() {
        let loads_payloads = loads_payloads(pair).await?;
        let goes_in_pieces = |key: &SampledKey| {
            key.size > Some(LARGE) || (!loads_payloads && key.kind.as_deref() != Some("string"))
        };
        let present = describe(pair.source, present).await?;
        unfinished.extend(present.into_iter().filter(goes_in_pieces).map(|key| key.name));
    }
    Ok(unfinished)
}
