//! Decides which claims hold their locks. It does no I/O, and leaves notices for workers and peers.
//!
//! Every proxy has every claim of the fleet, and grants it in the claims' order, as in the algorithm of
//! Ricart and Agrawala. A claim passes three stages on each proxy:
//!
//! 1. It *waits* while a conflicting claim is before it, or has started.
//! 2. It is *engaged*: the workers keep new requests off its keys, and wait for those in flight.
//! 3. Once they all have, a peer's claim is granted. An own one *starts* when every peer has granted it,
//!    unless a conflicting claim has got before it in the meantime.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::claim::{Claim, ClaimId, Rank, Scope};
use super::queues::Queues;
use crate::journal::{Owner, ProgramId};

/// What a worker is told.
#[derive(Clone, Debug)]
pub enum Notice {
    /// Keep new requests off its keys, and say when none is in flight.
    Engage(Arc<Claim>),
    Release(ClaimId),
    /// The receiver's claim holds its locks.
    Start(ClaimId),
    /// A program has no owner any more.
    Recover(ProgramId),
    /// This proxy was given up by its fleet. Its programs must take no further step.
    Abandon,
}

/// What one proxy tells another, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PeerMessage {
    /// The first on each link: all the sender's claims, each with whether it has started.
    Held {
        time: u64,
        claims: Vec<(Arc<Claim>, bool)>,
    },
    Claim(Arc<Claim>),
    Grant(ClaimId),
    Release(ClaimId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AwaitedScript {
    Running,
    /// It waits for locks itself.
    Queued,
}

pub(super) enum Claimant {
    Worker(usize),
    Control(Option<oneshot::Sender<()>>),
    Peer,
    /// Its owner is gone, and it stays until its program is recovered.
    Orphan,
}

struct Entry {
    claim: Arc<Claim>,
    claimant: Claimant,
    engaged: Option<Instant>,
    has_started: bool,
    /// A peer's claim that the peer has been told of.
    is_granted: bool,
    workers_left: SmallVec<[usize; 4]>,
    peers_left: SmallVec<[Owner; 2]>,
}

impl Entry {
    fn new(claim: Arc<Claim>, claimant: Claimant, has_started: bool) -> Entry {
        let (workers_left, peers_left) = Default::default();
        Entry { claim, claimant, engaged: None, has_started, is_granted: false, workers_left, peers_left }
    }

    fn is_own(&self) -> bool {
        matches!(self.claimant, Claimant::Worker(_) | Claimant::Control(_))
    }

    fn is_ahead_of(&self, rival: &Claim) -> bool {
        self.claim.program != rival.program && (self.has_started || self.claim.id < rival.id)
    }
}

pub(super) struct Table {
    owner: Owner,
    time: u64,
    entries: HashMap<ClaimId, Entry>,
    queues: Queues,
    /// For each worker, what it has yet to take; `None` once it has stopped.
    notices: Vec<Option<Vec<Notice>>>,
    /// For each peer, what it has yet to be sent; `None` while there is no link to it.
    outboxes: BTreeMap<Owner, Option<Vec<PeerMessage>>>,
}

/// This proxy's own claims.
impl Table {
    pub fn new(owner: Owner) -> Table {
        let (entries, queues, notices, outboxes) = Default::default();
        Table { owner, time: 0, entries, queues, notices, outboxes }
    }

    #[cfg(test)]
    pub fn owner(&self) -> Owner {
        self.owner
    }

    pub fn claim(
        &mut self,
        claimant: Claimant,
        rank: Rank,
        program: ProgramId,
        scope: Scope,
        runs_script: bool,
    ) -> ClaimId {
        self.time += 1;
        let id = ClaimId { rank, time: self.time, owner: self.owner };
        let claim = Arc::new(Claim { id, program, scope, runs_script });
        self.tell_peers(|| PeerMessage::Claim(claim.clone()));
        let peers_left = self.outboxes.keys().copied().collect();
        self.insert(Entry { peers_left, ..Entry::new(claim, claimant, false) });
        id
    }

    pub fn release(&mut self, id: ClaimId) {
        if self.entries.get(&id).is_some_and(Entry::is_own) {
            self.tell_peers(|| PeerMessage::Release(id));
            self.remove(id);
        }
    }

    /// Whether a program of this proxy holds locks or waits for some.
    pub fn is_running(&self, program: ProgramId) -> bool {
        self.entries.values().any(|entry| entry.is_own() && entry.claim.program == program)
    }

    /// The peers that have yet to grant a claim.
    pub fn awaited_peers(&self, id: ClaimId) -> &[Owner] {
        self.entries.get(&id).map_or(&[], |entry| &entry.peers_left)
    }

    /// When the claim that has kept requests off its keys the longest began to.
    pub fn oldest(&self) -> Option<Instant> {
        self.entries.values().filter_map(|entry| entry.engaged).min()
    }

    fn insert(&mut self, entry: Entry) {
        let id = entry.claim.id;
        self.queues.insert(&entry.claim);
        self.entries.insert(id, entry);
        self.advance(id);
    }

    fn remove(&mut self, id: ClaimId) {
        let Some(Entry { claim, engaged, .. }) = self.entries.remove(&id) else { return };
        self.queues.remove(&claim);
        if engaged.is_some() && claim.guards_keys() {
            self.notices.iter_mut().flatten().for_each(|notices| notices.push(Notice::Release(id)));
        }
        self.queues.successors(&claim).into_iter().for_each(|next| self.advance(next));
    }

    /// The script whose claim is ahead of this one and conflicts with it, if there is one.
    pub fn awaited_script(&self, own: ClaimId) -> Option<AwaitedScript> {
        let claim = &self.entries.get(&own)?.claim;
        let any_script = |wanted: fn(&Entry) -> bool| {
            self.queues.any_rival(claim, |id| {
                let rival = &self.entries[&id];
                rival.claim.runs_script && rival.is_ahead_of(claim) && wanted(rival)
            })
        };
        if any_script(|rival| rival.engaged.is_some()) {
            return Some(AwaitedScript::Running);
        }
        any_script(|_| true).then_some(AwaitedScript::Queued)
    }

    fn must_wait(&self, claim: &Claim) -> bool {
        self.queues.any_rival(claim, |id| self.entries[&id].is_ahead_of(claim))
    }

    /// Takes a claim through the stages that it can pass now.
    fn advance(&mut self, id: ClaimId) {
        let Some(entry) = self.entries.get(&id) else { return };
        if !entry.has_started && self.must_wait(&entry.claim) {
            return;
        }
        let Some(entry) = self.entries.get_mut(&id) else { return };
        if entry.engaged.is_none() {
            entry.engaged = Some(Instant::now());
            for (worker, notices) in self.notices.iter_mut().enumerate().filter(|_| entry.claim.guards_keys())
            {
                if let Some(notices) = notices {
                    notices.push(Notice::Engage(entry.claim.clone()));
                    entry.workers_left.push(worker);
                }
            }
        }
        if entry.has_started || !entry.workers_left.is_empty() || !entry.peers_left.is_empty() {
            return;
        }
        entry.has_started = entry.is_own();
        match &mut entry.claimant {
            Claimant::Worker(worker) => {
                self.notices[*worker].iter_mut().for_each(|own| own.push(Notice::Start(id)))
            }
            Claimant::Control(started) => _ = started.take().map(|started| started.send(())),
            Claimant::Peer if !mem::replace(&mut entry.is_granted, true) => {
                let outbox = self.outboxes.get_mut(&id.owner).into_iter().flatten();
                outbox.for_each(|outbox| outbox.push(PeerMessage::Grant(id)));
            }
            Claimant::Peer | Claimant::Orphan => {}
        }
    }

    fn select(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<ClaimId> {
        let mut ids: Vec<_> =
            self.entries.values().filter(|entry| wanted(entry)).map(|entry| entry.claim.id).collect();
        ids.sort_unstable();
        ids
    }
}

/// The workers.
impl Table {
    /// For each worker, whether it has notices to take.
    pub fn has_notices(&self) -> impl Iterator<Item = bool> {
        self.notices.iter().map(|notices| notices.as_ref().is_some_and(|notices| !notices.is_empty()))
    }

    /// Exchanges the worker's notices for an empty list.
    pub fn take_notices(&mut self, worker: usize, empty: &mut Vec<Notice>) {
        self.notices[worker].iter_mut().for_each(|notices| mem::swap(notices, empty));
    }

    /// A worker that starts late has no request in flight, so no claim waits for it to drain.
    pub fn register_worker(&mut self) {
        let engaged =
            self.entries.values().filter(|entry| entry.engaged.is_some() && entry.claim.guards_keys());
        let mut notices: Vec<_> = engaged.map(|entry| Notice::Engage(entry.claim.clone())).collect();
        if self.notices.is_empty() {
            notices.extend(self.orphans().map(|claim| Notice::Recover(claim.program)));
        }
        self.notices.push(Some(notices));
    }

    pub fn drained(&mut self, worker: usize, id: ClaimId) {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.workers_left.retain(|own| *own != worker);
            self.advance(id);
        }
    }

    /// The claims of its programs stay, since those may be half done.
    pub fn deregister_worker(&mut self, worker: usize) {
        self.notices[worker] = None;
        for id in self.select(|entry| entry.workers_left.contains(&worker)) {
            self.drained(worker, id);
        }
    }
}

/// Programs whose owner is gone.
impl Table {
    pub fn orphans(&self) -> impl Iterator<Item = &Arc<Claim>> {
        self.entries
            .values()
            .filter(|entry| matches!(entry.claimant, Claimant::Orphan))
            .map(|entry| &entry.claim)
    }

    pub fn adopt(&mut self, program: ProgramId, scope: Scope) {
        self.time += 1;
        let id = ClaimId { rank: Rank::Ahead, time: self.time, owner: self.owner };
        self.insert(Entry::new(
            Arc::new(Claim { id, program, scope, runs_script: false }),
            Claimant::Orphan,
            true,
        ));
        self.ask_recovery(program);
    }

    pub fn forget(&mut self, program: ProgramId, ids: &[ClaimId]) {
        ids.iter().for_each(|&id| self.remove(id));
        // Another shard's journal may have shown more of it in the meantime.
        if self.orphans().any(|claim| claim.program == program) {
            self.ask_recovery(program);
        }
    }

    fn ask_recovery(&mut self, program: ProgramId) {
        self.notices.iter_mut().flatten().take(1).for_each(|notices| notices.push(Notice::Recover(program)));
    }

    /// Keeps those of the claims whose programs may have begun, and drops the others.
    fn orphan(&mut self, ids: Vec<ClaimId>) {
        // The last first, so that none is engaged only because one before it has gone.
        for id in ids.into_iter().rev() {
            let Some(entry) = self.entries.remove(&id) else { continue };
            let claim = entry.claim.clone();
            let may_have_begun = claim.guards_keys() && (entry.has_started || entry.is_granted);
            self.entries.insert(id, entry);
            if may_have_begun {
                self.adopt(claim.program, claim.scope.clone());
            }
            self.remove(id);
        }
    }
}

/// The fleet.
impl Table {
    pub fn is_peer(&self, owner: Owner) -> bool {
        self.outboxes.contains_key(&owner)
    }

    pub fn has_outgoing(&self) -> bool {
        self.outboxes.values().flatten().any(|outbox| !outbox.is_empty())
    }

    pub fn take_outgoing(&mut self, peer: Owner) -> Vec<PeerMessage> {
        self.outboxes.get_mut(&peer).and_then(|outbox| outbox.as_mut().map(mem::take)).unwrap_or_default()
    }

    pub fn add_peer(&mut self, peer: Owner) {
        if let std::collections::btree_map::Entry::Vacant(outbox) = self.outboxes.entry(peer) {
            outbox.insert(None);
            let unstarted = self.entries.values_mut().filter(|entry| entry.is_own() && !entry.has_started);
            unstarted.for_each(|entry| entry.peers_left.push(peer));
        }
    }

    pub fn connect(&mut self, peer: Owner) {
        self.add_peer(peer);
        let own = self.select(Entry::is_own).into_iter().map(|id| &self.entries[&id]);
        let claims = own.map(|entry| (entry.claim.clone(), entry.has_started)).collect();
        let mut outbox = vec![PeerMessage::Held { time: self.time, claims }];
        // The last link may have lost some.
        let granted = self.select(|entry| entry.claim.id.owner == peer && entry.is_granted);
        outbox.extend(granted.into_iter().map(PeerMessage::Grant));
        self.outboxes.insert(peer, Some(outbox));
    }

    pub fn depends_on(&self, peer: Owner) -> bool {
        self.entries.values().any(|entry| entry.claim.id.owner == peer || entry.peers_left.contains(&peer))
    }

    pub fn disconnect(&mut self, peer: Owner) {
        self.outboxes.entry(peer).and_modify(|outbox| *outbox = None);
    }

    pub fn receive(&mut self, peer: Owner, message: PeerMessage) {
        if !self.is_peer(peer) {
            return;
        }
        match message {
            PeerMessage::Held { time, claims } => {
                self.time = self.time.max(time);
                let held: Vec<_> = claims.iter().map(|(claim, _)| claim.id).collect();
                // Those that have started first, so that no other is granted past them.
                let (started, waiting): (Vec<_>, Vec<_>) =
                    claims.into_iter().partition(|(_, started)| *started);
                started
                    .into_iter()
                    .chain(waiting)
                    .for_each(|(claim, started)| self.take_claim(peer, claim, started));
                for id in self.select(|entry| entry.claim.id.owner == peer && !held.contains(&entry.claim.id))
                {
                    self.remove(id);
                }
            }
            PeerMessage::Claim(claim) => self.take_claim(peer, claim, false),
            PeerMessage::Grant(id) => self.stop_awaiting(peer, id),
            PeerMessage::Release(id) if id.owner == peer => self.remove(id),
            PeerMessage::Release(_) => {}
        }
    }

    pub fn remove_peer(&mut self, peer: Owner) {
        self.outboxes.remove(&peer);
        self.orphan(self.select(|entry| entry.claim.id.owner == peer));
        for id in self.select(|entry| entry.peers_left.contains(&peer)) {
            self.stop_awaiting(peer, id);
        }
    }

    /// Starts anew as `owner`. Each peer is still awaited, and must be connected again.
    pub fn abandon(&mut self, owner: Owner) {
        self.notices.iter_mut().flatten().for_each(|notices| notices.push(Notice::Abandon));
        self.outboxes.values_mut().for_each(|outbox| *outbox = None);
        self.owner = owner;
        self.orphan(self.select(Entry::is_own));
    }

    fn take_claim(&mut self, peer: Owner, claim: Arc<Claim>, has_started: bool) {
        self.time = self.time.max(claim.id.time);
        if claim.id.owner == peer && !self.entries.contains_key(&claim.id) {
            self.insert(Entry::new(claim, Claimant::Peer, has_started));
        }
    }

    fn stop_awaiting(&mut self, peer: Owner, id: ClaimId) {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.peers_left.retain(|own| *own != peer);
            self.advance(id);
        }
    }

    fn tell_peers(&mut self, message: impl Fn() -> PeerMessage) {
        self.outboxes.values_mut().flatten().for_each(|outbox| outbox.push(message()));
    }
}
