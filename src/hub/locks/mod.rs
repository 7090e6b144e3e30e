//! The locks of requests that cross shards. Stock nodes have none, so they live in the proxies.
//!
//! Workers claim them for their programs, and control carries the claims between proxies.

mod claim;
mod queues;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

pub use claim::{Claim, ClaimId, GROWTH_KEY, Rank, Scope};
pub use table::{AwaitedScript, Notice, PeerMessage};

use crate::journal::{Owner, ProgramId};
use table::{Claimant, Table};

pub struct Locks {
    state: Mutex<State>,
    /// The table's, to be read without its mutex.
    owner: AtomicU64,
    has_been_used: AtomicBool,
    has_mail: Notify,
}

struct State {
    table: Table,
    /// For each worker: whether it has notices, and how to wake it.
    workers: Vec<(Arc<AtomicBool>, Waker)>,
}

impl Default for Locks {
    fn default() -> Locks {
        let owner = Owner::random();
        Locks {
            state: Mutex::new(State { table: Table::new(owner), workers: Vec::new() }),
            owner: AtomicU64::new(owner.0),
            has_been_used: false.into(),
            has_mail: Notify::new(),
        }
    }
}

impl Locks {
    /// This proxy's name in claims and journals.
    pub fn owner(&self) -> Owner {
        Owner(self.owner.load(Ordering::Acquire))
    }

    pub fn new_program(&self) -> ProgramId {
        ProgramId { owner: self.owner(), serial: claim::next_serial() }
    }

    /// Whether any node may have a journal.
    pub fn has_been_used(&self) -> bool {
        self.has_been_used.load(Ordering::Acquire)
    }

    /// For how long the oldest lock has kept requests off its keys.
    pub fn oldest(&self) -> Duration {
        self.state.lock().table.oldest().map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Changes the table, and wakes those that it has left something for. The worker `awake` needs no waking.
    fn change<T>(&self, awake: Option<usize>, change: impl FnOnce(&mut Table) -> T) -> T {
        let State { table, workers } = &mut *self.state.lock();
        let result = change(table);
        for (worker, (is_pending, (has_notices, waker))) in table.has_notices().zip(workers).enumerate() {
            if is_pending {
                self.has_been_used.store(true, Ordering::Release);
                if !has_notices.swap(true, Ordering::AcqRel) && awake != Some(worker) {
                    waker.wake_by_ref();
                }
            }
        }
        if table.has_outgoing() {
            self.has_mail.notify_waiters();
        }
        result
    }
}

/// The workers' side.
impl Locks {
    pub(super) fn register_worker(&self, waker: Waker) {
        self.state.lock().workers.push((Arc::default(), waker));
        self.change(None, Table::register_worker);
    }

    pub(super) fn deregister_worker(&self, worker: usize) {
        self.change(None, |table| table.deregister_worker(worker));
    }

    /// Is set while the worker has notices.
    pub fn flag(&self, worker: usize) -> Arc<AtomicBool> {
        self.state.lock().workers[worker].0.clone()
    }

    /// Exchanges the worker's notices for an empty list.
    pub fn take_notices(&self, worker: usize, empty: &mut Vec<Notice>) {
        let state = &mut *self.state.lock();
        state.workers[worker].0.store(false, Ordering::Release);
        state.table.take_notices(worker, empty);
    }

    /// The worker gets [`Notice::Start`] once the claim holds its locks.
    pub fn claim(
        &self,
        worker: usize,
        rank: Rank,
        program: ProgramId,
        scope: Scope,
        runs_script: bool,
    ) -> ClaimId {
        self.change(Some(worker), |table| {
            table.claim(Claimant::Worker(worker), rank, program, scope, runs_script)
        })
    }

    /// None of the worker's requests for the keys of these claims is in flight any more.
    pub fn drained(&self, worker: usize, ids: &[ClaimId]) {
        self.change(Some(worker), |table| ids.iter().for_each(|&id| table.drained(worker, id)));
    }

    /// Gives up claims, whether they have started or not.
    pub fn release(&self, worker: usize, ids: &[ClaimId]) {
        self.change(Some(worker), |table| ids.iter().for_each(|&id| table.release(id)));
    }

