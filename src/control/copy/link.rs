//! A pipelined link to one shard's master.
//!
//! Replies stay encoded, so that values pass from one node to another without being parsed.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use bytesize::ByteSize;

use super::fault::{Fault, printable, quote};
use super::masters::{Masters, about, failure, lost};
use super::staging::prefixed;
use crate::net::{Connection, NodeError};
use crate::node::Version;
use crate::resp::{self, Info, Protocol, Value, write};
use crate::topology::{Shard, ShardId};

/// A node's `timeout` may have closed a link that was idle for longer, so it is opened anew.
const MAX_IDLE: Duration = Duration::from_secs(4);

/// No node can be set to refuse an argument of this size.
const ALWAYS_ACCEPTED: usize = 1_000_000;

/// After an error, or a future that was dropped, a link must not be used again.
pub struct Link {
    masters: Masters,
    shard: Shard,
    connection: Connection,
    version: Version,
    /// The longest argument that the node takes, and the setting that says so.
    size_limit: Option<(usize, &'static str)>,
    /// Its `proto-max-bulk-len`, which also bounds a string that is built in pieces.
    longest_string: usize,
    /// The longest argument that is queued or unanswered, if a node might refuse it, and its key.
    largest: Option<(usize, Vec<u8>)>,
    key_prefix: Option<Bytes>,
    db: u32,
    queued: Vec<u8>,
    unsent: usize,
    unanswered: usize,
    last_sent: Instant,
    /// Whether the node knows the commands that were asked about.
    commands: HashMap<&'static str, bool>,
}

impl Masters {
    /// A link to write copies on.
    pub async fn target_link(&self, id: ShardId) -> Result<Link, Fault> {
        Ok(Link { key_prefix: self.staging.clone(), ..self.link(id).await? })
    }

    pub async fn link(&self, id: ShardId) -> Result<Link, Fault> {
        let shard = self.shard(id)?.clone();
        let (connection, version) = self.connect_with_version(&shard, Protocol::Resp2).await?;
        Ok(Link {
            connection,
            version,
            size_limit: None,
            longest_string: usize::MAX,
            largest: None,
            key_prefix: None,
            masters: self.clone(),
            shard,
            db: 0,
            queued: Vec::new(),
            unsent: 0,
            unanswered: 0,
            last_sent: Instant::now(),
            commands: HashMap::new(),
        })
    }
}

impl Link {
    pub fn shard(&self) -> &Shard {
        &self.shard
    }

    pub fn db(&self) -> u32 {
        self.db
    }

    pub fn has_redis_7_commands(&self) -> bool {
        self.version.is_at_least((7, 0))
    }

    /// `None` if the node withholds it.
    pub async fn setting(&mut self, name: &str) -> Result<Option<String>, Fault> {
        self.queue(&[b"CONFIG", b"GET", name.as_bytes()]);
        let reply = self.last_reply().await?;
        Ok(self.parse(&reply)?.field(name).and_then(Value::as_str).map(str::to_owned))
    }

    /// From now on a request that the node would hang up on is not sent.
    pub async fn learn_size_limit(&mut self) -> Result<(), Fault> {
        const BULK: &str = "proto-max-bulk-len";
        const BUFFER: &str = "client-query-buffer-limit";
        let number = |text: Option<String>| text?.parse::<usize>().ok();
        let (bulk, buffer) = (number(self.setting(BULK).await?), number(self.setting(BUFFER).await?));
        // The buffer must hold an argument and its line end.
        let limits = [bulk.zip(Some(BULK)), buffer.map(|bytes| (bytes.saturating_sub(2), BUFFER))];
        self.size_limit = limits.into_iter().flatten().min();
        self.longest_string = bulk.unwrap_or(usize::MAX);
        Ok(())
    }

    /// Whether the node takes a value of this length, as far as is known.
    pub fn accepts(&self, bytes: usize) -> bool {
        self.size_limit.is_none_or(|(limit, _)| bytes <= limit)
    }

