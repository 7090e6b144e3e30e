//! A proxy's part in a fleet: it keeps a lease, follows the record, tells the others what it has
//! settled on and how it votes, and campaigns for leader.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::control::health::Publisher;
use crate::control::state::{Fleet, Roster, State};
use crate::hub::Hub;
use crate::store::{Change, Etcd, Lease, StoreError};

/// What is asked for; etcd may grant more. It looks for expired leases twice a second, so a dead
/// proxy is out of the fleet well within 5 s.
const LEASE: Duration = Duration::from_secs(3);
const RENEW_EVERY: Duration = Duration::from_millis(500);
/// Each check costs etcd a write to its log.
const CHECK_WRITES_EVERY: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(200);
/// A watch that has silently stalled looks like a quiet one, so a quiet one is replaced.
const QUIET: Duration = Duration::from_secs(10);
const NO_CHANGES: &str = "Clients are served, but nothing can change";

pub struct Membership {
    hub: Arc<Hub>,
    state: Arc<State>,
    roster: Roster,
    publisher: Arc<Publisher>,
    etcd: Arc<Etcd>,
    lease: Mutex<Option<Lease>>,
    /// When the last renewal that etcd confirmed was sent.
    renewed: Mutex<Instant>,
    last_error: Mutex<Option<StoreError>>,
    /// Why etcd, though it answers, takes no writes.
    write_refusal: Mutex<Option<String>>,
}

impl Membership {
    pub fn new(
        hub: Arc<Hub>,
        state: Arc<State>,
        roster: Roster,
        publisher: Arc<Publisher>,
        etcd: Arc<Etcd>,
    ) -> Membership {
        Membership {
            hub,
            state,
            roster,
            publisher,
            etcd,
            lease: Mutex::default(),
            renewed: Mutex::new(Instant::now()),
            last_error: Mutex::default(),
            write_refusal: Mutex::default(),
        }
    }

    /// `is_candidate` says whether this proxy stands for election.
    pub async fn run(&self, is_candidate: watch::Receiver<bool>) {
        let sessions = async {
            loop {
                let Err(error) = self.session(is_candidate.clone()).await;
                tracing::debug!("{error}");
                *self.last_error.lock() = Some(error);
                sleep(RETRY).await;
            }
        };
        tokio::join!(self.watch_expiry(), self.check_writes(), sessions);
    }

    /// Spares the others the wait for the lease to expire.
    pub async fn leave(&self) {
        let lease = self.lease.lock().take();
        if let Some(lease) = lease {
            let _ = timeout(RENEW_EVERY * 2, self.etcd.revoke(lease)).await;
        }
    }

    /// Marks this proxy as cut off once its lease may have expired, since the others then go on without it.
    async fn watch_expiry(&self) {
        loop {
            let ttl = self.lease.lock().map_or(LEASE, |lease| lease.ttl);
            let expiry = *self.renewed.lock() + ttl;
            if Instant::now() >= expiry {
                let error = self.last_error.lock().as_ref().map(ToString::to_string);
                self.set_cut_off(Some(error.unwrap_or_else(|| "etcd has not answered in time".to_owned())));
            }
            tokio::time::sleep_until(expiry.max(Instant::now() + RETRY)).await;
        }
    }

    /// A full etcd still renews leases, so an idle fleet would learn of it only at its next failover.
    async fn check_writes(&self) {
        let events = &self.hub.events;
        loop {
            sleep(CHECK_WRITES_EVERY).await;
            // Whether etcd is out of reach is for the lease to say.
            let Ok(refusal) = self.etcd.write_refusal().await else { continue };
            let before = std::mem::replace(&mut *self.write_refusal.lock(), refusal.clone());
            match (before, refusal) {
                (None, Some(reason)) => events.warn("fleet", None, format!("{reason}. {NO_CHANGES}")),
                (Some(_), None) => events.info("fleet", None, "etcd takes writes again"),
                _ => {}
            }
            self.set_store_up();
        }
    }

    fn set_store_up(&self) {
        let is_up = !self.roster.is_cut_off() && self.write_refusal.lock().is_none();
        self.hub.metrics.control.store_up.set(is_up.into());
    }

    fn set_cut_off(&self, reason: Option<String>) {
        let Membership { hub, roster, .. } = self;
        let was_cut_off = roster.is_cut_off();
        match &reason {
            Some(reason) if !was_cut_off => hub.events.warn("fleet", None, format!("{reason}. {NO_CHANGES}")),
            None if was_cut_off => hub.events.info("fleet", None, "etcd answers again"),
            _ => {}
        }
        roster.set_cut_off(reason);
        self.set_store_up();
        self.publisher.publish();
    }

