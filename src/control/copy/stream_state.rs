//! All that a stream has besides its entries: counters, groups, consumers and pending lists.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bytes::Bytes;

use super::expiry::millis;
use super::fault::Fault;
use super::link::Link;
use crate::resp::Value;

const PENDING_PAGE: usize = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(u64, u64);

impl Id {
    pub fn read(value: &Value) -> Option<Id> {
        let (time, sequence) = value.as_str()?.split_once('-')?;
        Some(Id(time.parse().ok()?, sequence.parse().ok()?))
    }

    /// The id of an entry, or of an item of a pending list.
    pub fn of(entry: &Value) -> Option<Id> {
        Id::read(entry.items().first()?)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

#[derive(Debug, Default)]
pub struct StreamState {
    pub counters: Counters,
    pub groups: BTreeMap<Bytes, Group>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub length: i64,
    pub first_entry: Option<Id>,
    pub last_entry: Option<Id>,
    pub last_generated: Id,
    /// How many entries were ever added, and the highest deleted id. Redis 6.2 keeps neither.
    pub history: Option<(i64, Id)>,
    /// `IDMP-DURATION` and `IDMP-MAXSIZE`, on servers that have them.
    pub idempotence: Option<(i64, i64)>,
    pub tracks_producers: bool,
}

#[derive(Debug, Default)]
pub struct Group {
    pub last_delivered: Id,
    /// -1 where the server does not know.
    pub entries_read: i64,
    pub consumers: BTreeSet<Bytes>,
    pub pending: BTreeMap<Id, Delivery>,
}

#[derive(Debug)]
pub struct Delivery {
    pub consumer: Bytes,
    /// By the node's clock; `None` for an entry that was handed back with `XNACK`.
    pub time: Option<i64>,
    pub count: i64,
}

impl StreamState {
    /// `None` unless `key` is a stream. Groups that vanish meanwhile are left out.
    pub async fn read(link: &mut Link, key: &Bytes) -> Result<Option<StreamState>, Fault> {
        Ok(StreamState::read_all(link, std::slice::from_ref(key)).await?.pop().flatten())
    }

    /// As [`StreamState::read`] for each of `keys`, in three round trips unless a pending list is long.
    pub async fn read_all(link: &mut Link, keys: &[Bytes]) -> Result<Vec<Option<StreamState>>, Fault> {
        keys.iter().for_each(|key| link.queue(&[b"XINFO", b"GROUPS", key]));
        let mut listed = Vec::new();
        for (index, reply) in link.exchange().await?.iter().enumerate() {
            for group in unless_gone(link, reply)?.iter().flat_map(Value::items) {
                listed.push((index, Group::parse(group).ok_or_else(|| malformed(link))?));
            }
        }
        for (index, (name, _)) in &listed {
            link.queue(&[b"XINFO", b"CONSUMERS", &keys[*index], name]);
            ask_for_pending(link, &keys[*index], name, "-");
        }
        let replies = link.exchange().await?;
        let mut groups: Vec<_> = keys.iter().map(|_| BTreeMap::new()).collect();
        for ((index, (name, mut group)), replies) in listed.into_iter().zip(replies.as_chunks().0) {
            if group.read_members(link, &keys[index], &name, replies).await?.is_some() {
                groups[index].insert(name, group);
            }
        }
        // Read last, so that no pending entry lies beyond the last id.
        keys.iter().for_each(|key| link.queue(&[b"XINFO", b"STREAM", key]));
        let replies = link.exchange().await?;
        let state = |(reply, groups)| {
            let Some(info) = unless_gone(link, reply)? else { return Ok(None) };
            Ok(Some(StreamState { counters: Counters::parse(&info).ok_or_else(|| malformed(link))?, groups }))
        };
        replies.iter().zip(groups).map(state).collect()
    }

    pub fn deliveries(&self) -> impl Iterator<Item = (&Id, &Delivery)> {
        self.groups.values().flat_map(|group| &group.pending)
    }
}

impl Counters {
    pub async fn read(link: &mut Link, key: &[u8]) -> Result<Option<Counters>, Fault> {
        let info = ask(link, &[b"XINFO", b"STREAM", key]).await?;
        info.map(|info| Counters::parse(&info).ok_or_else(|| malformed(link))).transpose()
    }

    fn parse(info: &Value) -> Option<Counters> {
        let number = |name| info.field(name).and_then(Value::as_integer);
        Some(Counters {
            length: number("length")?,
            first_entry: Id::of(info.field("first-entry")?),
            last_entry: Id::of(info.field("last-entry")?),
            last_generated: Id::read(info.field("last-generated-id")?)?,
            history: number("entries-added").zip(info.field("max-deleted-entry-id").and_then(Id::read)),
            idempotence: number("idmp-duration").zip(number("idmp-maxsize")),
            tracks_producers: number("iids-tracked").is_some_and(|count| count > 0),
        })
    }
}

impl Group {
    fn parse(listed: &Value) -> Option<(Bytes, Group)> {
        let group = Group {
            last_delivered: Id::read(listed.field("last-delivered-id")?)?,
            entries_read: listed.field("entries-read").and_then(Value::as_integer).unwrap_or(-1),
            ..Group::default()
        };
        Some((listed.field("name")?.as_bytes()?.clone(), group))
    }

    /// `replies` answer `XINFO CONSUMERS` and [`ask_for_pending`]. `None` if the group has vanished.
    async fn read_members(
        &mut self,
        link: &mut Link,
        key: &[u8],
        name: &[u8],
        replies: &[Bytes; 3],
    ) -> Result<Option<()>, Fault> {
        let [consumers, mut time, mut page] = replies.clone();
        let Some(consumers) = unless_gone(link, &consumers)? else { return Ok(None) };
        let names = consumers.items().iter().filter_map(|consumer| consumer.field("name")?.as_bytes());
        self.consumers = names.cloned().collect();
        loop {
            let Some(items) = unless_gone(link, &page)? else { return Ok(None) };
            let now = millis(&link.parse(&time)?).ok_or_else(|| link.unexpected(&time))?;
            for item in items.items() {
                let (id, delivery) = Delivery::parse(item, now).ok_or_else(|| malformed(link))?;
                self.pending.insert(id, delivery);
            }
            match self.pending.last_key_value() {
                Some((last, _)) if items.items().len() == PENDING_PAGE => {
                    ask_for_pending(link, key, name, &format!("({last}"))
                }
                _ => return Ok(Some(())),
            }
            [time, page] = link.exchange().await?.try_into().map_err(|_| malformed(link))?;
        }
    }
}

/// Queues `TIME`, from which the idle times count back, and a page of a pending list.
fn ask_for_pending(link: &mut Link, key: &[u8], group: &[u8], start: &str) {
    link.queue(&[b"TIME"]);
    link.queue(&[b"XPENDING", key, group, start.as_bytes(), b"+", PENDING_PAGE.to_string().as_bytes()]);
}

impl Delivery {
    fn parse(item: &Value, now: i64) -> Option<(Id, Delivery)> {
        let [id, consumer, idle, count] = item.items() else { return None };
        let idle = idle.as_integer()?;
        let time = (idle >= 0).then(|| now.saturating_sub(idle));
        Some((
            Id::read(id)?,
            Delivery { consumer: consumer.as_bytes()?.clone(), time, count: count.as_integer()? },
        ))
    }
}

/// `None` if the stream or its group is no longer there.
pub async fn ask(link: &mut Link, args: &[&[u8]]) -> Result<Option<Value>, Fault> {
    link.queue(args);
    let reply = link.last_reply().await?;
    unless_gone(link, &reply)
}

fn unless_gone(link: &Link, reply: &Bytes) -> Result<Option<Value>, Fault> {
    const GONE: [&str; 3] = ["ERR no such key", "WRONGTYPE", "NOGROUP"];
    match link.parse(reply)? {
        Value::Error(error) if GONE.iter().any(|start| error.starts_with(start)) => Ok(None),
        Value::Error(error) => Err(link.refusal(&error)),
        value => Ok(Some(value)),
    }
}

pub fn malformed(link: &Link) -> Fault {
    link.unexpected(b"a description of a stream that keyway cannot read")
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(reply: &Value) {
    let _ = (Counters::parse(reply), Group::parse(reply), Delivery::parse(reply, 0), millis(reply));
}
