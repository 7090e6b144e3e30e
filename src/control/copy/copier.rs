//! Carries keys from one source to their targets, by the cheapest means that each allows.
//!
//! Strings go by `MGET` and `MSET`, other small keys by `DUMP` and `RESTORE`, and the rest in pieces.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::time::Instant;

use bytes::Bytes;

use super::fault::Fault;
use super::link::{Link, Masters};
use super::pair::{Expiry, Pair, measure_skew};
use super::pieces::{self, Kind, Reader};
use super::stream;
use crate::resp::{self, Value};
use crate::topology::ShardId;

/// `DUMP` and `RESTORE` take up to 35 ms for each MiB, during which their node serves nobody.
const LARGE: u64 = 256 * 1024;
/// The most that one round trip carries, by `MEMORY USAGE`.
const LOAD: u64 = 512 * 1024;

/// What is known of the keys to be carried.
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

/// What a trip found out.
#[derive(Debug, Default)]
pub struct Report {
    /// Each with its size.
    pub streams: Vec<(Bytes, u64)>,
    /// There was no time for these, and the target has no copy of them now.
    pub late: Vec<Bytes>,
    /// These were left alone, for [`Copier::copy_large`].
    pub large: Vec<Bytes>,
}

pub struct Copier {
    masters: Masters,
    pub source: Link,
    targets: HashMap<ShardId, Target>,
}

struct Target {
    link: Link,
    skew: i64,
    /// True until it has rejected one of the source's payloads for its version.
    reads_payloads: bool,
}

impl Copier {
    pub async fn open(masters: &Masters, source: ShardId) -> Result<Copier, Fault> {
        Ok(Copier { masters: masters.clone(), source: masters.link(source).await?, targets: HashMap::new() })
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
        let (mut pair, reads_payloads) = self.pair(to, db).await?;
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
            let streams = copy_others(&mut pair, others, reads_payloads).await?;
            report.streams.extend(load.into_iter().filter(|(key, _)| streams.contains(key)));
        }
        pair.target.confirm().await?;
        Ok(report)
    }

    /// Copies one key without stalling either node. Returns whether it is a stream.
    pub async fn copy_large(&mut self, to: ShardId, db: u32, key: &Bytes) -> Result<bool, Fault> {
        let (mut pair, _) = self.pair(to, db).await?;
        let kind = pair.source.call(&[b"TYPE", key]).await?;
        let kind = kind.as_str().unwrap_or_default();
        let keys = std::slice::from_ref(key);
        if let Some(kind) = Kind::named(kind) {
            pieces::copy(&mut pair, vec![Reader::large(key.clone(), kind)]).await?;
        } else if kind != "stream" || stream::copy(&mut pair, key).await?.is_some() {
            // No command takes it apart, so it has to go whole.
            pair.target.call(&[b"UNLINK", key]).await?;
            if let Some(rejected) = restore(&mut pair, keys).await?.first() {
                return Err(pair.refused(key, &rejected.error));
            }
        }
        Ok(kind == "stream")
    }

    /// Whether the copy of a stream has all that the change feed would not report.
    pub async fn has_same_state(&mut self, to: ShardId, db: u32, key: &[u8]) -> Result<bool, Fault> {
        stream::has_same_state(&mut self.pair(to, db).await?.0, key).await
    }

    /// Those of `keys` that are strings whose copy is shorter or longer.
    pub async fn of_other_length(
        &mut self,
        to: ShardId,
        db: u32,
        keys: Vec<Bytes>,
    ) -> Result<Vec<Bytes>, Fault> {
        let (pair, _) = self.pair(to, db).await?;
        for key in &keys {
            pair.source.queue(&[b"STRLEN", key]);
            pair.target.queue(&[b"STRLEN", key]);
        }
        let (originals, copies) = tokio::try_join!(pair.source.exchange(), pair.target.exchange())?;
        let lengths = originals.iter().zip(&copies).map(|(a, b)| (resp::number(a), resp::number(b)));
        Ok(keys.into_iter().zip(lengths).filter(|(_, (a, b))| a != b).map(|(key, _)| key).collect())
    }

    async fn pair(&mut self, to: ShardId, db: u32) -> Result<(Pair<'_>, &mut bool), Fault> {
        let target = match self.targets.entry(to) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let mut link = self.masters.link(to).await?;
                let skew = measure_skew(&mut self.source, &mut link).await?;
                entry.insert(Target { link, skew, reads_payloads: true })
            }
        };
        self.source.select(db).await?;
        target.link.select(db).await?;
        let pair = Pair { source: &mut self.source, target: &mut target.link, skew: target.skew };
        Ok((pair, &mut target.reads_payloads))
    }
}