    async fn session(&self, is_candidate: watch::Receiver<bool>) -> Result<Infallible, StoreError> {
        let (asked, known) = (Instant::now(), *self.lease.lock());
        let lease = match known {
            Some(lease) if self.etcd.renew(lease).await? => lease,
            _ => self.etcd.grant(LEASE).await?,
        };
        if lease.ttl != known.map_or(LEASE, |known| known.ttl) {
            let message = format!(
                "etcd grants leases of {:?}, as its --election-timeout demands; a dead proxy is noticed after that long",
                lease.ttl
            );
            self.hub.events.info("fleet", None, message);
        }
        *self.lease.lock() = Some(lease);
        let take_part = async {
            // Announce before reading the record, so that the leader sees this proxy or it sees the change.
            let own = self.roster.own();
            self.etcd.announce(&own, lease).await?;
            tokio::select! {
                ended = self.follow(asked) => ended,
                ended = self.report(lease) => ended,
                ended = self.campaign(lease, is_candidate) => ended,
            }
        };
        tokio::select! {
            ended = self.renew(lease) => ended,
            ended = take_part => ended,
        }
    }

    async fn renew(&self, lease: Lease) -> Result<Infallible, StoreError> {
        let endpoint = self.etcd.endpoint();
        let mut asked = Instant::now();
        loop {
            tokio::time::sleep_until(asked + RENEW_EVERY).await;
            asked = Instant::now();
            if !self.etcd.renew(lease).await? {
                return Err(StoreError::Unavailable("this proxy's lease in etcd has expired".to_owned()));
            }
            *self.renewed.lock() = asked;
            if self.etcd.endpoint() != endpoint {
                return Err(StoreError::Unavailable("an endpoint of etcd stopped answering".to_owned()));
            }
        }
    }

    /// `leased` is when this session's lease was asked for.
    async fn follow(&self, leased: Instant) -> Result<Infallible, StoreError> {
        loop {
            // Read first: after a commit by this proxy in between, the snapshot would look outdated.
            let known = self.state.record();
            let (changes, mut watch) = self.etcd.snapshot().await?;
            let stored = changes.iter().find_map(|change| match change {
                Change::Record(record) if record.topology.id == known.topology.id => Some(record.version),
                _ => None,
            });
            let flaw = match stored {
                None => Some("no longer holds this fleet's state".to_owned()),
                Some(stored) if stored < known.version => Some(format!(
                    "holds an older state of this fleet: version {stored}, and this proxy has {}",
                    known.version
                )),
                Some(_) => None,
            };
            if let Some(flaw) = flaw {
                return Err(StoreError::Unreadable(format!("{} {flaw}", self.etcd)));
            }
            self.apply(changes, true);
            let renewed = leased.max(*self.renewed.lock());
            *self.renewed.lock() = renewed;
            *self.last_error.lock() = None;
            self.set_cut_off(None);
            while let Ok(changes) = timeout(QUIET, watch.next()).await {
                self.apply(changes?, false);
            }
        }
    }

    fn apply(&self, changes: Vec<Change>, is_snapshot: bool) {
        let mut fleet = self.roster.fleet().clone();
        if is_snapshot {
            (fleet.peers, fleet.leader) = (Vec::new(), None);
        }
        for change in changes {
            match change {
                Change::Record(record) if record.topology.id != self.state.record().topology.id => {}
                Change::Record(record) => {
                    fleet.watched = Some(record.version);
                    self.state.adopt(*record);
                }
                Change::Leader(id) => fleet.leader = id,
                Change::Member(member) if member.id == self.hub.proxy_id => {}
                Change::Member(member) => {
                    fleet.peers.retain(|peer| peer.id != member.id);
                    fleet.peers.push(member);
                }
                Change::Left(id) => fleet.peers.retain(|peer| peer.id != id),
            }
        }
        self.roster.set_fleet(fleet);
    }

    async fn report(&self, lease: Lease) -> Result<Infallible, StoreError> {
        let mut own = self.roster.own_changes();
        let mut shared = Vec::new();
        loop {
            let member = own.borrow_and_update().clone();
            // The leader reads the cross-slot requests once it has the acknowledgement, so they go first.
            // They wait while requests are held, when every millisecond counts.
            if !self.state.record().holds.is_changing_over() {
                let cross_slot_requests = self.hub.cross_slot.list();
                if cross_slot_requests != shared {
                    self.etcd.share(&cross_slot_requests, lease).await?;
                    shared = cross_slot_requests;
                }
            }
            self.etcd.announce(&member, lease).await?;
            // The sender lives as long as the roster, so this cannot fail.
            let _ = own.changed().await;
        }
    }

    async fn campaign(
        &self,
        lease: Lease,
        mut is_candidate: watch::Receiver<bool>,
    ) -> Result<Infallible, StoreError> {
        let mut fleet = self.roster.changes();
        loop {
            let Fleet { leader, abstains, .. } = fleet.borrow_and_update().clone();
            let willing = *is_candidate.borrow_and_update() && !abstains;
            match leader {
                None if willing => self.etcd.campaign(lease).await?,
                Some(id) if !willing && id == self.hub.proxy_id => self.etcd.resign().await?,
                _ => {}
            }
            tokio::select! {
                Ok(()) = is_candidate.changed() => {}
                _ = fleet.changed() => {}
            }
        }
    }
}
