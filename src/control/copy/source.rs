//! The work on one source: a scan that copies every leaving key, then copies of those that changed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::backlog::{Backlog, Key};
use super::copier::{Copier, Pass};
use super::key_log::KeyLog;

use super::fault::Fault;
use super::feed::ChangeFeed;
use super::link::Masters;
use super::rate_limit::{FULL_BATCH, RateLimit};
use super::scan::Scan;
use super::selection::{Destination, Selection};
use crate::hash::Slot;
use crate::topology::{ShardId, SlotSet};

/// How often changes are collected from the change feed during the scan.
pub const COLLECT_EVERY: Duration = Duration::from_millis(100);
/// Changed keys wait until the scan is over, since many change again, unless there are more than this.
const MAX_DIRTY: usize = 20_000;
/// Keys that a hold takes on at a time.
const HOLD_BATCH: usize = 128;

/// Keys by target and database.
type Groups = BTreeMap<(ShardId, u32), Vec<Bytes>>;

pub struct Source {
    pub id: ShardId,
    pub backlog: Backlog,
    /// Every key that was copied; `None` if that could not be written down.
    pub key_log: Option<KeyLog>,
    masters: Masters,
    selection: Arc<dyn Selection>,
    /// The slots that have yet to flip. No key of another is ever written.
    open: SlotSet,
    feed: ChangeFeed,
    copier: Copier,
    collected: Instant,
    /// Every database in which a key was seen. The change feed names none.
    databases: BTreeSet<u32>,
    has_recopied: bool,
    bitfield_calls: Option<String>,
}

impl Source {
    pub async fn open(
        masters: &Masters,
        id: ShardId,
        selection: Arc<dyn Selection>,
        open: SlotSet,
    ) -> Result<Source, Fault> {
        let feed = ChangeFeed::start(masters, masters.shard(id)?, selection.clone()).await?;
        let mut source = Source {
            id,
            backlog: Backlog::default(),
            key_log: KeyLog::create().await.ok(),
            masters: masters.clone(),
            selection,
            open,
            feed,
            copier: Copier::open(masters, id).await?,
            collected: Instant::now(),
            databases: BTreeSet::new(),
            has_recopied: false,
            bitfield_calls: None,
        };
        source.bitfield_calls = source.count_bitfield_calls().await?;
        Ok(source)
    }

    pub async fn copy_all(
        &mut self,
        rate_limit: &RateLimit,
        count: impl Fn(&mut dyn Iterator<Item = Slot>),
    ) -> Result<(), Fault> {
        let mut scan = Scan::open(&self.masters, self.id).await?;
        self.databases.extend(scan.databases().iter().map(|database| database.number));
        let mut waiting = Groups::new();
        loop {
            let page = scan.page().await?;
            let is_last = page.is_none();
            if let Some(page) = page {
                self.sort(page.keys.into_iter().map(|name| Key { db: page.db, name }), &mut waiting);
            }
            // Each waiting key keeps the page that it came in alive, so a few must not wait for long.
            let is_due = is_last || self.collected.elapsed() >= COLLECT_EVERY;
            if is_due || waiting.values().map(Vec::len).sum::<usize>() >= rate_limit.batch() {
                for ((to, db), keys) in std::mem::take(&mut waiting) {
                    let has_ttls = scan.database(db).is_none_or(|database| database.has_ttls);
                    for keys in keys.chunks(rate_limit.batch()) {
                        rate_limit.admit(keys.len()).await;
                        self.copy_first(to, db, keys, has_ttls).await?;
                        count(
                            &mut keys
                                .iter()
                                .filter_map(|key| Some(self.selection.destination(self.id, db, key)?.slot)),
                        );
                        self.keep_up().await?;
                    }
                }
                self.keep_up().await?;
            }
            if is_last {
                return Ok(());
            }
        }
    }

    async fn copy_first(
        &mut self,
        to: ShardId,
        db: u32,
        keys: &[Bytes],
        has_ttls: bool,
    ) -> Result<(), Fault> {
        // A TTL that was set since the scan began is tracked, but must not be overwritten once copied.
        let pass = if has_ttls || self.has_recopied { Pass::First } else { Pass::FirstWithoutTtls };
        for key in self.copy(to, db, keys.to_vec(), pass).await? {
            self.copy_large(key).await?;
            self.keep_up().await?;
        }
        Ok(())
    }

    /// Keeps the backlog within bounds while other work goes on.
    pub async fn keep_up(&mut self) -> Result<(), Fault> {
        if self.collected.elapsed() >= COLLECT_EVERY {
            self.collect().await?;
            if self.backlog.dirty() > MAX_DIRTY {
                self.copy_dirty().await?;
            }
        }
        Ok(())
    }

    /// Marks every key that has changed up to now.
    pub async fn collect(&mut self) -> Result<(), Fault> {
        let names = self.feed.take().await?;
        self.collected = Instant::now();
        if names.is_empty() {
            return Ok(());
        }
        let keyspace = self.copier.source.info("keyspace").await?.keyspace();
        self.databases.extend(keyspace.into_iter().map(|(db, _)| db));
        for db in self.databases.clone() {
            names.iter().for_each(|name| self.mark(Key { db, name: name.clone() }));
        }
        Ok(())
    }