/// Copies those of `keys` that are strings, and returns the others that may exist.
async fn copy_strings(pair: &mut Pair<'_>, keys: &[Bytes], pass: Pass) -> Result<Vec<Bytes>, Fault> {
    pair.source.queue_keys("MGET", keys);
    if pass != Pass::FirstWithoutTtls {
        keys.iter().for_each(|key| pair.source.queue(&[b"PEXPIRETIME", key]));
    }
    let replies = pair.source.exchange().await?;
    let Some((values, expiries)) = replies.split_first() else { return Ok(Vec::new()) };
    let values = resp::elements(values).ok_or_else(|| pair.source.unexpected(values))?;

    let mut lasting: Vec<&[u8]> = vec![b"MSET"];
    let mut others = Vec::new();
    for (index, (key, value)) in keys.iter().zip(values).enumerate() {
        let expiry = expiries.get(index).map_or(Ok(Expiry::Never), |reply| pair.expiry(reply))?;
        match (resp::bulk(value), expiry) {
            (_, Expiry::Gone) => {}
            (None, _) => others.push(key.clone()),
            (Some(value), Expiry::Never) => lasting.extend([key, value]),
            (Some(value), Expiry::At(time)) => {
                let time = pair.on_target_clock(time);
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

/// Copies small keys of any type, and returns those that are streams.
async fn copy_others(
    pair: &mut Pair<'_>,
    keys: Vec<Bytes>,
    reads_payloads: &mut bool,
) -> Result<HashSet<Bytes>, Fault> {
    keys.iter().for_each(|key| pair.source.queue(&[b"TYPE", key]));
    let kinds = pair.source.values().await?;
    let kind_of = |index: usize| kinds.get(index).and_then(Value::as_str).unwrap_or("none");

    let mut by_type: Vec<usize> = (0..keys.len()).collect();
    if *reads_payloads {
        let rejected = restore(pair, &keys).await?;
        *reads_payloads = !rejected.iter().any(|rejected| rejected.error.contains("payload version"));
        by_type = rejected.iter().map(|rejected| rejected.index).collect();
    }
    let mut readers = Vec::new();
    for index in by_type {
        let (key, name) = (&keys[index], kind_of(index));
        let obstacle = match Kind::named(name) {
            Some(kind) => {
                readers.push(Reader::small(key.clone(), kind));
                None
            }
            None if name == "none" => None,
            None if name == "stream" => stream::copy(pair, key).await?.map(str::to_owned),
            None => Some(format!("its server cannot read the type {name}")),
        };
        if let Some(reason) = obstacle {
            return Err(pair.cannot_represent(key, &reason));
        }
    }
    pieces::copy(pair, readers).await?;
    Ok(keys
        .into_iter()
        .enumerate()
        .filter(|(index, _)| kind_of(*index) == "stream")
        .map(|(_, key)| key)
        .collect())
}

/// A key whose payload the target could not read.
struct Rejected {
    index: usize,
    error: String,
}

async fn restore(pair: &mut Pair<'_>, keys: &[Bytes]) -> Result<Vec<Rejected>, Fault> {
    for key in keys {
        pair.source.queue(&[b"DUMP", key]);
        pair.source.queue(&[b"PEXPIRETIME", key]);
    }
    let replies = pair.source.exchange().await?;
    let mut sent = Vec::new();
    for (index, (key, [payload, expiry])) in keys.iter().zip(replies.as_chunks().0).enumerate() {
        if resp::is_error(payload) {
            return Err(pair.source.unexpected(payload));
        }
        let (payload, time) = match (resp::bulk(payload), pair.expiry(expiry)?) {
            (None, _) | (_, Expiry::Gone) => continue,
            (Some(payload), Expiry::Never) => (payload, "0".to_owned()),
            (Some(payload), Expiry::At(time)) => (payload, pair.on_target_clock(time)),
        };
        pair.target.queue(&[b"RESTORE", key, time.as_bytes(), payload, b"REPLACE", b"ABSTTL"]);
        sent.push(index);
    }
    let mut rejected = Vec::new();
    for (index, reply) in sent.into_iter().zip(pair.target.exchange().await?) {
        match pair.target.parse(&reply)? {
            Value::Error(error) if error.starts_with("ERR") => rejected.push(Rejected { index, error }),
            Value::Error(error) => return Err(pair.target.refusal(&error)),
            _ => {}
        }
    }
    Ok(rejected)
}
