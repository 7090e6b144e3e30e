//! Finds out, without writing, whether a copy of some sampled keys would fail.

use std::collections::HashMap;

use bytes::Bytes;

use super::copier::LARGE;
use super::fault::Fault;
use super::pair::Pair;
use super::pieces::{self, Kind, Reader};
use super::{relations, stream};
use crate::node::sample::SampledKey;
use crate::resp::{self, Value};

/// A larger key is not dumped just to try it, since that stalls its node.
const MAX_DUMP: u64 = 4 << 20;
/// Keys that are read side by side.
const BATCH: usize = 32;

pub struct Rehearsal {
    /// Whether the target loads the source's payloads, by type.
    loads: HashMap<String, bool>,
    /// How many more bytes of collections may be read.
    budget: usize,
    max_dump: u64,
}

impl Default for Rehearsal {
    fn default() -> Rehearsal {
        Rehearsal { loads: HashMap::new(), budget: 64 << 20, max_dump: MAX_DUMP }
    }
}

impl Rehearsal {
    /// Leaves nothing out, for a source that no client waits for.
    pub fn exhaustive() -> Rehearsal {
        Rehearsal { loads: HashMap::new(), budget: usize::MAX, max_dump: u64::MAX }
    }

    /// `keys` must have their sizes and types.
    pub async fn run(&mut self, pair: &mut Pair<'_>, keys: &[SampledKey]) -> Result<(), Fault> {
        let kinds: Vec<_> =
            keys.iter().map(|key| (&key.name, key.kind.as_deref().unwrap_or("none"))).collect();
        relations::check(pair, &kinds).await?;
        let lacks_field_ttls =
            pair.source.has_command("HPEXPIRETIME").await? && !pair.target.has_command("HPEXPIREAT").await?;
        let (mut collections, mut streams) = (Vec::new(), Vec::new());
        for ((name, kind), size) in kinds.into_iter().zip(keys.iter().map(|key| key.size.unwrap_or(0))) {
            let may_not_fit = !pair.target.accepts(size as usize);
            match Kind::named(kind) {
                Some(Kind::String) if may_not_fit => pieces::check_string_length(pair, name).await?,
                Some(Kind::String) => {}
                Some(known) if may_not_fit => collections.push(Reader::large(name.clone(), known)),
                Some(Kind::Hash) if lacks_field_ttls => {
                    if size > LARGE || !self.loads(pair, name, kind, size).await? {
                        collections.push(Reader::large(name.clone(), Kind::Hash));
                    }
                }
                Some(_) => {}
                None if kind == "none" || self.loads(pair, name, kind, size).await? => {}
                None if kind == "stream" => streams.push(name.clone()),
                None => return Err(pair.cannot_read_type(name, kind)),
            }
        }
        while !collections.is_empty() {
            let batch = collections.split_off(collections.len().saturating_sub(BATCH));
            pieces::inspect(pair, batch, &mut self.budget).await?;
        }
        for keys in streams.chunks(BATCH) {
            stream::inspect(pair, keys).await?;
        }
        Ok(())
    }

    /// Tries one payload of each type, and each that may be too large. True when in doubt.
    async fn loads(
        &mut self,
        pair: &mut Pair<'_>,
        key: &Bytes,
        kind: &str,
        size: u64,
    ) -> Result<bool, Fault> {
        let known = self.loads.get(kind).copied();
        let travels_whole = kind != "stream" && Kind::named(kind).is_none();
        if size > self.max_dump || (known.is_some() && (pair.target.accepts(size as usize) || !travels_whole))
        {
            return Ok(known.unwrap_or(true));
        }
        pair.source.queue(&[b"DUMP", key]);
        let reply = pair.source.last_reply().await?;
        let Some(payload) = pair.payload(key, &reply)? else { return Ok(true) };
        if !travels_whole && !pair.target.accepts(payload.len()) {
            return Ok(true);
        }
        // A node decodes the payload, finds that its time has passed, and stores nothing.
        pair.target.queue(&[b"RESTORE", key, b"1", payload, b"ABSTTL"]);
        let reply = pair.target.last_reply().await?;
        let loads = !resp::is_error(&reply);
        match pair.target.parse(&reply)? {
            // A stray, which has a check of its own.
            Value::Error(error) if error.starts_with("BUSYKEY") => return Ok(true),
            Value::Error(error) if !error.starts_with("ERR") => return Err(pair.target.refusal(&error)),
            _ => self.loads.insert(kind.to_owned(), loads),
        };
        Ok(loads)
    }
}
