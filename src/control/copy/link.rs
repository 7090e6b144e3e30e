//! Pipelined links to the shards' masters, whose errors name the shard and say whether to retry.
//!
//! Replies stay encoded, so that values pass from one node to another without being parsed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::fault::{Fault, printable};
use crate::control::context::Context;
use crate::net::{Connection, NodeError};
use crate::resp::{self, Info, Protocol, Value, write};
use crate::topology::{Shard, ShardId, Topology};

/// In the names of links that write. Every attempt first kills those of earlier ones.
pub const WRITING: &str = "migrate";
/// In the names of links that only read.
pub const READING: &str = "survey";

/// A node's `timeout` may have closed a link that was idle for longer, so it is opened anew.
const MAX_IDLE: Duration = Duration::from_secs(4);

/// The masters as they were at one moment. A link to any other process is refused.
#[derive(Clone)]
pub struct Masters {
    pub context: Arc<Context>,
    pub topology: Arc<Topology>,
    purpose: &'static str,
}

impl Masters {
    /// For links that only read.
    pub fn new(context: &Arc<Context>, topology: Topology) -> Masters {
        Masters { context: context.clone(), topology: Arc::new(topology), purpose: READING }
    }

    pub fn writing(&self) -> Masters {
        Masters { purpose: WRITING, ..self.clone() }
    }

    pub fn shard(&self, id: ShardId) -> Result<&Shard, Fault> {
        self.topology.shard(id).ok_or_else(|| Fault::Transient("the list of shards has changed".to_owned()))
    }

    pub async fn link(&self, id: ShardId) -> Result<Link, Fault> {
        let shard = self.shard(id)?.clone();
        Ok(Link {
            connection: self.connect(&shard, Protocol::Resp2).await?,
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

    pub async fn connect(&self, shard: &Shard, protocol: Protocol) -> Result<Connection, Fault> {
        let opening = self.context.connect(&shard.master, self.purpose, protocol);
        let (mut connection, greeting) = opening.await.map_err(|error| lost(shard, error))?;
        if shard.master_run_id.as_deref().is_some_and(|expected| greeting.run_id() != Some(expected)) {
            return Err(Fault::Transient(about(shard, "has restarted")));
        }
        if greeting.info.get("role") == Some("slave") {
            return Err(Fault::Transient(about(shard, "is not a master")));
        }
        connection.set_timeout(self.context.hub.settings().config.backend.timeout);
        Ok(connection)
    }
}

/// After an error, or a future that was dropped, a link must not be used again.
pub struct Link {
    masters: Masters,
    shard: Shard,
    connection: Connection,
    db: u32,
    queued: Vec<u8>,
    unsent: usize,
    unanswered: usize,
    last_sent: Instant,
    /// Whether the node knows the commands that were asked about.
    commands: HashMap<&'static str, bool>,
}

impl Link {
    pub fn shard(&self) -> &Shard {
        &self.shard
    }

    pub fn db(&self) -> u32 {
        self.db
    }

    pub fn queue(&mut self, args: &[&[u8]]) {
        self.queue_encoded(args, &[]);
    }

    /// Queues `args` followed by bulk strings that are already `encoded`.
    pub fn queue_encoded(&mut self, args: &[&[u8]], encoded: &[&[u8]]) {
        write::array(&mut self.queued, args.len() + encoded.len());
        args.iter().for_each(|arg| write::bulk(&mut self.queued, arg));
        encoded.iter().for_each(|bulk| self.queued.extend_from_slice(bulk));
        self.unsent += 1;
    }

    /// Queues `command` with all of `keys`, if there are any.
    pub fn queue_keys(&mut self, command: &str, keys: &[Bytes]) {
        if !keys.is_empty() {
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
        self.connection.flush().await.map_err(|error| lost(&self.shard, error))
    }

    /// Sends what is queued, and returns every reply that is owed, error replies included.
    pub async fn exchange(&mut self) -> Result<Vec<Bytes>, Fault> {
        self.send().await?;
        let mut replies = Vec::with_capacity(self.unanswered);
        while self.unanswered > 0 {
            replies.push(self.connection.encoded_reply().await.map_err(|error| lost(&self.shard, error))?);
            self.unanswered -= 1;
        }
        Ok(replies)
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

pub fn about(shard: &Shard, what: &str) -> String {
    format!("shard {:?}: {} {what}", shard.name, shard.master)
}

fn lost(shard: &Shard, error: NodeError) -> Fault {
    Fault::Transient(format!("shard {:?}: {}: {error}", shard.name, shard.master))
}

/// Sorts the error of a request by whether time can mend it.
pub fn failure(shard: &Shard, error: NodeError) -> Fault {
    let NodeError::Refused(reply) = &error else { return lost(shard, error) };
    match reply.split(' ').next() {
        Some("OOM") => {
            Fault::Fatal(about(shard, "has no room left; raise its maxmemory, or move less to it"))
        }
        Some("ERR" | "NOPERM") => Fault::Fatal(lost(shard, error).to_string()),
        _ => lost(shard, error),
    }
}

pub fn is_unknown_command(reply: &[u8]) -> bool {
    reply.starts_with(b"-ERR unknown command")
}
