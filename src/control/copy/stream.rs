//! Brings the copy of a stream up to date with ordinary commands.
//!
//! Only the difference is sent, so that a long stream in constant use is ready within a short hold.
//! The result is exact if the source stands still, as it does under the hold, where every stream is
//! compared or copied for the last time.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::fault::{Fault, quote};
use super::link::Link;
use super::masters::about;
use super::pair::Pair;
use super::pieces::next_count;
use super::stream_state::{Counters, Delivery, Group, Id, StreamState, ask, malformed};
use crate::resp::Value;

/// What servers with `XCFGSET` give a new stream.
const DEFAULT_IDEMPOTENCE: (i64, i64) = (100, 100);
/// Delivery times are worked out from idle times, so two readings of one differ a little.
const TIME_TOLERANCE_MS: u64 = 20;

/// Returns why no commands can rebuild the stream on the target, if that is so.
pub async fn copy(pair: &mut Pair<'_>, key: &Bytes) -> Result<Option<&'static str>, Fault> {
    let Some(wanted) = StreamState::read(pair.source, key).await? else {
        return pair.target.call(&[b"UNLINK", key]).await.map(|_| None);
    };
    if let Some(obstacle) = obstacle(pair.target, &wanted).await? {
        return Ok(Some(obstacle));
    }
    pair.target.call(&[b"PERSIST", key]).await?;
    let mut stream = Stream { pair, key, wanted: &wanted };
    let updated = match StreamState::read(stream.pair.target, key).await? {
        Some(present) if stream.continues(&present.counters).await? => stream.update(&present).await?,
        _ => false,
    };
    if !updated && !stream.rebuild().await? {
        let problem = format!("has a copy of the stream {} that does not match", quote(key));
        return Err(Fault::Transient(about(pair.target.shard(), &problem)));
    }
    pair.copy_ttls(std::slice::from_ref(key)).await.map(|()| None)
}

/// Fails if one of the streams `keys` could not be rebuilt on the target.
pub async fn inspect(pair: &mut Pair<'_>, keys: &[Bytes]) -> Result<(), Fault> {
    for (key, state) in keys.iter().zip(StreamState::read_all(pair.source, keys).await?) {
        if let Some(state) = state
            && let Some(obstacle) = obstacle(pair.target, &state).await?
        {
            return Err(pair.cannot_represent(key, obstacle));
        }
    }
    Ok(())
}

/// Those of `keys` whose two ends differ in their counters, groups, consumers or pending entries.
pub async fn differing(pair: &mut Pair<'_>, keys: Vec<Bytes>) -> Result<Vec<Bytes>, Fault> {
    let (originals, copies) = tokio::try_join!(
        StreamState::read_all(pair.source, &keys),
        StreamState::read_all(pair.target, &keys)
    )?;
    let is_equal = |(original, copy): (Option<_>, Option<_>)| {
        original.zip(copy).is_some_and(|(original, copy)| has_same_state(original, copy, pair.facts.skew))
    };
    let equal = originals.into_iter().zip(copies).map(is_equal);
    Ok(keys.into_iter().zip(equal).filter(|(_, is_equal)| !is_equal).map(|(key, _)| key).collect())
}

fn has_same_state(mut original: StreamState, mut copy: StreamState, skew: i64) -> bool {
    let have_history = original.counters.history.is_some() && copy.counters.history.is_some();
    for state in [&mut original, &mut copy] {
        state.counters.idempotence.get_or_insert(DEFAULT_IDEMPOTENCE);
        if !have_history {
            state.counters.history = None;
            state.groups.values_mut().for_each(|group| group.entries_read = -1);
        }
    }
    let is_same_group = |(copy, original): (&Group, &Group)| {
        (copy.last_delivered, copy.entries_read) == (original.last_delivered, original.entries_read)
            && copy.consumers == original.consumers
            && copy.pending.keys().eq(original.pending.keys())
            && copy.pending.values().zip(original.pending.values()).all(|(a, b)| is_same(a, b, skew))
    };
    // No command shows which ids of producers a stream remembers.
    !original.counters.tracks_producers
        && copy.counters == original.counters
        && copy.groups.keys().eq(original.groups.keys())
        && copy.groups.values().zip(original.groups.values()).all(is_same_group)
}

async fn obstacle(target: &mut Link, wanted: &StreamState) -> Result<Option<&'static str>, Fault> {
    let is_configured = wanted.counters.idempotence.is_some_and(|settings| settings != DEFAULT_IDEMPOTENCE);
    Ok(if wanted.counters.tracks_producers {
        Some("the stream remembers the ids of idempotent producers")
    } else if wanted.deliveries().any(|(_, delivery)| delivery.time.is_none()) {
        Some("the stream has entries that were handed back with XNACK")
    } else if is_configured && !target.has_command("XCFGSET").await? {
        Some("the stream has settings from XCFGSET")
    } else {
        None
    })
}

