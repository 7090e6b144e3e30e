//! All that a stream has besides its entries: counters, groups, consumers and pending lists.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bytes::Bytes;

use super::fault::Fault;
use super::link::Link;
use super::pair::millis;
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
    pub max_deleted: Id,
    pub entries_added: i64,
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
    pub async fn read(link: &mut Link, key: &[u8]) -> Result<Option<StreamState>, Fault> {
        let Some(listed) = ask(link, &[b"XINFO", b"GROUPS", key]).await? else { return Ok(None) };
        let mut groups = BTreeMap::new();
        for listed in listed.items() {
            let (name, mut group) = Group::parse(listed).ok_or_else(|| malformed(link))?;
            if group.read_members(link, key, &name).await?.is_some() {
                groups.insert(name, group);
            }
        }
        // Read last, so that no pending entry lies beyond the last id.
        Ok(Counters::read(link, key).await?.map(|counters| StreamState { counters, groups }))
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
            max_deleted: Id::read(info.field("max-deleted-entry-id")?)?,
            entries_added: number("entries-added")?,
            idempotence: number("idmp-duration").zip(number("idmp-maxsize")),
            tracks_producers: number("iids-tracked").is_some_and(|count| count > 0),
        })
    }
}

impl Group {
    fn parse(listed: &Value) -> Option<(Bytes, Group)> {
        let group = Group {
            last_delivered: Id::read(listed.field("last-delivered-id")?)?,
            entries_read: listed.field("entries-read")?.as_integer().unwrap_or(-1),
            ..Group::default()
        };
        Some((listed.field("name")?.as_bytes()?.clone(), group))
    }

    async fn read_members(&mut self, link: &mut Link, key: &[u8], name: &[u8]) -> Result<Option<()>, Fault> {
        let Some(consumers) = ask(link, &[b"XINFO", b"CONSUMERS", key, name]).await? else { return Ok(None) };
        let names = consumers.items().iter().filter_map(|consumer| consumer.field("name")?.as_bytes());
        self.consumers = names.cloned().collect();
        let (mut start, count) = ("-".to_owned(), PENDING_PAGE.to_string());
        loop {
            link.queue(&[b"TIME"]);
            link.queue(&[b"XPENDING", key, name, start.as_bytes(), b"+", count.as_bytes()]);
            let [time, page] = &link.exchange().await?[..] else { return Err(malformed(link)) };
            let Some(page) = unless_gone(link, page)? else { return Ok(None) };
            let now = millis(&link.parse(time)?).ok_or_else(|| link.unexpected(time))?;
            for item in page.items() {
                let (id, delivery) = Delivery::parse(item, now).ok_or_else(|| malformed(link))?;
                self.pending.insert(id, delivery);
            }
            match self.pending.last_key_value() {
                Some((last, _)) if page.items().len() == PENDING_PAGE => start = format!("({last}"),
                _ => return Ok(Some(())),
            }
        }
    }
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
    let reply = link.exchange().await?.pop().unwrap_or_default();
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