    pub fn accepts_string(&self, bytes: usize) -> bool {
        bytes <= self.longest_string
    }

    pub fn too_large(&self, key: &[u8], bytes: usize) -> String {
        let limit = match self.size_limit.filter(|_| !self.accepts(bytes)) {
            _ if !self.accepts_string(bytes) => {
                format!("its proto-max-bulk-len is {}; raise that", ByteSize(self.longest_string as u64))
            }
            Some((limit, name)) => format!("its {name} is {}; raise that", ByteSize(limit as u64)),
            None => "it hung up; raise its proto-max-bulk-len and client-query-buffer-limit".to_owned(),
        };
        let (key, bytes) = (quote(key), ByteSize(bytes as u64));
        about(
            &self.shard,
            &format!("cannot take a value of {bytes} for the key {key} of database {}: {limit}", self.db),
        )
    }

    pub fn queue(&mut self, args: &[&[u8]]) {
        self.queue_encoded(args, &[]);
    }

    /// Queues `args` followed by bulk strings that are already `encoded`. Errors name `args[1]` as the key.
    pub fn queue_encoded(&mut self, args: &[&[u8]], encoded: &[&[u8]]) {
        let start = self.queued.len();
        write::array(&mut self.queued, args.len() + encoded.len());
        match &self.key_prefix {
            None => args.iter().for_each(|arg| write::bulk(&mut self.queued, arg)),
            Some(prefix) => prefixed(prefix, args).iter().for_each(|arg| write::bulk(&mut self.queued, arg)),
        }
        encoded.iter().for_each(|bulk| self.queued.extend_from_slice(bulk));
        self.unsent += 1;
        if self.queued.len() - start > ALWAYS_ACCEPTED {
            let values = args.iter().copied().chain(encoded.iter().copied().filter_map(resp::bulk));
            let longest = values.map(<[u8]>::len).max().filter(|&bytes| bytes > ALWAYS_ACCEPTED);
            self.largest = self.largest.take().max(longest.zip(args.get(1).map(|key| key.to_vec())));
        }
    }

    /// Queues `command` with all of `keys`, if there are any. A cluster's master gets it once for each.
    pub fn queue_keys(&mut self, command: &str, keys: &[Bytes]) {
        if self.shard.in_cluster {
            keys.iter().for_each(|key| self.queue(&[command.as_bytes(), key]));
        } else if !keys.is_empty() {
            let args: Vec<&[u8]> =
                [command.as_bytes()].into_iter().chain(keys.iter().map(|key| &key[..])).collect();
            self.queue(&args);
        }
    }

    /// Sends what is queued, for the node to work on until its replies are asked for.
    pub async fn send(&mut self) -> Result<(), Fault> {
        if self.unsent == 0 {
            return Ok(());
        }
        if let Some((bytes, key)) = self.largest.as_ref().filter(|(bytes, _)| !self.accepts(*bytes)) {
            return Err(Fault::Fatal(self.too_large(key, *bytes)));
        }
        if self.unanswered == 0 && self.last_sent.elapsed() > MAX_IDLE {
            self.connection = self.masters.connect(&self.shard, Protocol::Resp2).await?;
            if self.db != 0 {
                self.enter(self.db).await?;
            }
        }
        self.connection.queue_encoded(&self.queued);
        self.queued.clear();
        self.unanswered += std::mem::take(&mut self.unsent);
        self.last_sent = Instant::now();
        self.connection.flush().await.map_err(|error| self.broken(error))
    }

    /// A node hangs up on an argument beyond its limits, which it may not have told.
    fn broken(&self, error: NodeError) -> Fault {
        match (&self.largest, error) {
            (Some((bytes, key)), NodeError::Closed | NodeError::Io(_)) => {
                Fault::Suspect(self.too_large(key, *bytes))
            }
            (_, error) => lost(&self.shard, error),
        }
    }

