//! The work on one source: a scan that copies every leaving key, then copies of those that changed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::backlog::{Backlog, Key};
use super::courier::{Courier, Errand};
use super::ledger::Ledger;
use super::meter::Meter;
use super::pace::{FULL_BATCH, Pace};
use super::tracker::Tracker;
use crate::control::migrate::course::{Course, Leg};
use crate::control::migrate::fault::Fault;
use crate::control::migrate::node::link::Masters;
use crate::control::migrate::node::scan::Scan;
use crate::topology::{ShardId, SlotSet};

/// How often changes are collected from the tracker during the scan.
pub const COLLECT_EVERY: Duration = Duration::from_millis(100);
/// Changed keys wait until the scan is over, since many change again, unless there are more than this.
const MAX_DIRTY: usize = 20_000;
/// Keys that a hold takes on at a time.
const HOLD_BATCH: usize = 128;

/// Keys by target and database.
type Parcels = BTreeMap<(ShardId, u32), Vec<Bytes>>;

pub struct Source {
    pub id: ShardId,
    pub backlog: Backlog,
    /// Every key that was copied; `None` if that could not be written down.
    pub ledger: Option<Ledger>,
    masters: Masters,
    course: Arc<Course>,
    /// The slots that have yet to flip. No key of another is ever written.
    open: SlotSet,
    tracker: Tracker,
    courier: Courier,
    collected: Instant,
    /// Every database in which a key was seen. The tracker names none.
    databases: BTreeSet<u32>,
    has_recopied: bool,
    bitfield_calls: Option<String>,
}

impl Source {
    pub async fn open(
        masters: &Masters,
        id: ShardId,
        course: Arc<Course>,
        open: SlotSet,
    ) -> Result<Source, Fault> {
        let tracker = Tracker::start(masters, masters.shard(id)?, course.clone()).await?;
        let mut source = Source {
            id,
            backlog: Backlog::default(),
            ledger: Ledger::create().await.ok(),
            masters: masters.clone(),
            course,
            open,
            tracker,
            courier: Courier::open(masters, id).await?,
            collected: Instant::now(),
            databases: BTreeSet::new(),
            has_recopied: false,
            bitfield_calls: None,
        };
        source.bitfield_calls = source.count_bitfield_calls().await?;
        Ok(source)
    }

    pub async fn copy_all(&mut self, pace: &Pace, meter: &Meter) -> Result<(), Fault> {
        let mut scan = Scan::open(&self.masters, self.id).await?;
        self.databases.extend(scan.databases().iter().map(|database| database.number));
        let mut waiting = Parcels::new();
        loop {
            let page = scan.page().await?;
            let is_last = page.is_none();
            if let Some(page) = page {
                self.sort(page.keys.into_iter().map(|name| Key { db: page.db, name }), &mut waiting);
            }
            // Each waiting key keeps the page that it came in alive, so a few must not wait for long.
            let is_due = is_last || self.collected.elapsed() >= COLLECT_EVERY;
            if is_due || waiting.values().map(Vec::len).sum::<usize>() >= pace.batch() {
                for ((to, db), keys) in std::mem::take(&mut waiting) {
                    let has_ttls = scan.database(db).is_none_or(|database| database.has_ttls);
                    for keys in keys.chunks(pace.batch()) {
                        pace.admit(keys.len()).await;
                        self.copy_first(to, db, keys, has_ttls).await?;
                        meter.count(keys.iter().filter_map(|key| Some(self.course.leg(db, key)?.slot)));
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
        let errand = if has_ttls || self.has_recopied { Errand::First } else { Errand::FirstWithoutTtls };
        for key in self.carry(to, db, keys.to_vec(), errand).await? {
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
        let names = self.tracker.take().await?;
        self.collected = Instant::now();
        if names.is_empty() {
            return Ok(());
        }
        let keyspace = self.courier.source.info("keyspace").await?.keyspace();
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
            if let Some(leg) = self.leg(&key)
                && !self.courier.has_same_outline(leg.to, key.db, &key.name).await?
            {
                self.backlog.mark(leg.slot, key);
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
        self.courier.has_visited(target)
    }

    pub fn flipped(&mut self, slots: &SlotSet) {
        self.open.remove_all(slots);
        self.backlog.forget(slots);
    }

    pub async fn copy_large(&mut self, key: Key) -> Result<(), Fault> {
        let Some(leg) = self.course.leg(key.db, &key.name) else { return Ok(()) };
        let started = Instant::now();
        self.has_recopied = true;
        let is_stream = self.courier.carry_large(leg.to, key.db, &key.name).await?;
        self.backlog.copied_large(leg.slot, key, started.elapsed(), is_stream);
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
            let mut parcels = Parcels::new();
            self.sort(page.keys.into_iter().map(|name| Key { db: page.db, name }), &mut parcels);
            for ((to, db), keys) in parcels {
                for name in self.courier.of_other_length(to, db, keys).await? {
                    self.mark(Key { db, name: Bytes::copy_from_slice(&name) });
                }
            }
            self.keep_up().await?;
        }
        Ok(())
    }

    async fn count_bitfield_calls(&mut self) -> Result<Option<String>, Fault> {
        Ok(self
            .courier
            .source
            .info("commandstats")
            .await?
            .item("cmdstat_bitfield", "calls")
            .map(str::to_owned))
    }

    async fn copy_again(&mut self, keys: Vec<Key>, deadline: Option<Instant>) -> Result<(), Fault> {
        self.has_recopied = true;
        let mut parcels = Parcels::new();
        self.sort(keys, &mut parcels);
        for ((to, db), keys) in parcels {
            self.carry(to, db, keys, Errand::Again { deadline }).await?;
        }
        Ok(())
    }

    /// Returns the keys that turned out to be large, and are not copied yet.
    async fn carry(
        &mut self,
        to: ShardId,
        db: u32,
        keys: Vec<Bytes>,
        errand: Errand,
    ) -> Result<Vec<Key>, Fault> {
        if let Some(ledger) = &mut self.ledger
            && ledger.append(db, &keys).await.is_err()
        {
            self.ledger = None;
        }
        let receipt = self.courier.carry(to, db, keys, errand).await?;
        // A slice would keep its whole page alive.
        let keep = |name: &Bytes| {
            Some((self.course.leg(db, name)?.slot, Key { db, name: Bytes::copy_from_slice(name) }))
        };
        let streams = receipt.streams.iter().filter_map(|(name, size)| Some((keep(name)?, *size)));
        streams.for_each(|((slot, key), size)| self.backlog.note_stream(slot, key, size));
        receipt.late.iter().filter_map(keep).for_each(|(slot, key)| self.backlog.mark(slot, key));
        let large: Vec<_> = receipt.large.iter().filter_map(keep).collect();
        large.iter().for_each(|(slot, key)| self.backlog.note_large(*slot, key.clone()));
        Ok(large.into_iter().map(|(_, key)| key).collect())
    }

    fn mark(&mut self, key: Key) {
        if let Some(leg) = self.leg(&key) {
            self.backlog.mark(leg.slot, key);
        }
    }

    /// Adds those of `keys` that are still to leave this source.
    fn sort(&self, keys: impl IntoIterator<Item = Key>, parcels: &mut Parcels) {
        for key in keys {
            if let Some(leg) = self.leg(&key) {
                parcels.entry((leg.to, key.db)).or_default().push(key.name);
            }
        }
    }

    fn leg(&self, key: &Key) -> Option<Leg> {
        self.course.leg(key.db, &key.name).filter(|leg| leg.from == self.id && self.open.contains(leg.slot))
    }
}
