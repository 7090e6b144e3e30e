//! The work on one source: a scan that copies every leaving key, then copies of those that changed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::backlog::{Backlog, Key};
use super::copier::{Copier, Pass};
use super::expiring::{self, FLIP_MARGIN, Groups, Postponed};
use super::fault::Fault;
use super::feed::{self, ChangeFeed};
use super::hold::HoldBudget;
use super::key_log::KeyLog;
use super::link::Link;
use super::masters::Masters;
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
/// Streams that a hold compares at a time.
const COMPARE_BATCH: usize = 64;

pub struct Source {
    id: ShardId,
    backlog: Backlog,
    /// Every key that was copied; `None` if that could not be written down.
    key_log: Option<KeyLog>,
    /// Slots whose changes took too much memory. Their copies are void, and they need another pass.
    abandoned: SlotSet,
    /// Whether a client may be listening for the source's `expired` events.
    has_listeners: bool,
    masters: Masters,
    selection: Arc<dyn Selection>,
    /// Its slots that have yet to flip. No key of any other slot is written to a target.
    open: SlotSet,
    feed: ChangeFeed,
    copier: Copier,
    /// The expiry times that the last hold has put off.
    postponed: Postponed,
    collected: Instant,
    /// When the work that [`Source::keep_up`] interrupts last went on.
    resumed: Instant,
    /// How long it took to mark the last changes.
    marking: Duration,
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
            postponed: Postponed::default(),
            collected: Instant::now(),
            resumed: Instant::now(),
            marking: Duration::ZERO,
            abandoned: SlotSet::default(),
            has_listeners: false,
            databases: BTreeSet::new(),
            has_recopied: false,
            bitfield_calls: None,
        };
        source.bitfield_calls = source.count_bitfield_calls().await?;
        source.review().await?;
        Ok(source)
    }

    pub fn id(&self) -> ShardId {
        self.id
    }

    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    pub fn abandoned(&self) -> &SlotSet {
        &self.abandoned
    }

    pub fn has_listeners(&self) -> bool {
        self.has_listeners
    }

    pub fn into_key_log(self) -> Option<KeyLog> {
        self.key_log
    }

    /// The large keys of `slot` that are worth one more copy before a hold. Each call uses up a retry.
    pub fn large_keys_to_retry(&mut self, slot: Slot) -> Vec<Key> {
        self.backlog.retry(slot)
    }

    /// Reads anew what may change on the node during a long copy.
    pub async fn review(&mut self) -> Result<(), Fault> {
        self.has_listeners = expiring::review(&mut self.copier).await?;
        Ok(())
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

    /// Keeps the backlog small while other work goes on. It takes no more time than that work has had,
    /// which would otherwise never end under heavy writes.
    pub async fn keep_up(&mut self) -> Result<(), Fault> {
        let share = self.resumed.elapsed();
        // The feed has each name once however often it changes, so fewer collections are less work.
        if share >= COLLECT_EVERY.max(4 * self.marking) {
            let deadline = Instant::now() + share;
            self.collect().await?;
            if self.backlog.dirty() > MAX_DIRTY || self.backlog.bytes() > feed::MAX_BYTES / 4 {
                self.copy_dirty(&self.open.clone(), Some(deadline)).await?;
            }
            self.resumed = Instant::now();
        }
        Ok(())
    }

    /// Marks every key that has changed or expired up to now.
    pub async fn collect(&mut self) -> Result<(), Fault> {
        let overdue = self.copier.deadlines.take_before(self.copier.deadlines.time_in(Duration::ZERO));
        if self.has_listeners {
            let overdue = self.grouped(overdue);
            expiring::touch(&mut self.copier, overdue).await?;
        }
        let names = self.feed.take().await?;
        self.collected = Instant::now();
        self.marking = Duration::ZERO;
        if names.is_empty() {
            return Ok(());
        }
        let keyspace = self.copier.source.info("keyspace").await?.keyspace();
        self.databases.extend(keyspace.into_iter().map(|(db, _)| db));
        let started = Instant::now();
        for db in self.databases.clone() {
            names.iter().for_each(|name| self.mark(Key { db, name: name.clone() }));
        }
        self.marking = started.elapsed();
        if self.backlog.bytes() > feed::MAX_BYTES {
            let excess = self.backlog.excess(&self.open, feed::MAX_BYTES / 2);
            self.abandoned.insert_all(&excess);
            self.forget(&excess);
        }
        // Only one slot is left then.
        if self.backlog.bytes() > 2 * feed::MAX_BYTES {
            let example = self.backlog.heaviest(&self.open).map(|(key, _)| key.name);
            return Err(feed::too_many_changes(self.copier.source.shard(), example.as_ref()));
        }
        Ok(())
    }

    /// Copies as many keys of `slots` as have changed by now, or one batch past `deadline`.
    pub async fn copy_dirty(&mut self, slots: &SlotSet, deadline: Option<Instant>) -> Result<(), Fault> {
        let dirty: usize = self.backlog.dirty_in(slots).map(|(_, keys)| keys.len()).sum();
        for _ in 0..dirty.div_ceil(FULL_BATCH) {
            let keys = self.backlog.take(slots, FULL_BATCH);
            self.copy_again(keys, None).await?;
            if deadline.is_some_and(|deadline| Instant::now() > deadline) {
                break;
            }
            if self.collected.elapsed() >= 10 * COLLECT_EVERY {
                self.collect().await?;
            }
        }
        Ok(())
    }

    /// The slot of each copied key that may expire within `period`.
    pub fn expiring(&self, period: Duration) -> impl Iterator<Item = Slot> {
        let keys = self.copier.deadlines.before(self.copier.deadlines.time_in(period));
        keys.filter_map(|key| Some(self.destination(key)?.slot))
    }

    /// False if [`Source::expiring`] may miss keys, because too many were to be noted or too long ago.
    pub fn knows_expiring(&self, period: Duration) -> bool {
        self.copier.deadlines.is_complete_until(self.copier.deadlines.time_in(period))
    }

    /// Scans the source for the keys that expire soonest now.
    pub async fn read_expiry_times(&mut self) -> Result<(), Fault> {
        self.copier.deadlines.clear();
        let mut scan = Scan::open(&self.masters, self.id).await?;
        while let Some(page) = scan.page().await? {
            let keys = self.grouped(page.keys.into_iter().map(|name| Key { db: page.db, name }));
            expiring::touch(&mut self.copier, keys).await?;
            self.keep_up().await?;
        }
        Ok(())
    }

    /// Under the hold: brings `slots` up to date, as far as `hold` allows.
    pub async fn finish(&mut self, slots: &SlotSet, hold: HoldBudget) -> Result<(), Fault> {
        let fits = |cost: Duration| hold.deadline.is_none_or(|deadline| Instant::now() + cost <= deadline);
        self.collect().await?;
        self.postponed = match hold.postpone {
            Some(period) => self.postpone(slots, period, hold.deadline.is_none()).await?,
            None => Postponed::default(),
        };
        self.backlog.mark_streams(slots);
        while fits(Duration::ZERO) {
            let streams = self.backlog.next_to_compare(slots, COMPARE_BATCH);
            if streams.is_empty() {
                break;
            }
            for ((to, db), keys) in self.grouped(streams) {
                let differing = self.copier.of_other_state(to, db, keys).await?;
                differing.into_iter().for_each(|name| self.mark(Key { db, name }));
            }
        }
        loop {
            let keys = self.backlog.take(slots, HOLD_BATCH);
            let is_last = keys.len() < HOLD_BATCH;
            self.copy_again(keys, hold.deadline).await?;
            if is_last || !fits(Duration::ZERO) {
                break;
            }
        }
        for (key, cost) in self.backlog.outdated(slots) {
            if fits(cost) {
                self.copy_large(key).await?;
            }
        }
        self.postponed.outlive_flip(&mut self.copier).await?.into_iter().for_each(|key| self.mark(key));
        Ok(())
    }

    /// Once `slots` have flipped: takes back the time that their hold added to TTLs.
    pub async fn restore_ttls(&mut self, slots: &SlotSet) -> Result<(), Fault> {
        let has_flipped = |db, key: &[u8]| {
            self.selection.destination(self.id, db, key).is_some_and(|to| slots.contains(to.slot))
        };
        std::mem::take(&mut self.postponed).end(&mut self.copier, has_flipped).await
    }

    async fn postpone(
        &mut self,
        slots: &SlotSet,
        period: Duration,
        with_fields: bool,
    ) -> Result<Postponed, Fault> {
        let until = self.copier.deadlines.time_in(period + FLIP_MARGIN);
        let is_held = |key: &&Key| self.destination(key).is_some_and(|to| slots.contains(to.slot));
        let mut keys: BTreeSet<Key> = self.copier.deadlines.before(until).filter(is_held).cloned().collect();
        // The expiry time of a key that has changed is not known yet.
        keys.extend(self.backlog.dirty_in(slots).flat_map(|(_, keys)| keys).cloned());
        keys.extend(self.backlog.outdated(slots).into_iter().map(|(key, _)| key));
        let keys = self.grouped(keys);
        Postponed::begin(&mut self.copier, keys, until, with_fields).await
    }

    /// For questions to the source's master.
    pub fn link(&mut self) -> &mut Link {
        &mut self.copier.source
    }

    pub fn has_sent_to(&self, target: ShardId) -> bool {
        self.copier.has_written_to(target)
    }

    /// No key of `slots` is copied any more.
    pub fn forget(&mut self, slots: &SlotSet) {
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
            for ((to, db), keys) in self.grouped(page.keys.into_iter().map(|name| Key { db: page.db, name }))
            {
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
        for ((to, db), keys) in self.grouped(keys) {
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
        let streams = report.streams.iter().filter_map(|(name, stream)| Some((keep(name)?, *stream)));
        streams.for_each(|((slot, key), stream)| self.backlog.note_stream(slot, key, stream));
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

    fn grouped(&self, keys: impl IntoIterator<Item = Key>) -> Groups {
        let mut groups = Groups::new();
        self.sort(keys, &mut groups);
        groups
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

/// Counts this source out of the `busy` ones, and collects its changes until the others are done too.
pub async fn wait_for_others(source: &mut Source, busy: &AtomicUsize) -> Result<(), Fault> {
    busy.fetch_sub(1, Ordering::Relaxed);
    while busy.load(Ordering::Relaxed) > 0 {
        tokio::time::sleep(COLLECT_EVERY / 10).await;
        source.keep_up().await?;
    }
    Ok(())
}
