//! Client-side caching. While any of a worker's clients tracks, every master tells that worker the name of
//! each key that changes, and the worker looks up who has read it. So it does not matter which link
//! carries a read, or who writes.
//!
//! A *feed* is the link on which one master reports. Whenever a report may have been missed, the clients get
//! the null invalidation, which empties their caches.

mod caller;
mod changes;
mod delivery;
mod feed;
mod links;
mod own_writes;
mod table;

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

pub use caller::TrackingClient;
pub use own_writes::{NewValue, Success, Write, evidence};

use super::backend::Backend;
use super::client::Clients;
use super::handle::{ClientHandle, LinkHandle};
use super::rules::TrackingOptions;
use super::shared::{ClientAddress, Shared};
use super::time::Timestamp;
use crate::hub::{Hub, View};
use crate::metrics::Tally;
use delivery::Held;
use feed::Feed;
use own_writes::OwnWrites;
use table::Table;

pub struct Tracking {
    /// The worker's position among all.
    worker: usize,
    hub: Arc<Hub>,
    shared: Arc<Shared>,
    tally: Arc<Tally>,
    view: Arc<View>,
    now: Timestamp,

    /// One for each client that tracks, or is about to.
    trackers: HashMap<ClientHandle, Tracker>,
    /// Numbers their requests, from 1.
    serial: u64,
    /// The clients under `BCAST`.
    prefixes: BTreeMap<Box<[u8]>, HashSet<ClientHandle>>,
    /// Those that may have invalidations held for them.
    holding: Vec<ClientHandle>,

    table: Table,
    /// `max_tracked_keys`, and how many of those the other workers had at the last tick.
    max_keys: usize,
    others_keys: usize,
    random: fastrand::Rng,
    cleared_at: Timestamp,
    flushed_at: Option<Timestamp>,

    /// One for each shard of the view; none while nobody tracks.
    feeds: Vec<Feed>,
    /// Numbers the *rounds*. In a round every feed is probed, and once all have answered, all earlier changes
    /// have been reported.
    round: u64,
    /// The clients that wait for a round.
    waiting: Vec<ClientHandle>,
    /// Whether [`Tracking::advance`] has work.
    is_due: bool,
}

/// What is kept for one client, beside the options in its session.
#[derive(Default)]
struct Tracker {
    /// Requests up to this serial are those of earlier clients.
    since: u64,
    /// The serials of its latest requests of these kinds.
    last_read: u64,
    last_write: u64,
    /// Whether it may have cached anything since its last null invalidation.
    has_read: bool,
    redirect: Option<ClientAddress>,
    held: Held,
    own_writes: OwnWrites,
    /// The round that its first request waits for, and until when.
    awaited: Option<(u64, Timestamp)>,
}

impl Tracking {
    pub fn new(
        worker: usize,
        hub: &Arc<Hub>,
        shared: Arc<Shared>,
        tally: Arc<Tally>,
        view: Arc<View>,
    ) -> Tracking {
        Tracking {
            worker,
            hub: hub.clone(),
            shared,
            tally,
            view,
            now: Timestamp::START,
            trackers: HashMap::default(),
            serial: 0,
            prefixes: BTreeMap::new(),
            holding: Vec::new(),
            table: Table::default(),
            max_keys: hub.settings().config.clients.max_tracked_keys,
            others_keys: 0,
            random: fastrand::Rng::with_seed(worker as u64),
            cleared_at: Timestamp::START,
            flushed_at: None,
            feeds: Vec::new(),
            round: 0,
            waiting: Vec::new(),
            is_due: false,
        }
    }

    #[inline]
    pub fn set_time(&mut self, now: Timestamp) {
        self.now = now;
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.is_due
    }

    /// Probes the feeds for the clients that have begun to wait, wakes those that are done, and limits the table.
    #[inline(never)]
    pub fn advance<J>(&mut self, clients: &mut Clients<J>, backend: &mut Backend) {
        let awaited = |client: &ClientHandle| self.trackers.get(client)?.awaited;
        if self.waiting.iter().filter_map(awaited).any(|(round, _)| round > self.round) {
            self.round += 1;
            for shard in 0..self.feeds.len() {
                self.maintain(clients, backend, shard);
                self.feeds[shard].probe(backend, self.round, self.now);
            }
        }
        let mut waiting = mem::take(&mut self.waiting);
        waiting
            .extract_if(.., |client| !self.must_wait(backend, *client))
            .for_each(|client| clients.wake(client));
        self.waiting = waiting;
        self.limit_table(clients);
        self.tally.tracking.keys.set(self.table.keys() as u64);
        self.tally.tracking.items.set(self.table.items() as u64);
        self.tally.tracking.prefixes.set(self.prefixes.len() as u64);
        self.is_due = false;
    }

    fn must_wait(&self, backend: &Backend, client: ClientHandle) -> bool {
        let awaited = self.trackers.get(&client).and_then(|tracker| tracker.awaited);
        awaited.is_some_and(|(round, deadline)| self.now < deadline && !self.has_heard(backend, round))
    }

    /// Returns the links that are no longer needed.
    pub fn tick<J>(&mut self, clients: &mut Clients<J>, backend: &mut Backend) -> Vec<LinkHandle> {
        if self.feeds.is_empty() {
            return Vec::new();
        }
        let has_stopped = |client: &ClientHandle| {
            let session = clients.session(*client);
            !session.is_tracking()
                && session.transaction.is_none()
                && clients.first_request(*client).is_none()
        };
        let stopped: Vec<_> = self.trackers.keys().copied().filter(has_stopped).collect();
        stopped.into_iter().for_each(|client| self.forget(clients, client));
        self.is_due = true;
        if self.trackers.is_empty() {
            let attached = (0..self.feeds.len()).filter(|&shard| self.is_attached(backend, shard));
            let links = attached.filter_map(|shard| self.feeds[shard].link()).collect();
            (self.feeds, self.table, self.trackers) = Default::default();
            return links;
        }
        let all_keys = self.hub.metrics.traffic.sum(|tally| &tally.tracking.keys);
        self.others_keys = (all_keys - self.tally.tracking.keys.get()) as usize;
        self.tick_feeds(clients, backend);
        self.expire_own_writes(clients);
        self.release(clients, true);
        Vec::new()
    }

    /// For a session that ends or starts anew. Its keys stay in the table until they change, as in Redis.
    pub fn forget<J>(&mut self, clients: &mut Clients<J>, client: ClientHandle) {
        if self.trackers.remove(&client).is_some() {
            self.set_options(clients, client, None);
        }
    }

    fn set_options<J>(
        &mut self,
        clients: &mut Clients<J>,
        client: ClientHandle,
        new: Option<Box<TrackingOptions>>,
    ) {
        let old = mem::replace(&mut clients.session_mut(client).tracking, new).unwrap_or_default();
        for prefix in &old.prefixes {
            if self.prefixes.get_mut(prefix).is_some_and(|all| all.remove(&client) && all.is_empty()) {
                self.prefixes.remove(prefix);
            }
        }
        let session = clients.session(client);
        for prefix in session.tracking.iter().flat_map(|options| &options.prefixes) {
            self.prefixes.entry(prefix.clone()).or_default().insert(client);
        }
        let count = &self.tally.tracking.clients;
        count.set(count.get() + u64::from(session.is_tracking()) - u64::from(old.is_on));
        self.is_due = true;
    }
}
