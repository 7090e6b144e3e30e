//! Keeps keys from expiring at the wrong moment: while their slot is held, or as it flips to its new owner.
//!
//! A key and its copy each announce their own expiry, whenever their node notices it, and clients hear
//! only the owner. So before a flip the source is made to notice what is overdue, and no key may expire
//! during one. Under a long hold a key could also expire while its renewal waits.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::backlog::Key;
use super::copier::Copier;
use super::expiry::{self, Expiry};
use super::fault::Fault;
use super::field_expiry::{self, Field};
use super::link::Link;
use super::rate_limit::FULL_BATCH;
use crate::resp;
use crate::topology::ShardId;

/// Ample time from the last copy until every proxy has learned of the new owner.
pub const FLIP_MARGIN: Duration = Duration::from_millis(500);
/// How far ahead expiry times are noted, with and without clients that listen for them.
const FAR: Duration = Duration::from_secs(3600);
const NEAR: Duration = Duration::from_secs(60);

/// Keys by target and database.
pub type Groups = BTreeMap<(ShardId, u32), Vec<Bytes>>;

/// Reads the source's clock. Returns whether a client may be listening for its `expired` events.
pub async fn review(copier: &mut Copier) -> Result<bool, Fault> {
    let is_heard = has_listeners(&mut copier.source).await?;
    let asked = Instant::now();
    let clock = (expiry::now(&mut copier.source).await?, asked);
    copier.deadlines.configure(clock, if is_heard { FAR } else { NEAR });
    Ok(is_heard)
}

/// What the node withholds counts as a yes.
async fn has_listeners(link: &mut Link) -> Result<bool, Fault> {
    link.queue(&[b"PUBSUB", b"NUMPAT"]);
    link.queue(&[b"PUBSUB", b"CHANNELS", b"__key*"]);
    if link.exchange().await?.iter().all(|reply| matches!(&reply[..], b":0\r\n" | b"*0\r\n")) {
        return Ok(false);
    }
    let classes = link.setting("notify-keyspace-events").await?;
    Ok(classes.is_none_or(|classes| classes.contains(['x', 'A']) && classes.contains(['K', 'E'])))
}

/// Has the source expire those of `keys` that are overdue, and notes when the others will.
pub async fn touch(copier: &mut Copier, keys: Groups) -> Result<(), Fault> {
    for ((_, db), keys) in keys {
        copier.source.select(db).await?;
        for keys in keys.chunks(FULL_BATCH) {
            for (key, expiry) in keys.iter().zip(expiry::fetch(&mut copier.source, keys).await?) {
                if let Expiry::At(time) = expiry {
                    copier.deadlines.note(db, key, time);
                }
            }
        }
    }
    Ok(())
}

/// Keys and hash fields whose expiry is put off for a hold.
///
/// The copies keep the later time until their flip is stored, since nothing bounds how long that takes.
#[derive(Default)]
pub struct Postponed {
    /// By the source's clock.
    until: i64,
    due: BTreeMap<(ShardId, u32), Due>,
}

struct Due {
    /// Each with the time that it had.
    keys: Vec<(Bytes, i64)>,
    fields: Vec<Field>,
}

impl Postponed {
    /// Keeps `keys` and their copies alive until `until`, by the source's clock.
    /// `with_fields`: their fields too, which takes a scan of each hash.
    pub async fn begin(
        copier: &mut Copier,
        keys: Groups,
        until: i64,
        with_fields: bool,
    ) -> Result<Postponed, Fault> {
        let mut postponed = Postponed { until, due: BTreeMap::new() };
        for ((to, db), keys) in keys {
            let pair = copier.pair(to, db).await?;
            let on_target = until.saturating_add(pair.facts.skew);
            let expiries = expiry::fetch(pair.source, &keys).await?;
            let due = keys.iter().cloned().zip(expiries).filter_map(|(key, expiry)| match expiry {
                Expiry::At(time) if time < until => Some((key, time)),
                // Its copy may still be there.
                Expiry::Gone => Some((key, 0)),
                _ => None,
            });
            let mut due = Due { keys: due.collect(), fields: Vec::new() };
            let names: Vec<_> = due.keys.iter().map(|(key, _)| key.clone()).collect();
            expiry::extend(pair.source, &names, until).await?;
            expiry::extend(pair.target, &names, on_target).await?;
            if with_fields {
                due.fields = field_expiry::before(pair.source, &keys, until).await?;
                field_expiry::extend(pair.source, &due.fields, until).await?;
                field_expiry::extend(pair.target, &due.fields, on_target).await?;
            }
            postponed.due.insert((to, db), due);
        }
        Ok(postponed)
    }

    /// After the last copy: has the keys' copies outlive the flip. Returns the keys that turned out to have
    /// no copy.
    pub async fn outlive_flip(&self, copier: &mut Copier) -> Result<Vec<Key>, Fault> {
        let (until, mut missing) = (self.until.max(copier.deadlines.time_in(FLIP_MARGIN)), Vec::new());
        for (&(to, db), due) in &self.due {
            let pair = copier.pair(to, db).await?;
            let names: Vec<_> = due.keys.iter().map(|(key, _)| key.clone()).collect();
            let expiries = expiry::fetch(pair.source, &names).await?;
            for (key, expiry) in names.iter().zip(&expiries) {
                match expiry {
                    Expiry::Gone => pair.target.queue(&[b"UNLINK", key]),
                    _ => pair.target.queue(&[b"PEXPIREAT", key, pair.on_target_clock(until).as_bytes()]),
                }
            }
            for ((name, expiry), reply) in names.into_iter().zip(expiries).zip(pair.target.exchange().await?)
            {
                let changed = resp::number(&reply).ok_or_else(|| pair.target.unexpected(&reply))?;
                missing.extend((changed == 0 && expiry != Expiry::Gone).then_some(Key { db, name }));
            }
        }
        Ok(missing)
    }

    /// After the flip: gives what `has_flipped` the time that it had, but no less than [`FLIP_MARGIN`] from
    /// now. Clients write there by now, so whatever has got another time is left alone.
    pub async fn end(
        self,
        copier: &mut Copier,
        has_flipped: impl Fn(u32, &[u8]) -> bool,
    ) -> Result<(), Fault> {
        let earliest = copier.deadlines.time_in(FLIP_MARGIN);
        for ((to, db), due) in self.due.into_iter().filter(|_| earliest < self.until) {
            let pair = copier.pair(to, db).await?;
            let keys = due.keys.iter().map(|(key, time)| (key, None, *time));
            let fields = due.fields.iter().map(|field| (&field.key, Some(&field.name[..]), field.time));
            let flipped: Vec<_> = keys.chain(fields).filter(|(key, ..)| has_flipped(db, key)).collect();
            let until = pair.on_target_clock(self.until);
            for batch in flipped.chunks(FULL_BATCH) {
                for &(key, field, time) in batch {
                    let time = pair.on_target_clock(earliest.max(time));
                    expiry::queue_replace(pair.target, key, field, &until, &time);
                }
                // Where `EVAL` is forbidden, the later time stands.
                pair.target.exchange().await?;
            }
        }
        Ok(())
    }
}
