//! Copies collections and strings a piece at a time, with commands that every server has.
//!
//! This serves keys too large for `DUMP`, which would stall their node, and pairs of servers that
//! cannot read each other's payloads. A key that changes meanwhile may arrive torn, but the change feed
//! then has it copied again.

use bytes::Bytes;

use super::expiry::Expiry;
use super::fault::Fault;
use super::link::Link;
use super::pair::Pair;
use super::scan;
use crate::resp::{self, Value};

/// A piece of this size takes a node a millisecond or two.
const PIECE_BYTES: usize = 128 * 1024;
const PIECE_ELEMENTS: usize = 1000;
const NO_FIELD_TTLS: &str = "its server has no TTLs on hash fields";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Hash,
    Set,
    SortedSet,
}

impl Kind {
    /// Reads an answer to `TYPE`.
    pub fn named(name: &str) -> Option<Kind> {
        Some(match name {
            "string" => Kind::String,
            "list" => Kind::List,
            "hash" => Kind::Hash,
            "set" => Kind::Set,
            "zset" => Kind::SortedSet,
            _ => return None,
        })
    }
}

/// How far one key has been read.
#[derive(Debug)]
pub struct Reader {
    key: Bytes,
    kind: Kind,
    /// A cursor, an index or an offset; `None` at the end.
    position: Option<u64>,
    /// How many elements to ask for next.
    count: usize,
}

impl Reader {
    /// For a key that is known to fit in a few pieces.
    pub fn small(key: Bytes, kind: Kind) -> Reader {
        Reader { key, kind, position: Some(0), count: PIECE_ELEMENTS }
    }

    /// Starts with one element, since each may be huge.
    pub fn large(key: Bytes, kind: Kind) -> Reader {
        Reader { count: 1, ..Reader::small(key, kind) }
    }

    fn ask(&self, source: &mut Link) {
        let from = self.position.unwrap_or(0);
        let mut range = |command: &[u8], length: usize| {
            let last = from + length as u64 - 1;
            source.queue(&[command, &self.key, from.to_string().as_bytes(), last.to_string().as_bytes()]);
        };
        let command: &[u8] = match self.kind {
            Kind::String => return range(b"GETRANGE", PIECE_BYTES),
            Kind::List => return range(b"LRANGE", self.count),
            Kind::Hash => b"HSCAN",
            Kind::Set => b"SSCAN",
            Kind::SortedSet => b"ZSCAN",
        };
        let (cursor, count) = (from.to_string(), self.count.to_string());
        source.queue(&[command, &self.key, cursor.as_bytes(), b"COUNT", count.as_bytes()]);
    }

    /// Moves past `reply`, and returns its elements, still encoded, as the write takes them.
    fn advance<'a>(&mut self, reply: &'a [u8]) -> Option<Vec<&'a [u8]>> {
        let from = self.position?;
        let after = |got: usize, asked: usize| (got == asked).then_some(from + got as u64);
        let mut elements: Vec<&[u8]>;
        match self.kind {
            Kind::String => {
                elements = vec![reply];
                self.position = after(resp::bulk(reply)?.len(), PIECE_BYTES);
            }
            Kind::List => {
                elements = resp::elements(reply)?.collect();
                self.position = after(elements.len(), self.count);
            }
            Kind::Hash | Kind::Set | Kind::SortedSet => {
                let (cursor, page) = scan::split(reply)?;
                elements = page.collect();
                self.position = (cursor != 0).then_some(cursor);
            }
        }
        if self.kind == Kind::SortedSet {
            elements.chunks_exact_mut(2).for_each(|member_and_score| member_and_score.swap(0, 1));
        }
        self.count = next_count(self.count, reply.len());
        Some(elements)
    }

    fn write_command(&self) -> &'static [u8] {
        match self.kind {
            Kind::String => b"APPEND",
            Kind::List => b"RPUSH",
            Kind::Hash => b"HSET",
            Kind::Set => b"SADD",
            Kind::SortedSet => b"ZADD",
        }
    }
}

/// How many elements make a piece, given that `count` of them took `bytes`.
pub fn next_count(count: usize, bytes: usize) -> usize {
    (count * PIECE_BYTES / bytes.max(1)).clamp(1, PIECE_ELEMENTS.min(count * 4))
}

/// Copies the keys side by side, a piece of each in every round trip.
pub async fn copy(pair: &mut Pair<'_>, mut readers: Vec<Reader>) -> Result<(), Fault> {
    let keys: Vec<Bytes> = readers.iter().map(|reader| reader.key.clone()).collect();
    pair.target.queue_keys("UNLINK", &keys);
    pair.target.confirm().await?;
    while !readers.is_empty() {
        readers.iter().for_each(|reader| reader.ask(pair.source));
        let replies = pair.source.exchange().await?;
        let (mut hashes, mut written) = (Vec::new(), Vec::new());
        for (reader, reply) in readers.iter_mut().zip(&replies) {
            if reply.starts_with(b"-WRONGTYPE") {
                reader.position = None;
                continue;
            }
            let elements = reader.advance(reply).ok_or_else(|| pair.source.unexpected(reply))?;
            if elements.is_empty() {
                continue;
            }
            pair.target.queue_encoded(&[reader.write_command(), &reader.key], &elements);
            written.push(reader.key.clone());
            if reader.kind == Kind::Hash {
                hashes.push((reader.key.clone(), elements.into_iter().step_by(2).collect()));
            }
        }
        for (key, reply) in written.iter().zip(pair.target.exchange().await?) {
            if let Value::Error(error) = pair.target.parse(&reply)? {
                return Err(pair.refused(key, &error));
            }
        }
        copy_field_ttls(pair, &hashes).await?;
        readers.retain(|reader| reader.position.is_some());
    }
    pair.copy_ttls(&keys).await
}

