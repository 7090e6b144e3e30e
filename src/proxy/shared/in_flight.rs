//! The subscriptions that some worker has received and a master has yet to confirm. Later requests for
//! that master wait for them, on every worker.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use crate::topology::ShardId;

/// For each shard that has any, the serial of the oldest unconfirmed subscription.
pub type Unconfirmed = Vec<(ShardId, u64)>;

/// One worker's request that every worker read its clients' sockets, which may hold subscriptions.
pub struct PollRound {
    pub from: usize,
    pub workers_left: AtomicUsize,
}

pub struct InFlight {
    /// Numbers the requests to subscribe or unsubscribe, over all workers.
    serial: AtomicU64,
    /// Rises with each change to `lists`, so that a worker takes the lock only when there is news.
    version: AtomicU64,
    /// One for each worker.
    lists: Mutex<Vec<Unconfirmed>>,
    /// For each worker, whether it must be woken at the next version.
    is_waiting: Vec<AtomicBool>,
}

impl InFlight {
    pub fn new(workers: usize) -> InFlight {
        InFlight {
            serial: AtomicU64::new(0),
            version: AtomicU64::new(0),
            lists: Mutex::new(vec![Vec::new(); workers]),
            is_waiting: (0..workers).map(|_| AtomicBool::new(false)).collect(),
        }
    }

    pub fn serial(&self) -> u64 {
        self.serial.load(SeqCst)
    }

    pub fn next_serial(&self) -> u64 {
        self.serial.fetch_add(1, SeqCst) + 1
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    /// The lists of all workers.
    pub fn read(&self) -> Unconfirmed {
        self.lists.lock().concat()
    }

    /// Replaces one worker's list, and calls `wake` with each worker that waits for news.
    pub fn write(&self, worker: usize, list: &Unconfirmed, wake: impl FnMut(usize)) {
        self.lists.lock()[worker].clone_from(list);
        self.version.fetch_add(1, SeqCst);
        (0..self.is_waiting.len()).filter(|&other| self.is_waiting[other].swap(false, SeqCst)).for_each(wake);
    }

    /// Asks to be woken. The worker must look at the version once more before it sleeps.
    pub fn wait(&self, worker: usize) {
        self.is_waiting[worker].store(true, SeqCst);
    }
}
