//! Copies keys from one source to their targets, by the cheapest means that each allows.
//!
//! Strings go by `MGET` and `MSET`, other small keys by `DUMP` and `RESTORE`, and the rest in pieces.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::backlog::Stream;
use super::deadlines::Deadlines;
use super::expiry::{self, Expiry};
use super::fault::Fault;
use super::link::Link;
use super::masters::Masters;
use super::pair::{Pair, PairFacts, measure_skew};
use super::pieces::{self, Kind, Reader};
use super::relations;
use super::stream;
use crate::resp::{self, Value};
use crate::topology::ShardId;

pub const LARGE: u64 = crate::hub::LARGE_KEY;
/// The most that one round trip takes, by `MEMORY USAGE`.
const LOAD: u64 = 512 * 1024;

/// What is known of the keys to be copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pass {
    /// They are new to the target, and none has a TTL.
    FirstWithoutTtls,
    /// They are new to the target.
    First,
    /// The target may have an older copy, also of a key that is gone. Only the first load
    /// starts after `deadline`.
    Again { deadline: Option<Instant> },
}

/// What a call to [`Copier::copy`] found out.
#[derive(Debug, Default)]
pub struct Report {
    pub streams: Vec<(Bytes, Stream)>,
    /// There was no time for these, and the target has no copy of them now.
    pub late: Vec<Bytes>,
    /// These were left alone, for [`Copier::copy_large`].
    pub large: Vec<Bytes>,
}

pub struct Copier {
    masters: Masters,
    pub source: Link,
    pub(super) deadlines: Deadlines,
    targets: HashMap<ShardId, Target>,
}

struct Target {
    link: Link,
    facts: PairFacts,
}

impl Copier {
    pub async fn open(masters: &Masters, source: ShardId) -> Result<Copier, Fault> {
        Ok(Copier {
            masters: masters.clone(),
            source: masters.link(source).await?,
            deadlines: Deadlines::default(),
            targets: HashMap::new(),
        })
    }

    pub fn has_written_to(&self, target: ShardId) -> bool {
        self.targets.contains_key(&target)
    }

    /// Makes the target's copies equal to the source's keys, but for the large ones.
    pub async fn copy(
        &mut self,
        to: ShardId,
        db: u32,
        keys: Vec<Bytes>,
        pass: Pass,
    ) -> Result<Report, Fault> {
        let mut pair = self.pair(to, db).await?;
        let sizes = pair.source.sizes(&keys).await?;
        let mut report = Report::default();
        let (mut loads, mut loaded, mut outdated) = (Vec::<Vec<(Bytes, u64)>>::new(), LOAD, Vec::new());
        for (key, size) in keys.into_iter().zip(sizes) {
            if size > LARGE {
                report.large.push(key);
                continue;
            }
            outdated.extend(matches!(pass, Pass::Again { .. }).then(|| key.clone()));
            match loads.last_mut() {
                _ if size == 0 => {}
                Some(load) if loaded < LOAD => {
                    load.push((key, size));
                    loaded += size;
                }
                _ => {
                    loads.push(vec![(key, size)]);
                    loaded = size;
                }
            }
        }
        // Also for the keys that still exist: an overwrite frees the old value on the spot.
        pair.target.queue_keys("UNLINK", &outdated);
        for (index, load) in loads.into_iter().enumerate() {
            let keys: Vec<Bytes> = load.iter().map(|(key, _)| key.clone()).collect();
            if index > 0 && matches!(pass, Pass::Again { deadline: Some(end) } if Instant::now() > end) {
                report.late.extend(keys);
                continue;
            }
            let others = copy_strings(&mut pair, &keys, pass).await?;
            let streams = copy_others(&mut pair, others).await?;
            for (key, size) in load {
                report.streams.extend(streams.get(&key).map(|&rebuild| (key, Stream { size, rebuild })));
            }
        }
        pair.target.confirm().await?;
        Ok(report)
    }

