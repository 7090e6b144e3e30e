//! A worker's links to the nodes. It takes requests as bytes with a [`Ticket`], and gives each ticket
//! back exactly once: with its reply, to be sent again, or in the [`Loss`] of its link.
//!
//! Shards are named by their position in the view.

mod blocked;
mod busy;
mod close;
mod confirm;
mod dial;
mod dummy_write;
mod fault;
mod isolation;
mod link;
mod marks;
mod pool;
mod process;
mod queue;
pub mod retry;
mod select;
mod shard;
mod stale;
mod timeouts;
mod transactions;
mod transfer;
mod view;
mod witness;

use std::collections::VecDeque;
use std::sync::Arc;

pub use close::Loss;
pub use dummy_write::DummyWrite;
pub use fault::Fault;
pub use isolation::LARGE_REQUEST;
pub use link::LinkKind;
pub use marks::Mark;
pub use queue::Preface;
pub use shard::MASTER;
pub use transfer::Taken;

use super::buffer::{Payload, Scratch};
use super::handle::{Arena, ClientHandle, LinkHandle, OfLink, RequestHandle, Ticket};
use super::rules::Mode;
use super::shared::Descriptors;
use super::time::Timestamp;
use crate::config::Config;
use crate::hub::{Gate, Hub, Settings, View};
use isolation::Isolation;
use link::Link;
use pool::Pool;
use shard::Shard;

const READ_SIZE: usize = 256 * 1024;

pub struct Backend {
    /// The worker's position among all, for the names of its links.
    worker: usize,
    hub: Arc<Hub>,
    view: Arc<View>,
    settings: Arc<Settings>,
    now: Timestamp,

    links: Arena<OfLink, Link>,
    /// One for each shard of the view.
    shards: Vec<Shard>,
    pool: Pool,
    isolation: Isolation,

    /// The links to flush and the shards to maintain before the worker sleeps.
    due_links: Vec<LinkHandle>,
    due_shards: Vec<usize>,
    events: VecDeque<Event>,
    scratch: Scratch,
}

/// What the backend has for the rest of the worker, apart from a reply as it is read.
pub enum Event {
    Reply(Ticket, Payload),
    /// The master was lost before a replica had the write. The error says so.
    Lost(Ticket, Payload),
    /// The request was not applied, and may be sent again.
    Retry(Ticket),
    /// The reply to a [`Preface::Question`], with its tag.
    Answer(RequestHandle, u16, Payload),
    /// A link that this client holds has opened or closed.
    Wake(ClientHandle),
    /// A request that waits for a link may get one now.
    WakeWaiting,
}

impl Backend {
    pub fn new(worker: usize, hub: &Arc<Hub>, view: Arc<View>, descriptors: Arc<Descriptors>) -> Backend {
        let mut backend = Backend {
            worker,
            hub: hub.clone(),
            view: view.clone(),
            settings: hub.settings(),
            now: Timestamp::START,
            links: Arena::new(),
            shards: Vec::new(),
            pool: Pool::new(descriptors),
            isolation: Isolation::default(),
            due_links: Vec::new(),
            due_shards: Vec::new(),
            events: VecDeque::new(),
            scratch: Scratch::new(READ_SIZE),
        };
        backend.adopt(view, hub.settings());
        backend
    }

    #[inline]
    pub fn set_time(&mut self, now: Timestamp) {
        self.now = now;
        if self.is_replicated() {
            self.wake_witness_polls();
        }
    }

    #[inline]
    pub fn has_due(&self) -> bool {
        !(self.due_links.is_empty() && self.due_shards.is_empty() && self.events.is_empty())
    }

    #[inline]
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The next link to [flush](Backend::flush).
    #[inline]
    pub fn poll_due_link(&mut self) -> Option<LinkHandle> {
        self.due_links.pop()
    }

    /// The next shard to [maintain](Backend::maintain).
    #[inline]
    pub fn poll_due_shard(&mut self) -> Option<usize> {
        self.due_shards.pop()
    }

    /// Sends keyway's own requests to a shard: those that confirm writes, and those that kill stale
    /// connections.
    pub fn maintain(&mut self, shard: usize) {
        self.shards[shard].is_due = false;
        self.confirm_writes(shard);
        self.kill_stale(shard);
    }

    /// Opens the shared link that most clients use, and the control link, before any request needs them.
    fn keep_links_open(&mut self) {
        let mode = Mode { db: self.config().backend.db, ..Mode::default() };
        for shard in 0..self.shards.len() {
            self.ready_link(shard, MASTER, LinkKind::Shared(mode));
            self.ready_link(shard, MASTER, LinkKind::Control);
            self.shard_due(shard);
        }
    }

    #[inline]
    fn config(&self) -> &Config {
        &self.settings.config
    }

    fn gate(&self, shard: usize) -> Gate {
        self.view.shards[shard].gate
    }

    /// The link, for queueing on: it will be written before the worker sleeps.
    #[inline(always)]
    fn link_due(&mut self, handle: LinkHandle) -> &mut Link {
        let link = &mut self.links[handle];
        if !link.is_due {
            link.is_due = true;
            self.due_links.push(handle);
        }
        if link.entries.is_empty() {
            link.progress = self.now;
        }
        link
    }

    /// The shard, which will be maintained before the worker sleeps.
    #[inline]
    fn shard_due(&mut self, position: usize) -> &mut Shard {
        let shard = &mut self.shards[position];
        if !shard.is_due {
            shard.is_due = true;
            self.due_shards.push(position);
        }
        shard
    }
}