/// Reads the keys as [`copy`] would, up to `budget` bytes, and fails where the target could not take them.
pub async fn inspect(pair: &mut Pair<'_>, mut readers: Vec<Reader>, budget: &mut usize) -> Result<(), Fault> {
    while !readers.is_empty() && *budget > 0 {
        readers.iter().for_each(|reader| reader.ask(pair.source));
        let replies = pair.source.exchange().await?;
        let mut hashes = Vec::new();
        for (reader, reply) in readers.iter_mut().zip(&replies) {
            *budget = budget.saturating_sub(reply.len());
            let Some(elements) = reader.advance(reply) else {
                reader.position = None;
                continue;
            };
            let longest = elements.iter().copied().filter_map(resp::bulk).map(<[u8]>::len).max();
            if let Some(bytes) = longest.filter(|&bytes| !pair.target.accepts(bytes)) {
                return Err(Fault::Fatal(pair.target.too_large(&reader.key, bytes)));
            }
            if reader.kind == Kind::Hash && !elements.is_empty() {
                hashes.push((reader.key.clone(), elements.into_iter().step_by(2).collect()));
            }
        }
        if !pair.target.has_command("HPEXPIREAT").await?
            && let Some((key, ..)) = field_ttls(pair.source, &hashes).await?.first()
        {
            return Err(pair.cannot_represent(key, NO_FIELD_TTLS));
        }
        readers.retain(|reader| reader.position.is_some());
    }
    Ok(())
}

/// `APPEND` stops at the size limit too, so a string cannot pass it even in pieces.
pub async fn check_string_length(pair: &mut Pair<'_>, key: &[u8]) -> Result<(), Fault> {
    pair.source.queue(&[b"STRLEN", key]);
    let reply = pair.source.last_reply().await?;
    match resp::number(&reply).map(|bytes| bytes as usize) {
        Some(bytes) if !pair.target.accepts_string(bytes) => {
            Err(Fault::Fatal(pair.target.too_large(key, bytes)))
        }
        _ => Ok(()),
    }
}

/// Keys, each with some of its fields, still encoded.
type Hashes<'a> = [(Bytes, Vec<&'a [u8]>)];

/// The fields that expire or have expired, each with its key.
pub(super) async fn field_ttls<'a>(
    source: &mut Link,
    hashes: &'a Hashes<'a>,
) -> Result<Vec<(&'a Bytes, &'a [u8], Expiry)>, Fault> {
    let mut expiring = Vec::new();
    if hashes.is_empty() || !source.has_command("HPEXPIRETIME").await? {
        return Ok(expiring);
    }
    for (key, fields) in hashes {
        let count = fields.len().to_string();
        source.queue_encoded(&[b"HPEXPIRETIME", key, b"FIELDS", count.as_bytes()], fields);
    }
    for ((key, fields), reply) in hashes.iter().zip(source.exchange().await?) {
        if reply.starts_with(b"-WRONGTYPE") {
            continue;
        }
        let times = resp::elements(&reply).ok_or_else(|| source.unexpected(&reply))?;
        for (field, time) in fields.iter().zip(times) {
            let expiry = Expiry::parse(source, time)?;
            expiring.extend((expiry != Expiry::Never).then_some((key, *field, expiry)));
        }
    }
    Ok(expiring)
}

async fn copy_field_ttls<'a>(pair: &mut Pair<'_>, hashes: &'a Hashes<'a>) -> Result<(), Fault> {
    let expiring = field_ttls(pair.source, hashes).await?;
    for &(key, field, expiry) in &expiring {
        if let Expiry::At(time) = expiry {
            let time = pair.on_target_clock(time);
            pair.target.queue_encoded(&[b"HPEXPIREAT", key, time.as_bytes(), b"FIELDS", b"1"], &[field]);
        } else {
            // It has expired since it was read, and its copy has no TTL.
            pair.target.queue_encoded(&[b"HDEL", key], &[field]);
        }
    }
    for ((key, ..), reply) in expiring.into_iter().zip(pair.target.exchange().await?) {
        if reply.starts_with(b"-ERR unknown command") {
            return Err(pair.cannot_represent(key, NO_FIELD_TTLS));
        }
        if let Value::Error(error) = pair.target.parse(&reply)? {
            return Err(pair.refused(key, &error));
        }
    }
    Ok(())
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(reply: &[u8]) {
    for kind in [Kind::String, Kind::List, Kind::Hash, Kind::Set, Kind::SortedSet] {
        Reader::large(Bytes::new(), kind).advance(reply);
    }
}
