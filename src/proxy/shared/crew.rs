//! The workers' mailboxes, and what they keep for the process as a whole.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use mio::Waker;
use parking_lot::Mutex;
use socket2::Socket;

use super::census::Census;
use super::slowlog::SlowLog;
use crate::proxy::rules::ClientQuery;
use crate::topology::ShardId;

/// `Claim` is whatever lets a worker match an answer to its question.
pub enum Letter<Claim> {
    Client {
        id: u64,
        socket: Socket,
    },
    /// A link was closed with writes unanswered. Nothing may follow them until it is killed.
    Zombie {
        shard: ShardId,
        run_id: Option<String>,
        client_id: i64,
    },
    Query {
        query: Arc<ClientQuery>,
        from: usize,
        claim: Claim,
    },
    Answer {
        claim: Claim,
        reply: Vec<u8>,
    },
    Drain,
}

struct Mailbox<Claim> {
    letters: Mutex<Vec<Letter<Claim>>>,
    /// Read once per turn, in place of the lock.
    has_mail: AtomicBool,
    waker: Arc<Waker>,
    clients: AtomicUsize,
}

pub struct Crew<Claim> {
    mailboxes: Vec<Mailbox<Claim>>,
    pub census: Census,
    pub slowlog: SlowLog,
    pub started: Instant,
}

impl<Claim> Crew<Claim> {
    pub fn new(wakers: impl IntoIterator<Item = Arc<Waker>>) -> Self {
        let mailbox =
            |waker| Mailbox { letters: Mutex::default(), has_mail: false.into(), waker, clients: 0.into() };
        Crew {
            mailboxes: wakers.into_iter().map(mailbox).collect(),
            census: Census::default(),
            slowlog: SlowLog::default(),
            started: Instant::now(),
        }
    }

    pub fn size(&self) -> usize {
        self.mailboxes.len()
    }

    pub fn send(&self, worker: usize, letter: Letter<Claim>) {
        let mailbox = &self.mailboxes[worker];
        mailbox.letters.lock().push(letter);
        if !mailbox.has_mail.swap(true, Ordering::AcqRel) {
            // A failed wake-up only delays the letter until the worker's next tick.
            let _ = mailbox.waker.wake();
        }
    }

    #[inline]
    pub fn collect(&self, worker: usize) -> Vec<Letter<Claim>> {
        let mailbox = &self.mailboxes[worker];
        if mailbox.has_mail.load(Ordering::Acquire) && mailbox.has_mail.swap(false, Ordering::AcqRel) {
            return mem::take(&mut mailbox.letters.lock());
        }
        Vec::new()
    }

    /// Hands a new client to the worker that has the fewest.
    pub fn assign(&self, id: u64, socket: Socket) {
        let load = |worker: &usize| self.mailboxes[*worker].clients.load(Ordering::Relaxed);
        let worker = (0..self.size()).min_by_key(load).unwrap_or(0);
        self.mailboxes[worker].clients.fetch_add(1, Ordering::Relaxed);
        self.send(worker, Letter::Client { id, socket });
    }

    pub fn client_left(&self, worker: usize) {
        self.mailboxes[worker].clients.fetch_sub(1, Ordering::Relaxed);
    }

    pub fn clients(&self) -> usize {
        self.mailboxes.iter().map(|mailbox| mailbox.clients.load(Ordering::Relaxed)).sum()
    }
}
