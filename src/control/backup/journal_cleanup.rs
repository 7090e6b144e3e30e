//! Keeps the journal out of a backup's files.
//!
//! A proxy deletes the records of a finished request only after it has unlocked the keys, so the hold can
//! catch some. They would do no harm, but a plain Redis that loads the file would show them as a key.

use bytes::Bytes;

use crate::control::copy::fault::Fault;
use crate::control::copy::link::Link;
use crate::control::copy::masters::Masters;
use crate::journal::JOURNAL_KEY;
use crate::resp::Value;
use crate::topology::ShardId;

/// The records in one master's journal.
pub struct JournalCleanup {
    master: Link,
    fields: Vec<Bytes>,
}

impl JournalCleanup {
    pub async fn open(masters: &Masters, id: ShardId) -> Result<JournalCleanup, Fault> {
        let (mut master, db) = (masters.link(id).await?, masters.hub.settings().config.backend.db);
        master.select(db).await?;
        Ok(JournalCleanup { master, fields: Vec::new() })
    }

    /// Call while no request crosses shards on any proxy, so that all records are of finished ones.
    pub async fn find(&mut self) -> Result<(), Fault> {
        self.master.queue(&[b"HKEYS", JOURNAL_KEY.as_bytes()]);
        let reply = self.master.last_reply().await?;
        self.fields =
            self.master.parse(&reply)?.items().iter().filter_map(Value::as_bytes).cloned().collect();
        Ok(())
    }

    /// Deletes by name, since a `DEL` that arrived late would take the records of later requests.
    pub async fn remove(&mut self) -> Result<(), Fault> {
        if self.fields.is_empty() {
            return Ok(());
        }
        let fields = self.fields.iter().map(|field| &field[..]);
        self.master.queue(&Vec::from_iter([b"HDEL", JOURNAL_KEY.as_bytes()].into_iter().chain(fields)));
        // A node that refuses writes, as one that cannot save does, must still be backed up.
        self.master.exchange().await.map(drop)
    }
}
