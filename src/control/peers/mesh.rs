//! Keeps this proxy's links, its lock table's peers and its right to serve in step with the list of peers.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UnixStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::journals::Journals;
use super::link::{Hello, Link, Phase, SILENCE_TIMEOUT};
use crate::control::health::{LockMembership, Publisher};
use crate::control::state::{Roster, State};
use crate::hub::Hub;
use crate::journal::Owner;
use crate::store::{LinkReport, Peer, PeerList, Record};

const REDIAL: Duration = Duration::from_millis(100);
/// How long a link may be down before the leader is told.
const GRACE: Duration = Duration::from_millis(500);
/// How long the first proxy of a new fleet counts as ready while it waits to be listed. Its requests only wait
/// meanwhile, and a balancer has no other proxy to send them to.
const FIRST_ADMISSION_GRACE: Duration = Duration::from_secs(3);
/// Far more than a fleet has proxies.
const MAX_LINKS: usize = 1024;

/// The process that this one replaces.
#[derive(Default)]
pub struct Pairing {
    /// A socket to it. The two share their admin listener, so neither can dial the other.
    pub link: Option<OwnedFd>,
    /// It is on a state file, so that until it has gone there is no list, whatever the config says.
    pub is_on_file: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Status {
    pub linked: BTreeSet<Owner>,
    /// Listed proxies that have said goodbye.
    pub departed: BTreeSet<Owner>,
    /// Why this proxy may not serve.
    pub obstacle: Option<String>,
}

pub enum Event {
    Opened {
        link: Box<Link>,
        is_pair: bool,
    },
    DialFailed(Owner, String),
    /// These two name their link by its peer and its serial.
    Synced(Owner, u64),
    Closed(Owner, u64, anyhow::Result<()>),
    Leave(oneshot::Sender<()>),
}

const UNLISTED: &str = "the fleet's leader has not admitted this proxy to the locks yet";

pub struct Mesh {
    hub: Arc<Hub>,
    state: Arc<State>,
    roster: Roster,
    publisher: Arc<Publisher>,
    journals: Journals,
    events: mpsc::UnboundedSender<Event>,
    status: watch::Sender<Status>,
    has_etcd: bool,
    /// The other process of a takeover, while it is the only peer.
    pair: Option<(Owner, String)>,
    /// When that process left, for as long as this proxy is excused for not being listed.
    pair_left: Option<Instant>,
    links: BTreeMap<Owner, Open>,
    /// The peers in the lock table.
    known: BTreeMap<Owner, Known>,
    departed: BTreeSet<Owner>,
    is_listed: bool,
    /// It has the claims of every peer that may have served before it.
    has_joined: bool,
    serials: u64,
}

struct Open {
    serial: u64,
    is_synced: bool,
    phase: watch::Sender<Phase>,
    task: AbortOnDropHandle<()>,
}

struct Known {
    id: String,
    /// Its claims have come over some link.
    is_synced: bool,
    /// Since when a link that carries its claims has been due.
    due_since: Instant,
    dialing: Option<AbortOnDropHandle<()>>,
    /// Why it has no link.
    fault: Option<String>,
}

/// How this proxy introduces itself on a new link.
pub fn hello(hub: &Hub, state: &State) -> Hello {
    Hello {
        deployment: state.record().topology.id.clone(),
        proxy: hub.proxy_id.clone(),
        owner: hub.locks.owner(),
    }
}

impl Mesh {
    pub fn new(
        hub: &Arc<Hub>,
        state: &Arc<State>,
        roster: &Roster,
        publisher: &Arc<Publisher>,
        journals: Journals,
        events: mpsc::UnboundedSender<Event>,
        has_etcd: bool,
    ) -> Mesh {
        Mesh {
            hub: hub.clone(),
            state: state.clone(),
            roster: roster.clone(),
            publisher: publisher.clone(),
            journals,
            events,
            status: watch::Sender::new(Status { obstacle: Some(UNLISTED.into()), ..Status::default() }),
            has_etcd,
            pair: None,
            pair_left: None,
            links: BTreeMap::new(),
            known: BTreeMap::new(),
            departed: BTreeSet::new(),
            is_listed: false,
            has_joined: false,
            serials: 0,
        }
    }

