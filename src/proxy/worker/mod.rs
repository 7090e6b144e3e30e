//! The core of one worker thread. It passes requests and replies between the parts, and keeps no
//! state of theirs.
//!
//! It makes no system call and reads no clock. The event loop drives it in *passes*: [`Worker::begin_pass`]
//! with the time, [`Worker::handle_ready`] for each socket that is ready, and [`Worker::end_pass`], which
//! writes. The first two may be repeated before the third.

mod connections;
mod failures;
mod links;
mod programs;
mod queries;
mod redirections;
mod requests;
mod subscriptions;
mod timers;
mod tracking;
mod views;

use std::sync::Arc;

use super::backend::Backend;
use super::client::Clients;
use super::commands::{Context, Job, Spares, WorkerParts};
use super::cross_shard::Programs;
use super::handle::{ClientHandle, RequestHandle};
use super::network::{Network, Peer};
use super::pubsub::PubSub;
use super::routing::Routing;
use super::shared::{Message, Shared};
use super::time::Timestamp;
use super::tracking::Tracking;
use crate::hub::{Hub, Serial, View};
use crate::metrics::Tally;
use redirections::Redirections;
use timers::Timers;

pub struct Worker {
    /// Its position among the workers.
    number: usize,
    hub: Arc<Hub>,
    shared: Arc<Shared>,
    tally: Arc<Tally>,
    now: Timestamp,

    clients: Clients<Job>,
    routing: Routing,
    backend: Backend,
    pubsub: PubSub,
    programs: Programs,
    tracking: Tracking,
    spares: Spares,

    /// Identifies the view and the settings that this worker uses.
    serial: Serial,
    /// Whether control still waits to hear that this worker has [settled](Hub::settled) on `serial`.
    is_settling: bool,
    timers: Timers,
    redirections: Redirections,
    /// The sockets that had more to read than one pass allows. The next pass reads on.
    unread: Vec<Peer>,
    /// What the previous pass left in `unread`.
    carried_over: Vec<Peer>,
}

impl Worker {
    /// `number` is what [`Hub::register_worker`] returned.
    pub fn new(number: usize, hub: &Arc<Hub>, shared: Arc<Shared>, view: Arc<View>) -> Worker {
        let tally = hub.metrics.traffic.tally();
        let mut clients = Clients::new(number, hub, shared.clone(), tally.clone());
        clients.label_metrics(&view);
        Worker {
            number,
            hub: hub.clone(),
            now: Timestamp::START,
            clients,
            routing: Routing::new(hub, view.clone()),
            backend: Backend::new(number, hub, view.clone(), shared.descriptors.clone()),
            tracking: Tracking::new(number, hub, shared.clone(), tally.clone(), view.clone()),
            programs: Programs::new(number, hub, shared.clone(), view.clone()),
            pubsub: PubSub::new(number, shared.clone(), view, &hub.settings().config),
            spares: Spares::default(),
            shared,
            tally,
            serial: Serial::default(),
            is_settling: false,
            timers: Timers::default(),
            redirections: Redirections::default(),
            unread: Vec::new(),
            carried_over: Vec::new(),
        }
    }

    /// Starts a pass: sets the time, and takes new views from control and messages from other workers.
    #[inline]
    pub fn begin_pass(&mut self, network: &mut impl Network, now: Timestamp) {
        self.now = now;
        self.clients.set_time(now);
        self.routing.set_time(now);
        self.backend.set_time(now);
        self.pubsub.set_time(now);
        self.programs.set_time(now);
        self.tracking.set_time(now);
        if self.hub.serial() != self.serial {
            self.adopt(network);
        }
        if let Some(messages) = self.shared.mailbox(self.number).receive() {
            messages.into_iter().for_each(|message| self.take_message(message));
        }
        if self.pubsub.barrier.has_news() {
            self.follow_barrier();
        }
        self.carried_over.append(&mut self.unread);
    }

    #[inline]
    pub fn clients(&self) -> usize {
        self.tally.clients.get() as usize
    }

    /// Whether some client is likely to send a request soon.
    #[inline]
    pub fn expects_requests(&mut self) -> bool {
        self.clients.count_expected() > 0
    }

