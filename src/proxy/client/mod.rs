//! A worker's clients: their connections, their sessions, and their requests in the order of the replies.
//!
//! `J` is the *job*: the state that a command keeps with a request between replies. This part only stores it.

mod budget;
mod closing;
mod connection;
mod describe;
mod expected;
mod memory;
mod monitor;
mod order;
mod replies;
mod request;
mod session;
mod throttle;
mod timeouts;
mod timing;
mod transaction;
mod transfer;
mod writes;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;

pub use closing::Closing;
pub use describe::Origin;
pub use request::Request;
pub use session::{DeferredExec, Replies, Session};
pub use transaction::{Piece, Queued, Transaction};
pub use transfer::Scanned;

use super::buffer::Scratch;
use super::handle::{Arena, ClientHandle, OfClient, RequestHandle};
use super::network::Network;
use super::refusals::Refusals;
use super::rules::Accounts;
use super::shared::{ClientAddress, Shared};
use super::time::Timestamp;
use crate::hub::{Hub, Settings};
use crate::metrics::Tally;
use crate::resp::RequestScanner;
use budget::Budget;
use connection::{Client, Phase};
use expected::Expected;
use memory::Memory;
use request::Requests;
use timing::Timing;

/// One read of a client brings at most a few thousand requests.
const READ_SIZE: usize = 64 * 1024;

pub struct Clients<J> {
    /// The worker's position among all.
    worker: usize,
    clients: Arena<OfClient, Client>,
    requests: Requests<J>,
    now: Timestamp,

    settings: Arc<Settings>,
    accounts: Accounts,
    budget: Budget,
    memory: Memory,
    timing: Timing,
    expected: Expected,
    hub: Arc<Hub>,
    shared: Arc<Shared>,
    tally: Arc<Tally>,
    refusals: Refusals,

    /// The clients that are *due*: they must be flushed before the worker sleeps.
    due: VecDeque<ClientHandle>,
    /// The clients whose next request is attempted again at the next tick, or when a link opens or a lock is
    /// released.
    waiting: Vec<ClientHandle>,
    /// The clients held back by their user's rate limit: until when, and the index of each one's handle.
    throttled: BinaryHeap<Reverse<(Timestamp, usize)>>,
    /// Those in [`connection::Phase::Lingering`], with their ids and since when, oldest first.
    lingering: VecDeque<(ClientHandle, u64, Timestamp)>,

    // Buffers that are used again, so that a request allocates nothing and an idle client holds nothing.
    scratch: Scratch,
    spare_scanner: Option<Box<RequestScanner>>,
    spare_outputs: Vec<Vec<u8>>,
}

impl<J> Clients<J> {
    pub fn new(worker: usize, hub: &Arc<Hub>, shared: Arc<Shared>, tally: Arc<Tally>) -> Self {
        let settings = hub.settings();
        Clients {
            worker,
            budget: Budget::new(settings.config.clients.max_output),
            memory: Memory::new(settings.config.clients.max_memory, shared.workers()),
            clients: Arena::new(),
            requests: Requests::new(),
            now: Timestamp::START,
            accounts: accounts(hub, &shared, &settings),
            settings,
            timing: Timing::new(),
            expected: Expected::default(),
            hub: hub.clone(),
            shared,
            tally,
            refusals: Refusals::new(hub.clone()),
            due: VecDeque::new(),
            waiting: Vec::new(),
            throttled: BinaryHeap::new(),
            lingering: VecDeque::new(),
            scratch: Scratch::new(READ_SIZE),
            spare_scanner: None,
            spare_outputs: Vec::new(),
        }
    }

    #[inline]
    pub fn set_time(&mut self, now: Timestamp) {
        self.now = now;
    }

    /// Puts new settings in force, and disconnects the clients whose user is gone.
    pub fn adopt(&mut self, hub: &Hub, settings: Arc<Settings>) {
        if Arc::ptr_eq(&settings, &self.settings) {
            return;
        }
        self.accounts = accounts(hub, &self.shared, &settings);
        self.budget = Budget::new(settings.config.clients.max_output);
        self.memory = Memory::new(settings.config.clients.max_memory, self.shared.workers());
        self.settings = settings;
        for client in self.select(|session| session.account.is_some()) {
            let Session { account, transaction, .. } = &mut self.clients[client].session;
            transaction.iter_mut().for_each(|transaction| transaction.predates_reload = true);
            let old = account.take();
            *account = old.as_ref().and_then(|old| self.accounts.named(old.name.as_bytes()));
            match account {
                None => self.cut_off(client),
                Some(new) if old.is_some_and(|old| old.rate != new.rate) => self.end_throttling(client),
                Some(_) => {}
            }
        }
    }

    /// The handle that [`Clients::accept`] will give the next client.
    pub fn next_handle(&self) -> ClientHandle {
        self.clients.next_handle()
    }

    pub fn accept(&mut self, id: u64, origin: Origin) {
        self.shared.directory.add(ClientAddress { worker: self.worker, handle: self.next_handle(), id });
        self.clients.insert(Client::new(
            id,
            origin,
            self.new_session(),
            self.budget.first_window(),
            self.now,
        ));
        self.tally.clients.set(self.clients.len() as u64);
    }