    /// Whether a claim waits for another proxy's grant.
    pub fn awaits_peer(&self, id: ClaimId) -> bool {
        !self.state.lock().table.awaited_peers(id).is_empty()
    }

    pub fn awaited_script(&self, id: ClaimId) -> Option<AwaitedScript> {
        self.state.lock().table.awaited_script(id)
    }

    /// The claims that are kept for a program whose owner is gone.
    pub fn orphans_of(&self, program: ProgramId) -> Vec<Arc<Claim>> {
        self.state.lock().table.orphans().filter(|claim| claim.program == program).cloned().collect()
    }

    /// Drops those claims, once the program is finished or was found never to have begun.
    pub fn forget(&self, worker: usize, program: ProgramId, ids: &[ClaimId]) {
        self.change(Some(worker), |table| table.forget(program, ids));
    }
}

/// Control's side.
impl Locks {
    /// Waits until no program runs on any proxy and none is half done. None begins until the guard is dropped.
    /// Those that have not begun wait from the call on, so do not wait long for it.
    pub async fn pause(self: &Arc<Self>) -> Pause {
        let (sender, started) = oneshot::channel();
        let (claimant, program) = (Claimant::Control(Some(sender)), self.new_program());
        let id = self.change(None, |table| table.claim(claimant, Rank::Next, program, Scope::Pause, false));
        let pause = Pause { locks: self.clone(), id, program };
        // If this proxy was given up, the pause is void and says so.
        let _ = started.await;
        pause
    }

    /// Keeps requests off the keys that a journal names, and has a worker recover its program.
    /// The links of the program's owner must have been killed.
    pub fn adopt(&self, program: ProgramId, scope: Scope) {
        self.change(None, |table| table.adopt(program, scope));
    }

    /// Whether the program is this proxy's and runs, or its owner is a peer.
    pub fn is_looked_after(&self, program: ProgramId) -> bool {
        let table = &self.state.lock().table;
        table.is_peer(program.owner) || table.is_running(program)
    }
}

/// The links between proxies.
impl Locks {
    /// From now on no own claim starts without the peer's grant.
    pub fn add_peer(&self, peer: Owner) {
        self.change(None, |table| table.add_peer(peer));
    }

    /// Adds the peer if it is new, and starts its messages afresh for a new link.
    pub fn connect(&self, peer: Owner) {
        self.change(None, |table| table.connect(peer));
    }

    /// Keeps no more messages for the peer. Its claims stay, and it is still awaited.
    pub fn disconnect(&self, peer: Owner) {
        self.change(None, |table| table.disconnect(peer));
    }

    /// Whether the peer has claims, or one of this proxy's waits for its grant.
    pub fn depends_on(&self, peer: Owner) -> bool {
        self.state.lock().table.depends_on(peer)
    }

    /// Waits until there are messages for the peer, and takes them all.
    pub async fn outgoing(&self, peer: Owner) -> Vec<PeerMessage> {
        loop {
            let has_mail = self.has_mail.notified();
            let messages = self.state.lock().table.take_outgoing(peer);
            if !messages.is_empty() {
                return messages;
            }
            has_mail.await;
        }
    }

    pub fn receive(&self, peer: Owner, messages: impl IntoIterator<Item = PeerMessage>) {
        self.change(None, |table| messages.into_iter().for_each(|message| table.receive(peer, message)));
    }

    /// Stops waiting for a peer that has left or is fenced, and recovers what it may have begun.
    pub fn remove_peer(&self, peer: Owner) {
        self.change(None, |table| table.remove_peer(peer));
    }

    /// For a proxy that its fleet has given up: stops its programs, and takes a new name.
    pub fn abandon(&self) {
        let owner = Owner::random();
        self.change(None, |table| {
            table.abandon(owner);
            self.owner.store(owner.0, Ordering::Release);
        });
    }
}

/// See [`Locks::pause`].
pub struct Pause {
    locks: Arc<Locks>,
    id: ClaimId,
    program: ProgramId,
}

impl Pause {
    /// False once the fleet has given this proxy up, and with it the pause.
    pub fn holds(&self) -> bool {
        self.locks.state.lock().table.is_running(self.program)
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        self.locks.change(None, |table| table.release(self.id));
    }
}