    pub async fn copy_dirty(&mut self) -> Result<(), Fault> {
        while self.backlog.dirty() > 0 {
            let keys = self.backlog.take(&self.open, FULL_BATCH);
            self.copy_again(keys, None).await?;
        }
        Ok(())
    }

    /// Under the hold: brings `slots` up to date, as far as `deadline` allows.
    pub async fn finish(&mut self, slots: &SlotSet, deadline: Option<Instant>) -> Result<(), Fault> {
        let fits = |cost: Duration| deadline.is_none_or(|deadline| Instant::now() + cost <= deadline);
        self.collect().await?;
        self.backlog.mark_streams(slots);
        while fits(Duration::ZERO)
            && let Some(key) = self.backlog.next_to_compare(slots)
        {
            if let Some(to) = self.destination(&key)
                && !self.copier.has_same_state(to.shard, key.db, &key.name).await?
            {
                self.backlog.mark(to.slot, key);
            }
        }
        loop {
            let keys = self.backlog.take(slots, HOLD_BATCH);
            let is_last = keys.len() < HOLD_BATCH;
            self.copy_again(keys, deadline).await?;
            if is_last || !fits(Duration::ZERO) {
                break;
            }
        }
        for (key, cost) in self.backlog.outdated(slots) {
            if fits(cost) {
                self.copy_large(key).await?;
            }
        }
        Ok(())
    }

    pub fn has_sent_to(&self, target: ShardId) -> bool {
        self.copier.has_written_to(target)
    }

    pub fn flipped(&mut self, slots: &SlotSet) {
        self.open.remove_all(slots);
        self.backlog.forget(slots);
    }

    pub async fn copy_large(&mut self, key: Key) -> Result<(), Fault> {
        let Some(to) = self.selection.destination(self.id, key.db, &key.name) else { return Ok(()) };
        let started = Instant::now();
        self.has_recopied = true;
        let is_stream = self.copier.copy_large(to.shard, key.db, &key.name).await?;
        self.backlog.copied_large(to.slot, key, started.elapsed(), is_stream);
        Ok(())
    }

    /// A `BITFIELD` whose writes all overflow with `FAIL` still pads its string with zeros, and is
    /// not tracked. If the command was used at all during the scan, lengths are compared once more.
    pub async fn compare_lengths(&mut self) -> Result<(), Fault> {
        if self.count_bitfield_calls().await? == self.bitfield_calls {
            return Ok(());
        }
        let mut scan = Scan::open(&self.masters, self.id).await?;
        while let Some(page) = scan.page().await? {
            self.databases.insert(page.db);
            let mut groups = Groups::new();
            self.sort(page.keys.into_iter().map(|name| Key { db: page.db, name }), &mut groups);
            for ((to, db), keys) in groups {
                for name in self.copier.of_other_length(to, db, keys).await? {
                    self.mark(Key { db, name: Bytes::copy_from_slice(&name) });
                }
            }
            self.keep_up().await?;
        }
        Ok(())
    }

    async fn count_bitfield_calls(&mut self) -> Result<Option<String>, Fault> {
        Ok(self
            .copier
            .source
            .info("commandstats")
            .await?
            .item("cmdstat_bitfield", "calls")
            .map(str::to_owned))
    }

    async fn copy_again(&mut self, keys: Vec<Key>, deadline: Option<Instant>) -> Result<(), Fault> {
        self.has_recopied = true;
        let mut groups = Groups::new();
        self.sort(keys, &mut groups);
        for ((to, db), keys) in groups {
            self.copy(to, db, keys, Pass::Again { deadline }).await?;
        }
        Ok(())
    }

    /// Returns the keys that turned out to be large, and are not copied yet.
    async fn copy(&mut self, to: ShardId, db: u32, keys: Vec<Bytes>, pass: Pass) -> Result<Vec<Key>, Fault> {
        if let Some(key_log) = &mut self.key_log
            && key_log.append(db, &keys).await.is_err()
        {
            self.key_log = None;
        }
        let report = self.copier.copy(to, db, keys, pass).await?;
        // A slice would keep its whole page alive.
        let keep = |name: &Bytes| {
            Some((
                self.selection.destination(self.id, db, name)?.slot,
                Key { db, name: Bytes::copy_from_slice(name) },
            ))
        };
        let streams = report.streams.iter().filter_map(|(name, size)| Some((keep(name)?, *size)));
        streams.for_each(|((slot, key), size)| self.backlog.note_stream(slot, key, size));
        report.late.iter().filter_map(keep).for_each(|(slot, key)| self.backlog.mark(slot, key));
        let large: Vec<_> = report.large.iter().filter_map(keep).collect();
        large.iter().for_each(|(slot, key)| self.backlog.note_large(*slot, key.clone()));
        Ok(large.into_iter().map(|(_, key)| key).collect())
    }

    fn mark(&mut self, key: Key) {
        if let Some(to) = self.destination(&key) {
            self.backlog.mark(to.slot, key);
        }
    }

    /// Adds those of `keys` that are still to leave this source.
    fn sort(&self, keys: impl IntoIterator<Item = Key>, groups: &mut Groups) {
        for key in keys {
            if let Some(to) = self.destination(&key) {
                groups.entry((to.shard, key.db)).or_default().push(key.name);
            }
        }
    }

    fn destination(&self, key: &Key) -> Option<Destination> {
        self.selection.destination(self.id, key.db, &key.name).filter(|to| self.open.contains(to.slot))
    }
}