struct Stream<'a, 'p> {
    pair: &'a mut Pair<'p>,
    key: &'a Bytes,
    /// The source's.
    wanted: &'a StreamState,
}

impl Stream<'_, '_> {
    /// Whether the source is the stream that was copied earlier, and not another of the same name.
    async fn continues(&mut self, present: &Counters) -> Result<bool, Fault> {
        let wanted = &self.wanted.counters;
        let has_added_more =
            present.history.zip(wanted.history).is_some_and(|(present, wanted)| present.0 > wanted.0);
        if present.last_generated > wanted.last_generated || has_added_more {
            return Ok(false);
        }
        let first = wanted.first_entry.filter(|&first| first <= present.last_generated);
        for id in first.into_iter().chain(present.last_entry).map(|id| id.to_string()) {
            let there = range(self.pair.source, self.key, &id, &id, 1).await?;
            if !there.is_empty() && there != range(self.pair.target, self.key, &id, &id, 1).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn rebuild(&mut self) -> Result<bool, Fault> {
        // Only a group's creation makes a stream with no entry and no history.
        self.pair.target.queue(&[b"UNLINK", self.key]);
        self.pair.target.queue(&[b"XGROUP", b"CREATE", self.key, b"keyway", b"0", b"MKSTREAM"]);
        self.pair.target.queue(&[b"XGROUP", b"DESTROY", self.key, b"keyway"]);
        self.pair.target.confirm().await?;
        let counters = Counters::read(self.pair.target, self.key).await?.unwrap_or_default();
        self.update(&StreamState { counters, ..StreamState::default() }).await
    }

    /// Returns false if `present` cannot be made to match.
    async fn update(&mut self, present: &StreamState) -> Result<bool, Fault> {
        self.append(present.counters.last_generated).await?;
        // Before the groups, whose counters some servers cap at the stream's.
        self.set_counters(&present.counters).await?;
        let claimed = self.set_groups(present).await?;
        let complete = self.remove_surplus().await?;
        self.set_counters(&present.counters).await?;
        // A source that has changed meanwhile explains a difference, and will be copied again.
        Ok(claimed && complete
            || Counters::read(self.pair.source, self.key).await?.as_ref() != Some(&self.wanted.counters))
    }

    /// Adds the entries after `last`.
    ///
    /// A pending entry may have been deleted, and only one that exists can be claimed. Those get a
    /// stand-in, which [`Stream::remove_surplus`] takes away again.
    async fn append(&mut self, mut last: Id) -> Result<(), Fault> {
        let end = self.wanted.counters.last_generated;
        let mut pending: BTreeSet<Id> =
            self.wanted.deliveries().map(|(&id, _)| id).filter(|&id| id > last).collect();
        let mut count = 1;
        while last < end {
            let page =
                range(self.pair.source, self.key, &format!("({last}"), &end.to_string(), count).await?;
            let mut bytes = 0;
            for entry in &page {
                let (Some(id), [_, fields]) = (Id::of(entry), entry.items()) else {
                    return Err(malformed(self.pair.source));
                };
                let later = pending.split_off(&id);
                std::mem::replace(&mut pending, later)
                    .into_iter()
                    .for_each(|gone| self.add(gone, &[b"", b""]));
                pending.remove(&id);
                let fields: Vec<&[u8]> =
                    fields.items().iter().filter_map(|f| Some(&f.as_bytes()?[..])).collect();
                bytes += fields.iter().map(|field| field.len()).sum::<usize>();
                self.add(id, &fields);
                last = id;
            }
            self.pair.target.confirm().await?;
            if page.len() < count {
                break;
            }
            count = next_count(count, bytes);
        }
        pending.into_iter().for_each(|gone| self.add(gone, &[b"", b""]));
        self.pair.target.confirm().await
    }

    fn add(&mut self, id: Id, fields: &[&[u8]]) {
        let id = id.to_string();
        self.pair.target.queue(&[&[b"XADD", &self.key[..], id.as_bytes()], fields].concat());
    }

    async fn set_counters(&mut self, present: &Counters) -> Result<(), Fault> {
        let Counters { last_generated, history, idempotence, .. } = &self.wanted.counters;
        let settings = match history.filter(|_| self.pair.target.has_redis_7_commands()) {
            Some((added, deleted)) => format!("{last_generated} ENTRIESADDED {added} MAXDELETEDID {deleted}"),
            None => last_generated.to_string(),
        };
        queue(self.pair.target, &[b"XSETID", self.key], &settings);
        if let Some((duration, size)) = idempotence
            && present.idempotence.is_some_and(|present| present != (*duration, *size))
        {
            queue(
                self.pair.target,
                &[b"XCFGSET", self.key],
                &format!("IDMP-DURATION {duration} IDMP-MAXSIZE {size}"),
            );
        }
        self.pair.target.confirm().await
    }

    /// Returns false if an entry that must be pending is missing on the target.
    async fn set_groups(&mut self, present: &StreamState) -> Result<bool, Fault> {
        for name in present.groups.keys().filter(|&name| !self.wanted.groups.contains_key(name)) {
            self.pair.target.queue(&[b"XGROUP", b"DESTROY", self.key, name]);
        }
        let (mut complete, none) = (true, Group::default());
        for (name, wanted) in &self.wanted.groups {
            let present = present.groups.get(name);
            let verb: &[u8] = if present.is_some() { b"SETID" } else { b"CREATE" };
            let position = match self.pair.target.has_redis_7_commands() {
                true => format!("{} ENTRIESREAD {}", wanted.last_delivered, wanted.entries_read),
                false => wanted.last_delivered.to_string(),
            };
            queue(self.pair.target, &[b"XGROUP", verb, self.key, name], &position);
            complete &= self.set_members(name, present.unwrap_or(&none), wanted).await?;
        }
        self.pair.target.confirm().await.map(|()| complete)
    }

    async fn set_members(&mut self, group: &[u8], present: &Group, wanted: &Group) -> Result<bool, Fault> {
        let (key, skew) = (self.key, self.pair.facts.skew);
        for consumer in wanted.consumers.difference(&present.consumers) {
            self.pair.target.queue(&[b"XGROUP", b"CREATECONSUMER", key, group, consumer]);
        }
        for id in present.pending.keys().filter(|id| !wanted.pending.contains_key(id)) {
            queue(self.pair.target, &[b"XACK", key, group], &id.to_string());
        }
        for (id, delivery) in &wanted.pending {
            if !present.pending.get(id).is_some_and(|present| is_same(present, delivery, skew)) {
                let time = self.pair.on_target_clock(delivery.time.unwrap_or(0));
                let claim = format!("0 {id} TIME {time} RETRYCOUNT {} FORCE JUSTID", delivery.count);
                queue(self.pair.target, &[b"XCLAIM", key, group, &delivery.consumer], &claim);
            }
        }
        for consumer in present.consumers.difference(&wanted.consumers) {
            self.pair.target.queue(&[b"XGROUP", b"DELCONSUMER", key, group, consumer]);
        }
        Ok(!self.pair.target.values().await?.contains(&Value::Array(Vec::new())))
    }

    /// Removes what the source has trimmed or deleted. Returns false if the target lacks entries.
    async fn remove_surplus(&mut self) -> Result<bool, Fault> {
        let Counters { first_entry, length, .. } = self.wanted.counters;
        let limit = first_entry.map_or("MAXLEN 0".to_owned(), |first| format!("MINID {first}"));
        queue(self.pair.target, &[b"XTRIM", self.key], &limit);
        let present = self.pair.target.call(&[b"XLEN", self.key]).await?.as_integer().unwrap_or(0);
        let mut surplus = present.saturating_sub(length);
        // Consumers delete what they have dealt with, so the gaps are mostly near the start.
        let (mut start, mut count) = ("-".to_owned(), 16);
        while surplus > 0 {
            let page = range(self.pair.target, self.key, &start, "+", count).await?;
            let Some(last) = page.last().and_then(Id::of) else { break };
            let kept = range(self.pair.source, self.key, &start, &last.to_string(), count).await?;
            let kept: BTreeSet<Id> = kept.iter().filter_map(Id::of).collect();
            for id in page.iter().filter_map(Id::of).filter(|id| !kept.contains(id)) {
                queue(self.pair.target, &[b"XDEL", self.key], &id.to_string());
                surplus -= 1;
            }
            (start, count) = (format!("({last}"), (count * 2).min(256));
        }
        self.pair.target.confirm().await.map(|()| surplus == 0)
    }
}

fn is_same(copy: &Delivery, original: &Delivery, skew: i64) -> bool {
    let gap =
        copy.time.zip(original.time).map(|(copy, original)| copy.abs_diff(original.saturating_add(skew)));
    copy.consumer == original.consumer
        && copy.count == original.count
        && gap.is_some_and(|gap| gap <= TIME_TOLERANCE_MS)
}

/// Queues `args`, which may be any bytes, followed by the words of `options`.
fn queue(link: &mut Link, args: &[&[u8]], options: &str) {
    let args: Vec<&[u8]> = args.iter().copied().chain(options.split(' ').map(str::as_bytes)).collect();
    link.queue(&args);
}

async fn range(
    link: &mut Link,
    key: &[u8],
    start: &str,
    end: &str,
    count: usize,
) -> Result<Vec<Value>, Fault> {
    let count = count.to_string();
    match ask(link, &[b"XRANGE", key, start.as_bytes(), end.as_bytes(), b"COUNT", count.as_bytes()]).await? {
        Some(Value::Array(entries)) => Ok(entries),
        _ => Ok(Vec::new()),
    }
}