    pub fn status(&self) -> watch::Receiver<Status> {
        self.status.subscribe()
    }

    pub async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Event>, pairing: Pairing) {
        let (state, mut records) = (self.state.clone(), self.state.records());
        if let Some(socket) = pairing.link {
            let own = hello(&self.hub, &self.state);
            let opening = async { Link::accept(UnixStream::from_std(socket.into())?, own).await };
            // It fails only if the other process is gone, and so has no locks.
            if let Ok(link) = opening.await {
                self.open(link, pairing.is_on_file);
            }
        }
        loop {
            records.mark_unchanged();
            self.follow(&state.record()).await;
            let is_whole =
                self.known.keys().all(|owner| self.links.get(owner).is_some_and(|it| it.is_synced));
            let event = tokio::select! {
                Some(event) = inbox.recv() => event,
                _ = records.changed() => continue,
                () = sleep(REDIAL), if !is_whole || self.pair_left.is_some() => continue,
            };
            match event {
                Event::Opened { link, is_pair } => self.open(*link, is_pair && !self.has_etcd),
                Event::DialFailed(owner, fault) => {
                    _ = self.known.entry(owner).and_modify(|it| it.fault = Some(fault))
                }
                Event::Synced(owner, serial) if self.is_current(owner, serial) => {
                    self.links.entry(owner).and_modify(|open| open.is_synced = true);
                    self.known.entry(owner).and_modify(|known| known.is_synced = true);
                }
                Event::Closed(owner, serial, ended) if self.is_current(owner, serial) => {
                    self.close(owner, ended)
                }
                Event::Synced(..) | Event::Closed(..) => {}
                Event::Leave(done) => {
                    self.links.values().for_each(|open| _ = open.phase.send_replace(Phase::Leaving));
                    for open in self.links.into_values() {
                        let _ = open.task.await;
                    }
                    return drop(done);
                }
            }
        }
    }

    fn is_current(&self, owner: Owner, serial: u64) -> bool {
        self.links.get(&owner).is_some_and(|open| open.serial == serial)
    }

    fn open(&mut self, link: Link, is_only_peer: bool) {
        let (hub, events, owner) = (self.hub.clone(), self.events.clone(), link.peer.owner);
        self.known.entry(owner).and_modify(|known| known.dialing = None);
        if link.own != hub.locks.owner() || self.links.len() >= MAX_LINKS {
            return;
        }
        if is_only_peer {
            self.pair = Some((owner, link.peer.proxy.clone()));
        }
        hub.locks.disconnect(owner);
        self.serials += 1;
        let (serial, (phase, phases)) = (self.serials, watch::channel(Phase::Waiting));
        let task = tokio::spawn(async move {
            let synced = || _ = events.send(Event::Synced(owner, serial));
            // Nothing could fence the only peer, or open another link to it.
            let ended =
                link.run(&hub.locks, phases, (!is_only_peer).then_some(SILENCE_TIMEOUT), synced).await;
            let _ = events.send(Event::Closed(owner, serial, ended));
        });
        self.links
            .insert(owner, Open { serial, is_synced: false, phase, task: AbortOnDropHandle::new(task) });
    }

    fn close(&mut self, owner: Owner, ended: anyhow::Result<()>) {
        let was_synced = self.links.remove(&owner).is_some_and(|open| open.is_synced);
        self.hub.locks.disconnect(owner);
        if self.pair.take_if(|(pair, _)| *pair == owner).is_some() {
            self.pair_left = self.has_joined.then(Instant::now);
        }
        match (ended, self.known.get_mut(&owner)) {
            (Ok(()), _) => _ = self.departed.insert(owner),
            (Err(error), Some(known)) => {
                known.fault = Some(format!("{error:#}"));
                if was_synced {
                    known.due_since = Instant::now();
                }
            }
            (Err(_), None) => {}
        }
    }