    /// Sends what is queued, and returns every reply that is owed, error replies included.
    pub async fn exchange(&mut self) -> Result<Vec<Bytes>, Fault> {
        self.send().await?;
        let mut replies = Vec::with_capacity(self.unanswered);
        while self.unanswered > 0 {
            let reply = self.connection.encoded_reply().await.map_err(|error| self.broken(error))?;
            if reply.starts_with(b"-ERR Protocol error") {
                return Err(self.broken(NodeError::Closed));
            }
            replies.push(reply);
            self.unanswered -= 1;
        }
        self.largest = None;
        Ok(replies)
    }

    /// As [`Link::exchange`], for the reply to the last request.
    pub async fn last_reply(&mut self) -> Result<Bytes, Fault> {
        Ok(self.exchange().await?.pop().unwrap_or_default())
    }

    /// As [`Link::exchange`], where all that matters is that nothing was refused.
    pub async fn confirm(&mut self) -> Result<(), Fault> {
        let replies = self.exchange().await?;
        replies.iter().find(|reply| resp::is_error(reply)).map_or(Ok(()), |reply| Err(self.unexpected(reply)))
    }

    /// As [`Link::exchange`], parsed. An error reply is a fault.
    pub async fn values(&mut self) -> Result<Vec<Value>, Fault> {
        let replies = self.exchange().await?;
        let value = |reply: &Bytes| match self.parse(reply)? {
            Value::Error(error) => Err(self.refusal(&error)),
            value => Ok(value),
        };
        replies.iter().map(value).collect()
    }

    pub async fn call(&mut self, args: &[&[u8]]) -> Result<Value, Fault> {
        self.queue(args);
        Ok(self.values().await?.pop().unwrap_or(Value::Null))
    }

    /// Waits for the answer, since writes behind a `SELECT` that failed would land elsewhere.
    pub async fn select(&mut self, db: u32) -> Result<(), Fault> {
        if db != self.db {
            self.call(&[b"SELECT", db.to_string().as_bytes()]).await?;
            self.db = db;
        }
        Ok(())
    }

    async fn enter(&mut self, db: u32) -> Result<(), Fault> {
        let selected = self.connection.call(&["SELECT", &db.to_string()]).await;
        selected.map(drop).map_err(|error| lost(&self.shard, error))
    }

    pub async fn info(&mut self, section: &str) -> Result<Info, Fault> {
        Ok(Info::parse(&self.call(&[b"INFO", section.as_bytes()]).await?))
    }

    /// The memory that each key takes; 0 for one that is gone.
    pub async fn sizes(&mut self, keys: &[Bytes]) -> Result<Vec<u64>, Fault> {
        keys.iter().for_each(|key| self.queue(&[b"MEMORY", b"USAGE", key]));
        let size = |reply: &Bytes| match resp::number(reply) {
            None if resp::is_error(reply) => Err(reply.clone()),
            size => Ok(size.unwrap_or(0).unsigned_abs()),
        };
        let sizes: Result<_, _> = self.exchange().await?.iter().map(size).collect();
        sizes.map_err(|reply| self.unexpected(&reply))
    }

    pub async fn has_command(&mut self, name: &'static str) -> Result<bool, Fault> {
        if let Some(&known) = self.commands.get(name) {
            return Ok(known);
        }
        let description = self.call(&[b"COMMAND", b"INFO", name.as_bytes()]).await?;
        let known = description.items().first().is_some_and(|found| *found != Value::Null);
        self.commands.insert(name, known);
        Ok(known)
    }

    pub fn parse(&self, reply: &Bytes) -> Result<Value, Fault> {
        Value::parse(reply).map_err(|error| lost(&self.shard, error.into()))
    }

    /// An error reply, or a reply of the wrong shape.
    pub fn unexpected(&self, reply: &[u8]) -> Fault {
        match reply.strip_prefix(b"-") {
            Some(error) => self.refusal(String::from_utf8_lossy(error).trim_end()),
            None => Fault::Fatal(about(&self.shard, &format!("answered {}", printable(reply)))),
        }
    }

    pub fn refusal(&self, error: &str) -> Fault {
        failure(&self.shard, NodeError::refused(error))
    }
}
