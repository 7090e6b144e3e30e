//! Workers ask control's copier for the keys that a request needs on another shard and `DUMP` cannot carry.

use bytes::Bytes;
use tokio::sync::{Mutex, mpsc, oneshot};

use crate::topology::ShardId;

/// `DUMP` and `RESTORE` take up to 35 ms for each MiB, during which their node serves nobody. So a key that
/// takes more memory than this is copied in pieces.
pub const LARGE_KEY: u64 = 256 * 1024;

/// The copy goes into the same database, with `prefix` before its name.
pub struct CopyOrder {
    pub from: ShardId,
    pub to: ShardId,
    pub db: u32,
    pub key: Bytes,
    pub prefix: Bytes,
}

pub struct CopyFailure {
    pub reason: String,
    /// Another try would fare no better.
    pub is_final: bool,
}

type Outcome = Result<(), CopyFailure>;
type Ordered = (CopyOrder, oneshot::Sender<Outcome>);

/// Each order belongs to a request that waits for it, which bounds the queue.
pub struct Copies {
    sender: mpsc::UnboundedSender<Ordered>,
    receiver: Mutex<mpsc::UnboundedReceiver<Ordered>>,
}

/// Dropping it stops the copy.
pub struct Copying(oneshot::Receiver<Outcome>);

impl Default for Copies {
    fn default() -> Copies {
        let (sender, receiver) = mpsc::unbounded_channel();
        Copies { sender, receiver: receiver.into() }
    }
}

impl Copies {
    pub fn order(&self, order: CopyOrder) -> Copying {
        let (done, copying) = oneshot::channel();
        // The receiver lives as long as `self`.
        let _ = self.sender.send((order, done));
        Copying(copying)
    }

    pub async fn next(&self) -> Option<Ordered> {
        self.receiver.lock().await.recv().await
    }
}

impl Copying {
    /// `None` while it is under way.
    pub fn outcome(&mut self) -> Option<Outcome> {
        match self.0.try_recv() {
            Err(oneshot::error::TryRecvError::Empty) => None,
            received => Some(
                received
                    .unwrap_or(Err(CopyFailure { reason: "keyway is stopping".to_owned(), is_final: false })),
            ),
        }
    }
}