    /// Copies one key without stalling either node. Returns whether it is a stream.
    pub async fn copy_large(&mut self, to: ShardId, db: u32, key: &Bytes) -> Result<bool, Fault> {
        let mut pair = self.pair(to, db).await?;
        let kind = pair.source.call(&[b"TYPE", key]).await?;
        let kind = kind.as_str().unwrap_or_default();
        let keys = std::slice::from_ref(key);
        relations::check(&mut pair, &[(key, kind)]).await?;
        if kind == "string" {
            pieces::check_string_length(&mut pair, key).await?;
        }
        if let Some(kind) = Kind::named(kind) {
            pieces::copy(&mut pair, vec![Reader::large(key.clone(), kind)]).await?;
        } else if kind != "stream" || stream::copy(&mut pair, key).await?.is_some() {
            // No command takes it apart, so it has to go whole.
            pair.target.call(&[b"UNLINK", key]).await?;
            if let Some(rejected) = restore(&mut pair, keys).await?.first() {
                return Err(rejected.fault(&pair, key));
            }
        }
        Ok(kind == "stream")
    }

    /// Those of the streams `keys` that differ from their copies in what the change feed would not report.
    pub async fn of_other_state(
        &mut self,
        to: ShardId,
        db: u32,
        keys: Vec<Bytes>,
    ) -> Result<Vec<Bytes>, Fault> {
        stream::differing(&mut self.pair(to, db).await?, keys).await
    }

    /// Those of `keys` that are strings whose copy is shorter or longer.
    pub async fn of_other_length(
        &mut self,
        to: ShardId,
        db: u32,
        keys: Vec<Bytes>,
    ) -> Result<Vec<Bytes>, Fault> {
        let pair = self.pair(to, db).await?;
        for key in &keys {
            pair.source.queue(&[b"STRLEN", key]);
            pair.target.queue(&[b"STRLEN", key]);
        }
        let (originals, copies) = tokio::try_join!(pair.source.exchange(), pair.target.exchange())?;
        let lengths = originals.iter().zip(&copies).map(|(a, b)| (resp::number(a), resp::number(b)));
        Ok(keys.into_iter().zip(lengths).filter(|(_, (a, b))| a != b).map(|(key, _)| key).collect())
    }

    pub async fn pair(&mut self, to: ShardId, db: u32) -> Result<Pair<'_>, Fault> {
        let target = match self.targets.entry(to) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let mut link = self.masters.target_link(to).await?;
                let skew = measure_skew(&mut self.source, &mut link).await?;
                link.learn_size_limit().await?;
                entry.insert(Target {
                    link,
                    facts: PairFacts { skew, reads_payloads: true, missing_indexes: HashMap::new() },
                })
            }
        };
        self.source.select(db).await?;
        target.link.select(db).await?;
        let Target { link, facts } = target;
        Ok(Pair { source: &mut self.source, target: link, facts, deadlines: &mut self.deadlines })
    }
}

/// Copies those of `keys` that are strings, and returns the others that may exist.
async fn copy_strings(pair: &mut Pair<'_>, keys: &[Bytes], pass: Pass) -> Result<Vec<Bytes>, Fault> {
    // A cluster's master takes no `MGET` or `MSET` across slots.
    if pair.source.shard().in_cluster || pair.target.shard().in_cluster {
        return Ok(keys.to_vec());
    }
    pair.source.queue_keys("MGET", keys);
    if pass != Pass::FirstWithoutTtls {
        expiry::queue(pair.source, keys);
    }
    let replies = pair.source.exchange().await?;
    let Some((values, expiries)) = replies.split_first() else { return Ok(Vec::new()) };
    let values = resp::elements(values).ok_or_else(|| pair.source.unexpected(values))?;

    let expiries = expiry::read(pair.source, expiries)?;
    let mut lasting: Vec<&[u8]> = vec![b"MSET"];
    let mut others = Vec::new();
    for (index, (key, value)) in keys.iter().zip(values).enumerate() {
        let expiry = expiries.get(index).copied().unwrap_or(Expiry::Never);
        match (resp::bulk(value), expiry) {
            (_, Expiry::Gone) => {}
            (None, _) => others.push(key.clone()),
            (Some(value), Expiry::Never) => lasting.extend([key, value]),
            (Some(value), Expiry::At(time)) => {
                let time = pair.deadline(key, time);
                pair.target.queue(&[b"SET", key, value, b"PXAT", time.as_bytes()]);
            }
        }
    }
    if lasting.len() > 1 {
        pair.target.queue(&lasting);
    }
    pair.target.confirm().await?;
    Ok(others)
}