    async fn follow(&mut self, record: &Record) {
        let no_list = PeerList::default();
        let uses_list = self.has_etcd && self.pair.is_none();
        let list = if uses_list { &record.peers } else { &no_list };
        let is_listed = list.has(self.hub.locks.owner());
        match (mem::replace(&mut self.is_listed, is_listed), is_listed) {
            (true, false) => self.start_over(record),
            (false, true) => self.known.values_mut().for_each(|known| known.due_since = Instant::now()),
            _ => {}
        }
        let own = self.hub.locks.owner();
        let may_carry = is_listed || !uses_list;
        self.has_joined &= may_carry;
        self.departed.retain(|&owner| list.has(owner));
        let others =
            list.peers.iter().filter(|peer| peer.owner != own && !self.departed.contains(&peer.owner));
        let wanted = others.map(|peer| (peer.owner, peer.id.clone())).chain(self.pair.clone()).collect();
        self.set_peers(wanted).await;

        // Of two proxies, the one that was listed later dials the other. One that is not listed yet dials
        // all.
        let earlier = &list.peers[..list.position(own).unwrap_or(list.peers.len())];
        earlier.iter().for_each(|peer| self.dial(peer));
        for (&owner, open) in
            self.links.iter().filter(|(owner, _)| may_carry && self.known.contains_key(owner))
        {
            if *open.phase.borrow() == Phase::Waiting {
                self.hub.locks.connect(owner);
                open.phase.send_replace(Phase::Carrying);
            }
        }

        // A later peer has no claim that this proxy has not granted.
        let is_awaited = |owner: &Owner| !uses_list || earlier.iter().any(|peer| peer.owner == *owner);
        let is_synced = self.known.iter().all(|(owner, known)| known.is_synced || !is_awaited(owner));
        let (journals, is_atomic) = (&self.journals, record.topology.cross_shard.is_atomic());
        if may_carry && is_synced && !mem::replace(&mut self.has_joined, true) && is_atomic {
            journals.close_all(&[]);
        }
        let may_serve = self.has_joined || !is_atomic;
        journals.set_peers(may_serve.then(|| self.known.values().map(|known| known.id.clone()).collect()));
        let obstacle = (!self.has_joined).then(|| self.obstacle(list));
        self.publisher.set_lock_membership(match &obstacle {
            Some(obstacle) => LockMembership::None(obstacle.clone()),
            None if uses_list => LockMembership::Listed(own),
            None => LockMembership::Sole,
        });
        self.report(list, uses_list && !is_listed && record.needs_peers());
        let (linked, departed) = (self.links.keys().copied().collect(), self.departed.clone());
        self.pair_left.take_if(|left| self.has_joined || left.elapsed() > FIRST_ADMISSION_GRACE);
        let obstacle = obstacle.filter(|_| is_atomic && self.pair_left.is_none());
        let status = Status { linked, departed, obstacle };
        self.status.send_if_modified(|old| mem::replace(old, status) != *old);
    }

    /// For a proxy that was struck off. Its own links may still hold steps that others have taken over.
    fn start_over(&mut self, record: &Record) {
        let hub = self.hub.clone();
        hub.locks.abandon();
        self.links.clear();
        self.known.values_mut().for_each(|known| (known.is_synced, known.dialing) = (false, None));
        if record.topology.cross_shard.is_atomic() {
            self.journals.set_peers(None);
            self.journals.close_all(std::slice::from_ref(&hub.proxy_id));
            hub.events.warn(
                "fleet",
                None,
                "the fleet has given this proxy up; it serves again once it has rejoined",
            );
        }
    }

