//! The record in force, for the parts that only read it.

use std::sync::Arc;

use tokio::sync::watch;

use crate::store::Record;

/// Clones share one record.
#[derive(Clone)]
pub struct Records(watch::Sender<Arc<Record>>);

impl Records {
    pub fn new(record: Record) -> Records {
        Records(watch::Sender::new(Arc::new(record)))
    }

    pub fn latest(&self) -> Arc<Record> {
        self.0.borrow().clone()
    }

    /// Wakes for each new record, whichever proxy committed it.
    pub fn subscribe(&self) -> watch::Receiver<Arc<Record>> {
        self.0.subscribe()
    }

    pub(super) fn replace(&self, record: Record) {
        self.0.send_replace(Arc::new(record));
    }
}