/// Copies small keys of any type. Returns the streams among them, each with how long it took if it
/// had to be rebuilt with commands.
async fn copy_others(
    pair: &mut Pair<'_>,
    keys: Vec<Bytes>,
) -> Result<HashMap<Bytes, Option<Duration>>, Fault> {
    keys.iter().for_each(|key| pair.source.queue(&[b"TYPE", key]));
    let kinds = pair.source.values().await?;
    let typed: Vec<_> = keys.iter().zip(kinds.iter().map(|kind| kind.as_str().unwrap_or("none"))).collect();
    relations::check(pair, &typed).await?;
    let streams = typed.iter().filter(|(_, kind)| *kind == "stream");
    let mut streams: HashMap<_, _> = streams.map(|&(key, _)| (key.clone(), None)).collect();

    let by_type = match pair.facts.reads_payloads {
        true => restore(pair, &keys).await?,
        false => (0..keys.len()).map(|index| Rejected { index, why: Why::Version }).collect(),
    };
    pair.facts.reads_payloads &= !by_type.iter().any(|rejected| rejected.why == Why::Version);
    let mut readers = Vec::new();
    for rejected in by_type {
        let (key, name) = typed[rejected.index];
        match Kind::named(name) {
            Some(kind) => readers.push(Reader::small(key.clone(), kind)),
            None if name == "none" => {}
            None if name == "stream" => {
                let started = Instant::now();
                if let Some(obstacle) = stream::copy(pair, key).await? {
                    return Err(pair.cannot_represent(key, obstacle));
                }
                streams.insert(key.clone(), Some(started.elapsed()));
            }
            None if matches!(rejected.why, Why::Size(_)) => return Err(rejected.fault(pair, key)),
            None => return Err(pair.cannot_read_type(key, name)),
        }
    }
    pieces::copy(pair, readers).await?;
    Ok(streams)
}

/// A key whose payload the target could not load.
struct Rejected {
    index: usize,
    why: Why,
}

#[derive(PartialEq, Eq)]
enum Why {
    Version,
    /// `MEMORY USAGE` looks at only a few elements, so a key that it calls small can be of any size.
    Size(usize),
    Error(String),
}

impl Rejected {
    fn fault(&self, pair: &Pair, key: &[u8]) -> Fault {
        match &self.why {
            Why::Version => pair.cannot_represent(key, "its server cannot read the source's payloads"),
            Why::Size(bytes) => Fault::Fatal(pair.target.too_large(key, *bytes)),
            Why::Error(error) => pair.refused(key, error),
        }
    }
}

async fn restore(pair: &mut Pair<'_>, keys: &[Bytes]) -> Result<Vec<Rejected>, Fault> {
    keys.iter().for_each(|key| pair.source.queue(&[b"DUMP", key]));
    expiry::queue(pair.source, keys);
    let replies = pair.source.exchange().await?;
    let (payloads, expiries) = replies.split_at(keys.len());
    let expiries = expiry::read(pair.source, expiries)?;
    let (mut sent, mut rejected) = (Vec::new(), Vec::new());
    for (index, (key, (payload, expiry))) in keys.iter().zip(payloads.iter().zip(expiries)).enumerate() {
        let (payload, time) = match (pair.payload(key, payload)?, expiry) {
            (None, _) | (_, Expiry::Gone) => continue,
            (Some(payload), _) if !pair.target.accepts(payload.len()) => {
                rejected.push(Rejected { index, why: Why::Size(payload.len()) });
                continue;
            }
            (Some(payload), Expiry::Never) => (payload, "0".to_owned()),
            (Some(payload), Expiry::At(time)) => (payload, pair.deadline(key, time)),
        };
        pair.target.queue(&[b"RESTORE", key, time.as_bytes(), payload, b"REPLACE", b"ABSTTL"]);
        sent.push(index);
    }
    for (index, reply) in sent.into_iter().zip(pair.target.exchange().await?) {
        let why = match pair.target.parse(&reply)? {
            Value::Error(error) if error.contains("payload version") => Why::Version,
            Value::Error(error) if error.starts_with("ERR") => Why::Error(error),
            Value::Error(error) => return Err(pair.target.refusal(&error)),
            _ => continue,
        };
        rejected.push(Rejected { index, why });
    }
    Ok(rejected)
}
