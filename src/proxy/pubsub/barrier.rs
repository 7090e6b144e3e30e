//! Keeps requests from overtaking subscriptions. One Redis takes what its clients send in the order
//! in which it comes, and clients such as Celery rely on that: they never wait for a confirmation.
//!
//! A request can overtake in two places. A subscription travels on a link of its own, so a request waits
//! until its shard has confirmed those that were received before it. And a subscription may lie unread
//! while its worker is busy, so a request that publishes first waits until every worker has polled.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::HashMap;

use crate::proxy::handle::ClientHandle;
use crate::proxy::rules::Wait;
use crate::proxy::shared::{Message, PollRound, Shared, Unconfirmed};
use crate::proxy::time::Timestamp;
use crate::topology::ShardId;

pub struct Barrier {
    worker: usize,
    shared: Arc<Shared>,
    /// What this worker last told the others.
    announced: Unconfirmed,
    /// A copy of all workers' lists, and its version.
    unconfirmed: (Unconfirmed, u64),
    /// The version at which the waiting clients were last woken.
    woken_at: u64,

    waiters: HashMap<ClientHandle, Waiter>,
    awaiting_shards: Vec<ClientHandle>,
    awaiting_poll: Vec<ClientHandle>,
    /// When this worker's round began, while it has one under way.
    round: Option<Timestamp>,
    /// The rounds that were announced during this pass. Only a poll that starts later counts for them, so
    /// they move to `polled` and are acknowledged at the end of the next pass.
    heard: Vec<Arc<PollRound>>,
    polled: Vec<Arc<PollRound>>,
}

#[derive(Default)]
struct Waiter {
    /// Its requests that had arrived by this time wait for the subscriptions up to this serial. Later
    /// subscriptions do not count, or a steady stream of them would hold the client for ever.
    cutoff: Option<(Timestamp, u64)>,
    /// Every worker has polled since this time.
    polled_since: Option<Timestamp>,
    /// Whether it is in `Barrier::awaiting_shards` and in `Barrier::awaiting_poll`.
    is_awaiting_shards: bool,
    is_awaiting_poll: bool,
}

impl Barrier {
    pub fn new(worker: usize, shared: Arc<Shared>) -> Barrier {
        Barrier {
            worker,
            shared,
            announced: Vec::new(),
            unconfirmed: (Vec::new(), 0),
            woken_at: 0,
            waiters: HashMap::default(),
            awaiting_shards: Vec::new(),
            awaiting_poll: Vec::new(),
            round: None,
            heard: Vec::new(),
            polled: Vec::new(),
        }
    }

    pub(super) fn announce(&mut self, list: Unconfirmed) {
        if list != self.announced {
            self.shared.in_flight.write(self.worker, &list, |worker| {
                if worker != self.worker {
                    self.shared.mailbox(worker).send(Message::Wake);
                }
            });
            self.announced = list;
        }
    }

    pub(super) fn forget(&mut self, client: ClientHandle) {
        self.waiters.remove(&client);
    }

    /// Whether any worker has a subscription in flight.
    pub fn is_raised(&mut self) -> bool {
        let version = self.shared.in_flight.version();
        if version != self.unconfirmed.1 {
            self.unconfirmed = (self.shared.in_flight.read(), version);
        }
        !self.unconfirmed.0.is_empty()
    }

    /// Lets a request pass once `shard` has confirmed the subscriptions that came before it.
    pub fn pass_shard(
        &mut self,
        client: ClientHandle,
        arrived: Timestamp,
        now: Timestamp,
        shard: ShardId,
    ) -> Result<(), Wait> {
        if !self.is_raised() {
            return Ok(());
        }
        let serials = self.unconfirmed.0.iter().filter(|(id, _)| *id == shard).map(|(_, serial)| *serial);
        let Some(oldest) = serials.min() else { return Ok(()) };
        let waiter = self.waiters.entry(client).or_default();
        let kept = waiter.cutoff.filter(|(time, _)| arrived <= *time);
        let (_, serial) = *waiter.cutoff.insert(kept.unwrap_or((now, self.shared.in_flight.serial())));
        if oldest > serial {
            return Ok(());
        }
        if !mem::replace(&mut waiter.is_awaiting_shards, true) {
            self.awaiting_shards.push(client);
        }
        self.shared.in_flight.wait(self.worker);
        Err(Wait::Turn)
    }

    /// Whether some list has changed since [`Barrier::take_news`].
    #[inline]
    pub fn has_news(&self) -> bool {
        self.shared.in_flight.version() != self.woken_at
    }

    /// Returns the clients that should try again.
    pub fn take_news(&mut self) -> Vec<ClientHandle> {
        self.woken_at = self.shared.in_flight.version();
        for client in &self.awaiting_shards {
            self.waiters.entry(*client).and_modify(|waiter| waiter.is_awaiting_shards = false);
        }
        mem::take(&mut self.awaiting_shards)
    }

    /// Lets a request pass once every worker has read what its clients had sent when the request arrived.
    pub fn pass_poll(&mut self, client: ClientHandle, arrived: Timestamp) -> Result<(), Wait> {
        if self.others().next().is_none() {
            return Ok(());
        }
        let waiter = self.waiters.entry(client).or_default();
        if waiter.polled_since >= Some(arrived) {
            return Ok(());
        }
        if !mem::replace(&mut waiter.is_awaiting_poll, true) {
            self.awaiting_poll.push(client);
        }
        Err(Wait::Turn)
    }

    /// The other workers that have clients.
    fn others(&self) -> impl Iterator<Item = usize> {
        (0..self.shared.workers()).filter(|&other| other != self.worker && self.shared.has_clients(other))
    }

    pub fn join_round(&mut self, round: Arc<PollRound>) {
        self.heard.push(round);
    }

    /// Takes the news that this worker's round is over, and returns the clients that should try again.
    pub fn end_round(&mut self) -> Vec<ClientHandle> {
        let (began, serial) = (self.round.take(), self.shared.in_flight.serial());
        for client in &self.awaiting_poll {
            if let Some(waiter) = self.waiters.get_mut(client).filter(|waiter| waiter.is_awaiting_poll) {
                (waiter.polled_since, waiter.is_awaiting_poll) = (began, false);
                waiter.cutoff = began.map(|began| (began, serial));
            }
        }
        mem::take(&mut self.awaiting_poll)
    }

    /// Whether a round waits for this worker's next poll, which therefore must not sleep.
    #[inline]
    pub fn owes_poll(&self) -> bool {
        !self.polled.is_empty()
    }

    #[inline]
    pub fn end_pass(&mut self, now: Timestamp) {
        if !(self.polled.is_empty() && self.heard.is_empty() && self.awaiting_poll.is_empty()) {
            self.advance_rounds(now);
        }
    }

    #[inline(never)]
    fn advance_rounds(&mut self, now: Timestamp) {
        for round in self.polled.drain(..) {
            if round.workers_left.fetch_sub(1, Ordering::AcqRel) == 1 {
                self.shared.mailbox(round.from).send(Message::Polled);
            }
        }
        mem::swap(&mut self.polled, &mut self.heard);
        // One round serves all the requests that have arrived by now.
        if self.round.is_none() && !self.awaiting_poll.is_empty() {
            self.round = Some(now);
            let others: Vec<_> = self.others().collect();
            let workers_left = AtomicUsize::new(others.len() + 1);
            let round = Arc::new(PollRound { from: self.worker, workers_left });
            others.iter().for_each(|&other| self.shared.mailbox(other).send(Message::Poll(round.clone())));
            self.polled.push(round);
        }
    }
}