    /// Stops counting the client toward its user's `max_clients`, and as a target for `REDIRECT`. That may be
    /// a little before it is removed.
    pub fn unregister(&mut self, client: ClientHandle) {
        self.shared.directory.remove(self.id(client));
        self.session_mut(client).quota_permit = None;
    }

    /// Whether the handle still belongs to the client `id`, and that client can be written to.
    pub fn is_present(&self, client: ClientHandle, id: u64) -> bool {
        self.clients
            .get(client)
            .is_some_and(|own| own.id == id && matches!(own.phase, Phase::Open | Phase::Closing))
    }

    /// Forgets a client that has no request left.
    pub fn remove(&mut self, client: ClientHandle) {
        if self.clients.remove(client).is_waiting {
            self.waiting.retain(|&own| own != client);
        }
        self.tally.clients.set(self.clients.len() as u64);
    }

    pub fn new_session(&self) -> Session {
        Session::new(self.settings.config.backend.db, self.accounts.anonymous())
    }

    pub fn accounts(&self) -> &Accounts {
        &self.accounts
    }

    /// Its `CLIENT ID`.
    #[inline]
    pub fn id(&self, client: ClientHandle) -> u64 {
        self.clients[client].id
    }

    #[inline]
    pub fn session(&self, client: ClientHandle) -> &Session {
        &self.clients[client].session
    }

    #[inline]
    pub fn session_mut(&mut self, client: ClientHandle) -> &mut Session {
        &mut self.clients[client].session
    }

    #[inline]
    pub fn request(&self, request: RequestHandle) -> &Request<J> {
        &self.requests[request]
    }

    #[inline]
    pub fn request_mut(&mut self, request: RequestHandle) -> &mut Request<J> {
        &mut self.requests[request]
    }

    #[inline(always)]
    pub fn prefetch(&self, request: RequestHandle) {
        self.requests.prefetch(request);
    }

    pub fn select(&self, wanted: impl Fn(&Session) -> bool) -> Vec<ClientHandle> {
        self.clients.select(|client| wanted(&client.session))
    }

    /// Makes the client due, if it is still there.
    pub fn wake(&mut self, client: ClientHandle) {
        if self.clients.get(client).is_some() {
            self.make_due(client);
        }
    }

    #[inline]
    fn make_due(&mut self, handle: ClientHandle) -> &mut Client {
        let client = &mut self.clients[handle];
        if !client.is_due {
            client.is_due = true;
            self.due.push_back(handle);
        }
        client
    }

    #[inline]
    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// The next due client. It counts as due until it is [flushed](Clients::flush).
    #[inline]
    pub fn poll_due(&mut self) -> Option<ClientHandle> {
        self.due.pop_front()
    }

    /// How many clients are likely to send a request soon.
    #[inline]
    pub fn count_expected(&mut self) -> usize {
        self.expected.among(self.clients.len())
    }

    pub fn count_due(&self) -> usize {
        self.due.len()
    }

    /// As [`Clients::poll_due`], but a client with requests in flight goes to the back of the line.
    pub fn poll_due_if_answered(&mut self) -> Option<ClientHandle> {
        let client = self.due.pop_front()?;
        if self.clients.get(client)?.in_flight == 0 {
            return Some(client);
        }
        self.due.push_back(client);
        None
    }

    /// Notes that the client's next request waits for a shard.
    pub fn wait_for_shard(&mut self, client: ClientHandle) {
        if !std::mem::replace(&mut self.clients[client].is_waiting, true) {
            self.waiting.push(client);
        }
    }

    #[inline]
    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty() || !self.throttled.is_empty()
    }

    /// Has all requests that wait for a shard tried again. They go first, or a client that gives back
    /// a pooled link would take it again for each request of its pipeline.
    pub fn wake_waiting(&mut self) {
        for handle in std::mem::take(&mut self.waiting).into_iter().rev() {
            let client = &mut self.clients[handle];
            client.is_waiting = false;
            if !std::mem::replace(&mut client.is_due, true) {
                self.due.push_front(handle);
            }
        }
    }

    pub fn tick(&mut self) {
        self.tally.held.set(self.waiting.iter().map(|&client| u64::from(self.clients[client].queued)).sum());
        self.wake_waiting();
        self.wake_throttled();
        self.end_lingering();
        self.memory.tick();
        self.timing.tick();
    }

    /// Enforces the timeouts, and frees the memory left from a past peak.
    pub fn sweep(&mut self, network: &mut impl Network) {
        self.enforce_idle_timeout();
        self.enforce_login_timeout(network);
        self.cut_off_stalled(network);
        self.count_memory();
        self.expected.forget();
        self.requests.shrink();
        self.clients.shrink();
    }
}

fn accounts(hub: &Hub, shared: &Shared, settings: &Settings) -> Accounts {
    let clients = &settings.config.clients;
    Accounts::new(clients, shared.quotas.adopt(&clients.users, &hub.metrics.users))
}