    /// The peer's socket may have become readable or writable.
    #[inline]
    pub fn handle_ready(&mut self, network: &mut impl Network, peer: Peer) {
        match peer {
            Peer::Client(client) => self.read_client(network, client),
            Peer::Link(link) => self.read_link(network, link),
            Peer::Interpreter(interpreter) => self.programs.read_interpreter(network, interpreter),
        }
    }

    /// Writes to the clients that have all their replies, for an event loop that goes on reading before it
    /// ends the pass.
    pub fn write_whole_replies(&mut self, network: &mut impl Network) {
        for _ in 0..self.clients.count_due() {
            if let Some(client) = self.clients.poll_due_if_answered() {
                self.flush_client(network, client);
            }
        }
    }

    /// Writes what the pass has queued. Nodes come first, since they have work to do.
    #[inline]
    pub fn end_pass(&mut self, network: &mut impl Network) {
        while let Some(peer) = self.carried_over.pop() {
            self.handle_ready(network, peer);
        }
        self.run_timers(network);
        self.tracking.release(&mut self.clients, false);
        self.clients.limit_memory();
        if self.programs.is_draining() {
            self.advance_programs(network);
        }
        while self.backend.has_due()
            || self.clients.has_due()
            || self.subscriptions_are_due()
            || self.programs.is_due()
            || self.tracking.is_due()
        {
            self.take_events();
            if self.programs.is_due() || self.programs.is_draining() {
                self.advance_programs(network);
            }
            while let Some(shard) = self.backend.poll_due_shard() {
                self.pubsub.maintain(&mut self.backend, shard);
                self.tracking.maintain(&mut self.clients, &mut self.backend, shard);
                self.backend.maintain(shard);
            }
            if self.tracking.is_due() {
                self.tracking.advance(&mut self.clients, &mut self.backend);
            }
            if self.subscriptions_are_due() {
                self.advance_subscriptions(network);
            }
            while let Some(link) = self.backend.poll_due_link() {
                self.flush_link(network, link);
            }
            self.tracking.release(&mut self.clients, false);
            while let Some(client) = self.clients.poll_due() {
                self.flush_client(network, client);
            }
        }
        self.pubsub.barrier.end_pass(self.now);
        if self.is_settling && self.backend.has_settled() && self.pubsub.has_settled(&self.backend) {
            self.is_settling = false;
            self.hub.settle(self.number, self.serial);
        }
    }

    fn take_message(&mut self, message: Message) {
        match message {
            Message::CountMemory => self.clients.count_memory(),
            Message::Stale(shard, connection) => self.backend.note_stale(shard, connection),
            Message::Poll(round) => self.pubsub.barrier.join_round(round),
            Message::Polled => self.end_round(),
            Message::Wake => {}
            Message::Signal(waiter) => self.programs.signal(waiter),
            Message::Invalidation(redirected) => {
                self.tracking.take_redirected(&mut self.clients, &redirected)
            }
            Message::RedirectBroken(client, target) => {
                Tracking::take_broken_redirect(&mut self.clients, client, target)
            }
            Message::Monitor(client) => self.clients.feed_monitor(client),
            Message::Query { query, from, ticket } => {
                let reply = self.answer_query(&query);
                self.shared.mailbox(from).send(Message::Answer { ticket, reply });
            }
            Message::Answer { ticket, reply } => self.answer_with(ticket, &reply),
        }
    }

    #[inline(always)]
    fn context(&mut self, client: ClientHandle, request: RequestHandle) -> Context<'_> {
        let is_shutdown_imminent = self.timers.is_shutdown_imminent();
        let Worker {
            number,
            hub,
            shared,
            clients,
            routing,
            backend,
            pubsub,
            programs,
            tracking,
            spares,
            now,
            ..
        } = self;
        let parts = WorkerParts {
            worker: *number,
            hub,
            shared,
            clients,
            routing,
            backend,
            pubsub,
            programs,
            tracking,
            spares,
        };
        Context::new(parts, client, request, *now, is_shutdown_imminent)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.hub.deregister_worker(self.number);
    }
}
