//! Learns which keys change on a source, by `CLIENT TRACKING ON BCAST`.
//!
//! The link is read by a task of its own, since a node keeps what is not read in its own memory.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashSet;
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::fault::{Fault, quote};
use super::masters::{Masters, about, failure};
use super::selection::Selection;
use crate::net::{Connection, NodeError};
use crate::resp::{Protocol, Value};
use crate::topology::Shard;

/// The names of changed keys may take this much. A source that fills it changes keys too fast for a copy.
pub(super) const MAX_BYTES: usize = 64 << 20;
/// What a name costs beyond its bytes.
pub(super) const OVERHEAD: usize = 64;
/// Keeps a node's `timeout` from closing the link.
const KEEP_ALIVE: Duration = Duration::from_secs(1);

type Names = HashSet<Bytes>;

pub struct ChangeFeed {
    requests: mpsc::Sender<oneshot::Sender<Names>>,
    task: AbortOnDropHandle<Fault>,
}

impl ChangeFeed {
    pub async fn start(
        masters: &Masters,
        source: &Shard,
        selection: Arc<dyn Selection>,
    ) -> Result<ChangeFeed, Fault> {
        let mut connection = masters.connect(source, Protocol::Resp3).await?;
        connection.call(&["CLIENT", "TRACKING", "ON", "BCAST"]).await.map_err(|e| failure(source, e))?;
        let listener =
            Listener { connection, source: source.clone(), selection, names: Names::default(), bytes: 0 };
        let (requests, inbox) = mpsc::channel(1);
        Ok(ChangeFeed { requests, task: AbortOnDropHandle::new(tokio::spawn(listener.run(inbox))) })
    }

    /// The names, in whichever database, of the leaving keys that changed since the last call.
    /// It has every write that the source answered before this call.
    pub async fn take(&mut self) -> Result<Names, Fault> {
        let (answer, answered) = oneshot::channel();
        if self.requests.send(answer).await.is_ok()
            && let Ok(names) = answered.await
        {
            return Ok(names);
        }
        Err((&mut self.task).await.unwrap_or_else(|error| Fault::Transient(error.to_string())))
    }
}

pub(super) fn too_many_changes(source: &Shard, example: Option<&Bytes>) -> Fault {
    let what = format!(
        "changes keys such as {} faster than they can be copied, and their names take over {} MiB; \
         slow their writers, or move fewer slots at a time",
        quote(example.map_or(&[], |name| name)),
        MAX_BYTES >> 20,
    );
    Fault::Fatal(about(source, &what))
}

struct Listener {
    connection: Connection,
    source: Shard,
    selection: Arc<dyn Selection>,
    names: Names,
    bytes: usize,
}

impl Listener {
    async fn run(mut self, mut inbox: mpsc::Receiver<oneshot::Sender<Names>>) -> Fault {
        let mut keep_alive = tokio::time::interval(KEEP_ALIVE);
        loop {
            let result = tokio::select! {
                message = self.connection.listen() => self.handle(message).map(drop),
                Some(answer) = inbox.recv() => self.barrier().await.map(|names| drop(answer.send(names))),
                _ = keep_alive.tick() => self.ping().await,
            };
            if let Err(fault) = result {
                return fault;
            }
        }
    }

    /// A node sends invalidations at the end of an iteration of its event loop, so the first `PING` can
    /// overtake them. The second is read in a later iteration.
    async fn barrier(&mut self) -> Result<Names, Fault> {
        self.ping().await?;
        self.ping().await?;
        self.bytes = 0;
        Ok(std::mem::take(&mut self.names))
    }

    async fn ping(&mut self) -> Result<(), Fault> {
        self.connection.queue(&["PING"]);
        self.connection.flush().await.map_err(|error| failure(&self.source, error))?;
        loop {
            let message = self.connection.reply().await;
            if self.handle(message)? {
                return Ok(());
            }
        }
    }

    /// Returns whether `message` is a reply, and not a push.
    fn handle(&mut self, message: Result<Value, NodeError>) -> Result<bool, Fault> {
        let push = match message.map_err(|error| failure(&self.source, error))? {
            Value::Push(push) => push,
            // A node that cannot save refuses `PING` too, but its keys can still be read.
            Value::Error(error) if error.starts_with("MISCONF") => return Ok(true),
            Value::Error(error) => return Err(failure(&self.source, NodeError::refused(&error))),
            _ => return Ok(true),
        };
        let Some(Value::Array(names)) = push.get(1) else {
            return Err(Fault::Transient(about(&self.source, "was flushed")));
        };
        for name in names.iter().filter_map(Value::as_bytes) {
            if !self.names.contains(name) && self.selection.includes_name(self.source.id, name) {
                // A slice would keep the whole read buffer alive.
                self.names.insert(Bytes::copy_from_slice(name));
                self.bytes += name.len() + OVERHEAD;
            }
        }
        if self.bytes > MAX_BYTES {
            return Err(too_many_changes(&self.source, self.names.iter().next()));
        }
        Ok(false)
    }
}
