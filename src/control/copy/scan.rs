//! Walks over every key of a node, a page at a time.

use bytes::Bytes;

use super::fault::Fault;
use super::link::Link;
use super::masters::Masters;
use crate::resp::{self, Elements};
use crate::topology::{ShardId, is_internal_key};

/// A page takes a node about a millisecond.
const PAGE: &[u8] = b"1500";

pub struct Page {
    pub db: u32,
    pub keys: Vec<Bytes>,
}

/// One of a node's databases as it was when a scan began.
#[derive(Clone, Copy, Debug)]
pub struct Database {
    pub number: u32,
    pub keys: u64,
    pub has_ttls: bool,
}

/// It has a link of its own, so that the node prepares the next page while this one is worked on.
pub struct Scan {
    link: Link,
    databases: Vec<Database>,
    /// The position in `databases` of the next to begin.
    next: usize,
    asked: bool,
    is_internal: bool,
}

impl Scan {
    /// Covers every key of the clients' that exists from now until the scan ends; some come twice.
    pub async fn open(masters: &Masters, shard: ShardId) -> Result<Scan, Fault> {
        let mut link = masters.link(shard).await?;
        let info = link.info("keyspace").await?;
        let database = |(number, keys)| {
            let has_ttls = info.item(&format!("db{number}"), "expires") != Some("0");
            Database { number, keys, has_ttls }
        };
        let databases = info.keyspace().into_iter().map(database).collect();
        Ok(Scan { link, databases, next: 0, asked: false, is_internal: false })
    }

    /// Covers keyway's own keys in their place.
    pub async fn of_internal_keys(masters: &Masters, shard: ShardId) -> Result<Scan, Fault> {
        Ok(Scan { is_internal: true, ..Scan::open(masters, shard).await? })
    }

    pub fn databases(&self) -> &[Database] {
        &self.databases
    }

    pub fn database(&self, number: u32) -> Option<&Database> {
        self.databases.iter().find(|database| database.number == number)
    }

    pub async fn page(&mut self) -> Result<Option<Page>, Fault> {
        // Replies that are ready would otherwise keep the other work on this thread waiting.
        tokio::task::yield_now().await;
        if !self.asked {
            let Some(database) = self.databases.get(self.next) else { return Ok(None) };
            self.link.select(database.number).await?;
            self.next += 1;
            self.ask(0).await?;
        }
        let reply = self.link.last_reply().await?;
        let (cursor, keys) = split(&reply).ok_or_else(|| self.link.unexpected(&reply))?;
        self.asked = false;
        if cursor != 0 {
            self.ask(cursor).await?;
        }
        let keys = keys.filter_map(resp::bulk).filter(|key| is_internal_key(key) == self.is_internal);
        let keys = keys.map(|key| reply.slice_ref(key)).collect();
        Ok(Some(Page { db: self.link.db(), keys }))
    }

    async fn ask(&mut self, cursor: u64) -> Result<(), Fault> {
        self.asked = true;
        self.link.queue(&[b"SCAN", cursor.to_string().as_bytes(), b"COUNT", PAGE]);
        self.link.send().await
    }
}

/// The next cursor and the still encoded elements in a reply to `SCAN` or its kin.
pub fn split(reply: &[u8]) -> Option<(u64, Elements<'_>)> {
    let cursor = resp::elements(reply)?.next()?;
    // Asking for the second element would read all of it just to find its end.
    let page = reply.strip_prefix(b"*2\r\n")?.get(cursor.len()..)?;
    Some((str::from_utf8(resp::bulk(cursor)?).ok()?.parse().ok()?, resp::elements(page)?))
}