    /// Makes `wanted` the lock table's peers.
    async fn set_peers(&mut self, wanted: BTreeMap<Owner, String>) {
        let (lost, ids): (Vec<_>, Vec<_>) =
            (self.known.extract_if(.., |owner, _| !wanted.contains_key(owner)))
                .map(|(owner, known)| (owner, known.id))
                .unzip();
        for (owner, id) in wanted {
            self.hub.locks.add_peer(owner);
            let new =
                || Known { id, is_synced: false, due_since: Instant::now(), dialing: None, fault: None };
            self.known.entry(owner).or_insert_with(new);
        }
        if lost.is_empty() {
            return;
        }
        let (journals, locks) = (&self.journals, &self.hub.locks);
        for owner in &lost {
            self.links.remove(owner);
            locks.disconnect(*owner);
        }
        match (self.state.record().topology.cross_shard.is_atomic(), self.has_joined) {
            (false, _) => {}
            (true, true) => journals.close_unless_read_soon(&ids).await,
            (true, false) => journals.close_all(&ids),
        }
        lost.into_iter().for_each(|owner| locks.remove_peer(owner));
        // A peer may have released a program's locks before it had deleted its records.
        journals.read_again();
    }

    fn dial(&mut self, peer: &Peer) {
        let needs_link =
            |known: &&mut Known| known.dialing.is_none() && !self.links.contains_key(&peer.owner);
        let Some(known) = self.known.get_mut(&peer.owner).filter(needs_link) else { return };
        let (hub, state, events, peer) =
            (self.hub.clone(), self.state.clone(), self.events.clone(), peer.clone());
        known.dialing = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            // A link that opens and breaks at once must not make this spin.
            let mut pause = REDIAL / 20;
            loop {
                sleep(mem::replace(&mut pause, REDIAL)).await;
                match Link::dial(&hub, &hello(&hub, &state), &peer).await {
                    Ok(link) => {
                        _ = events.send(Event::Opened { link: link.into(), is_pair: false });
                        return;
                    }
                    Err(error) => _ = events.send(Event::DialFailed(peer.owner, format!("{error:#}"))),
                }
            }
        })));
    }

    fn obstacle(&self, list: &PeerList) -> String {
        let fault = |peer: &Peer| {
            let known = self.known.get(&peer.owner).filter(|_| !self.links.contains_key(&peer.owner))?;
            let (Peer { id, admin, .. }, fault) = (peer, known.fault.as_ref()?);
            Some(format!("this proxy cannot share locks with the proxy {id} at {admin}: {fault}"))
        };
        list.peers.iter().find_map(fault).unwrap_or_else(|| UNLISTED.to_owned())
    }

    /// Tells the leader whom this proxy reaches.
    fn report(&self, list: &PeerList, applies: bool) {
        let locks = &self.hub.locks;
        let reaches_all = self.known.keys().all(|owner| self.links.contains_key(owner));
        let overdue = self.known.iter().filter(|(owner, known)| match self.links.get(owner) {
            None => known.due_since.elapsed() > GRACE,
            // A peer that has lost etcd never learns that this proxy is listed.
            Some(open) => self.is_listed && !open.is_synced && known.due_since.elapsed() > SILENCE_TIMEOUT,
        });
        let missing: Vec<Owner> = overdue.map(|(&owner, _)| owner).collect();
        let roster = &self.roster;
        // A request that has given up on a peer is reason enough.
        let before = roster.own().links.awaited;
        let is_awaited =
            |owner: &Owner| !self.has_joined || before.contains(owner) || locks.depends_on(*owner);
        roster.report_links(LinkReport {
            application: (applies && reaches_all).then(|| (locks.owner(), list.generation)),
            awaited: missing.iter().copied().filter(|owner| self.is_listed && is_awaited(owner)).collect(),
            missing,
            excludes_others: self.pair.is_some(),
        });
    }
}
