//! The state that workers share, and the messages that they send each other. An ordinary request touches none
//! of it.

mod descriptors;
mod in_flight;
mod mailbox;
mod memory;
mod subscribers;
mod tracking;
mod waiters;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;

pub use descriptors::{Descriptors, Permit};
pub use in_flight::{PollRound, Unconfirmed};
pub use mailbox::Mailbox;
pub use memory::Usage;
pub use tracking::{ClientAddress, Redirected};
pub use waiters::{Awaited, Place};

use super::handle::{ClientHandle, Ticket};
use super::rules::{ClientQuery, Quotas};
use crate::resp::Info;
use crate::topology::ShardId;
use in_flight::InFlight;
use memory::ClientMemory;
use subscribers::SubscriberCounts;
use tracking::{Directory, TableLimit};
use waiters::Waiters;

/// What one worker tells another.
pub enum Message {
    /// `max_memory` is passed, and the receiver has the largest client.
    CountMemory,
    /// Nothing may be sent to the shard's master until this connection is killed.
    Stale(ShardId, StaleConnection),
    /// Asks the receiver to read what its clients have sent so far.
    Poll(Arc<PollRound>),
    /// All workers have done so, for the receiver's round.
    Polled,
    /// The subscriptions in flight have changed.
    Wake,
    /// The receiver's blocked client with this serial is now first in line for a key.
    Signal(u64),
    Invalidation(Box<Redirected>),
    /// The receiver's client redirects its invalidations to this id, which cannot get them.
    RedirectBroken(ClientAddress, u64),
    /// Requests are queued for this monitor.
    Monitor(ClientHandle),
    /// The receiver's part of `CLIENT LIST`, `KILL` or `UNBLOCK`. It sends an `Answer` to the worker `from`.
    Query {
        query: Arc<ClientQuery>,
        from: usize,
        ticket: Ticket,
    },
    Answer {
        ticket: Ticket,
        reply: Vec<u8>,
    },
}

/// A master's end of a link that was closed with writes unanswered. The master may still run them,
/// so nothing may follow them until the connection is killed.
#[derive(Clone)]
pub struct StaleConnection {
    pub run_id: Option<String>,
    pub client_id: i64,
}

pub struct Shared {
    mailboxes: Vec<Mailbox<Message>>,
    /// For each worker, its clients, those on their way to it included.
    clients: Vec<AtomicUsize>,
    pub descriptors: Arc<Descriptors>,
    pub memory: ClientMemory,
    pub subscribers: SubscriberCounts,
    pub in_flight: InFlight,
    pub waiters: Waiters,
    pub directory: Directory,
    pub tracking_limit: TableLimit,
    pub quotas: Quotas,
    /// The masters' `INFO` at the last `CONFIG RESETSTAT`.
    pub nodes_at_reset: Mutex<Vec<Info>>,
    /// The time since 1970, for the few replies that show it.
    pub wall_clock: fn() -> Duration,
}

impl Shared {
    /// `wakers` has one entry for each worker.
    pub fn new(wakers: &[Waker], wall_clock: fn() -> Duration) -> Shared {
        Shared {
            mailboxes: wakers.iter().cloned().map(Mailbox::new).collect(),
            clients: wakers.iter().map(|_| AtomicUsize::new(0)).collect(),
            descriptors: Descriptors::unlimited(),
            memory: ClientMemory::new(wakers.len()),
            subscribers: SubscriberCounts::default(),
            in_flight: InFlight::new(wakers.len()),
            waiters: Waiters::default(),
            directory: Directory::default(),
            tracking_limit: TableLimit::default(),
            quotas: Quotas::default(),
            nodes_at_reset: Mutex::default(),
            wall_clock,
        }
    }

    pub fn workers(&self) -> usize {
        self.mailboxes.len()
    }

    #[inline]
    pub fn mailbox(&self, worker: usize) -> &Mailbox<Message> {
        &self.mailboxes[worker]
    }

    /// Counts a new client toward the worker that has the fewest, and returns that worker.
    pub fn assign_client(&self) -> usize {
        let load = |worker: &usize| self.clients[*worker].load(Ordering::Relaxed);
        let worker = (0..self.workers()).min_by_key(load).unwrap_or(0);
        self.clients[worker].fetch_add(1, Ordering::Relaxed);
        worker
    }

    pub fn client_left(&self, worker: usize) {
        self.clients[worker].fetch_sub(1, Ordering::Relaxed);
    }

    pub fn has_clients(&self, worker: usize) -> bool {
        self.clients[worker].load(Ordering::Relaxed) > 0
    }

    pub fn clients(&self) -> usize {
        self.clients.iter().map(|count| count.load(Ordering::Relaxed)).sum()
    }
}
