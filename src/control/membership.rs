//! A proxy's part in a fleet: it keeps a lease, follows the record, tells the others what it has
//! settled on and how it votes, and stands for leader.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::context::Context;
use super::roster::Fleet;
use crate::store::{Change, Etcd, Lease, StoreError};

/// With etcd's half second for noticing, a dead proxy is out of the fleet well within 5 s.
const LEASE: Duration = Duration::from_secs(3);
const RENEW_EVERY: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(200);
/// A watch that has silently stalled looks like a quiet one, so a quiet one is replaced.
const QUIET: Duration = Duration::from_secs(10);

pub struct Membership {
    context: Arc<Context>,
    etcd: Arc<Etcd>,
    lease: Mutex<Option<Lease>>,
    /// When the last renewal that etcd confirmed was sent.
    renewed: Mutex<Instant>,
    last_error: Mutex<Option<StoreError>>,
}

impl Membership {
    pub fn new(context: Arc<Context>, etcd: Arc<Etcd>) -> Membership {
        let renewed = Mutex::new(Instant::now());
        Membership { context, etcd, lease: Mutex::default(), renewed, last_error: Mutex::default() }
    }

    /// `standing` says whether this proxy is willing to lead.
    pub async fn run(&self, standing: watch::Receiver<bool>) {
        let sessions = async {
            loop {
                let Err(error) = self.session(standing.clone()).await;
                tracing::debug!("{error}");
                *self.last_error.lock() = Some(error);
                sleep(RETRY).await;
            }
        };
        tokio::join!(self.mind_the_lease(), sessions);
    }

    /// Spares the others the wait for the lease to expire.
    pub async fn leave(&self) {
        let lease = self.lease.lock().take();
        if let Some(lease) = lease {
            let _ = timeout(RENEW_EVERY * 2, self.etcd.revoke(lease)).await;
        }
    }

    /// A failure that is mended within the lease goes unnoticed; after that the others may have moved on.
    async fn mind_the_lease(&self) {
        loop {
            let expiry = *self.renewed.lock() + LEASE;
            if Instant::now() >= expiry {
                let error = self.last_error.lock().as_ref().map(ToString::to_string);
                self.set_cut_off(Some(error.unwrap_or_else(|| "etcd has not answered in time".to_owned())));
            }
            tokio::time::sleep_until(expiry.max(Instant::now() + RETRY)).await;
        }
    }

    fn set_cut_off(&self, reason: Option<String>) {
        let Context { hub, roster, .. } = &*self.context;
        hub.metrics.control.store_up.set(reason.is_none().into());
        let was_cut_off = roster.fleet.borrow().cut_off.is_some();
        match &reason {
            Some(reason) if !was_cut_off => {
                hub.events.warn(
                    "fleet",
                    None,
                    format!("{reason}. Clients are served, but nothing can change"),
                );
            }
            None if was_cut_off => hub.events.info("fleet", None, "etcd answers again"),
            _ => {}
        }
        roster.fleet.send_if_modified(|fleet| std::mem::replace(&mut fleet.cut_off, reason) != fleet.cut_off);
        self.context.publish();
    }

    async fn session(&self, standing: watch::Receiver<bool>) -> Result<Infallible, StoreError> {
        let (asked, known) = (Instant::now(), *self.lease.lock());
        let lease = match known {
            Some(lease) if self.etcd.renew(lease).await? => lease,
            _ => self.etcd.grant(LEASE).await?,
        };
        *self.lease.lock() = Some(lease);
        let take_part = async {
            // Before the record is read: a leader either sees this proxy, or this proxy sees its change.
            let own = self.context.roster.own.borrow().clone();
            self.etcd.announce(&own, lease).await?;
            tokio::select! {
                ended = self.follow(asked) => ended,
                ended = self.report(lease) => ended,
                ended = self.stand(lease, standing) => ended,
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
            // Before the snapshot, which a commit of this proxy's own may overtake.
            let known = self.context.record();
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

    fn apply(&self, changes: Vec<Change>, afresh: bool) {
        let context = &self.context;
        let mut fleet = context.roster.fleet.borrow().clone();
        if afresh {
            (fleet.peers, fleet.leader) = (Vec::new(), None);
        }
        for change in changes {
            match change {
                Change::Record(record) if record.topology.id != context.record().topology.id => {}
                Change::Record(record) => {
                    fleet.watched = Some(record.version);
                    context.adopt(*record);
                }
                Change::Leader(id) => fleet.leader = id,
                Change::Member(member) if member.id == context.hub.proxy_id => {}
                Change::Member(member) => {
                    fleet.peers.retain(|peer| peer.id != member.id);
                    fleet.peers.push(member);
                }
                Change::Left(id) => fleet.peers.retain(|peer| peer.id != id),
            }
        }
        context.roster.fleet.send_if_modified(|old| std::mem::replace(old, fleet) != *old);
    }

    async fn report(&self, lease: Lease) -> Result<Infallible, StoreError> {
        let mut own = self.context.roster.own.subscribe();
        let mut shared = Vec::new();
        loop {
            let member = own.borrow_and_update().clone();
            // Before the acknowledgement, which the leader takes as the sign that they are there.
            // Not while requests are held, when every millisecond counts.
            if !self.context.record().holds.is_changing_over() {
                let crossings = self.context.hub.crossings.list();
                if crossings != shared {
                    self.etcd.share(&crossings, lease).await?;
                    shared = crossings;
                }
            }
            self.etcd.announce(&member, lease).await?;
            // The sender lives as long as the context, so this cannot fail.
            let _ = own.changed().await;
        }
    }

    async fn stand(
        &self,
        lease: Lease,
        mut standing: watch::Receiver<bool>,
    ) -> Result<Infallible, StoreError> {
        let mut fleet = self.context.roster.changes();
        loop {
            let Fleet { leader, abstains, .. } = fleet.borrow_and_update().clone();
            let willing = *standing.borrow_and_update() && !abstains;
            match leader {
                None if willing => self.etcd.campaign(lease).await?,
                Some(id) if !willing && id == self.context.hub.proxy_id => self.etcd.resign().await?,
                _ => {}
            }
            tokio::select! {
                Ok(()) = standing.changed() => {}
                _ = fleet.changed() => {}
            }
        }
    }
}
