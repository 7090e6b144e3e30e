//! Waiting until no proxy acts on an older record: each has acknowledged the latest, or is fenced.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::sweeps::Sweeps;
use crate::control::error::ControlError;
use crate::control::health::Publisher;
use crate::control::nodes::NodeDialer;
use crate::control::nodes::fence::{self, ProxyLink, unless_forbidden};
use crate::control::state::{Fleet, Roster, State};
use crate::hub::locks::Pause;
use crate::hub::{CrossSlotRequest, Hub};
use crate::net::{Connection, NodeError};
use crate::resp::Protocol;
use crate::store::{ATOMIC_FORMAT, Hold, Member, Record, Store, StoreError};
use crate::topology::{Address, Shard, ShardId};

/// As long as a lease lasts, so that a stuck proxy holds a change up no longer than a dead one.
const PEER_TIMEOUT: Duration = Duration::from_secs(3);
/// For a master that the change does not depend on. The fence refresher sweeps it when it answers again.
const BYSTANDER_TIMEOUT: Duration = Duration::from_millis(250);

/// Later programs queue behind a pause, so it is given up after this long.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(1);

/// While this lives, no request that crosses shards runs on any proxy, and none is half done.
pub struct Quiet(Option<Pause>);

impl Quiet {
    /// Call in the commit that relies on it.
    pub fn check(&self) -> Result<(), ControlError> {
        match &self.0 {
            Some(pause) if !pause.holds() => {
                Err(ControlError::Unavailable("this proxy has lost its locks".into()))
            }
            _ => Ok(()),
        }
    }
}

pub struct Settler {
    hub: Arc<Hub>,
    store: Arc<dyn Store>,
    state: Arc<State>,
    roster: Roster,
    publisher: Arc<Publisher>,
    dialer: NodeDialer,
    sweeps: Sweeps,
}

impl Settler {
    pub fn new(
        hub: Arc<Hub>,
        store: Arc<dyn Store>,
        state: Arc<State>,
        roster: Roster,
        publisher: Arc<Publisher>,
        dialer: NodeDialer,
    ) -> Settler {
        Settler { hub, store, state, roster, publisher, dialer, sweeps: Sweeps::default() }
    }

    /// Runs on every proxy: tells the fleet of each record that all the workers have settled on.
    pub async fn acknowledge(self: Arc<Self>) {
        let mut records = self.state.records();
        loop {
            let record = records.borrow_and_update().clone();
            self.hub.settled(self.publisher.serial()).await;
            self.roster.acknowledge(&record);
            let _ = records.changed().await;
        }
    }

    /// The other live proxies, read from the store, since the roster may lag behind it.
    pub async fn live_peers(&self) -> Result<Vec<Member>, StoreError> {
        self.store.peers().await
    }

    /// The live proxies of the fleet, this one included; none on a state file.
    pub async fn members(&self) -> Result<Vec<Member>, ControlError> {
        let mut members = self.live_peers().await?;
        members.extend(self.roster.in_fleet().then(|| self.roster.own()));
        Ok(members)
    }

    /// Call before "atomic" is stored. A proxy that cannot read the record would serve on by its last one.
    pub async fn require_new_proxies(&self) -> Result<(), ControlError> {
        let peers = self.live_peers().await?;
        let old = peers.iter().filter(|peer| peer.reads_format.is_none_or(|format| format < ATOMIC_FORMAT));
        let old: Vec<_> = old.map(|peer| format!("{} at {}", peer.id, peer.admin)).collect();
        if old.is_empty() {
            return Ok(());
        }
        Err(ControlError::Conflict(format!(
            "some proxies of the fleet are too old for cross_shard = \"atomic\": {}. Upgrade them first",
            old.join(", ")
        )))
    }

    /// Waits until every worker of every proxy has settled on the present record, as
    /// [`crate::hub::Hub::settled`] describes, or that proxy is fenced off the nodes.
    ///
    /// Fails if a proxy may be behind and the master of a held or flipping shard cannot be fenced.
    /// It is safe to call again.
    pub async fn settle(&self) -> Result<(), ControlError> {
        self.settle_fencing(None).await
    }

    /// As [`Settler::settle`], and the master of `fenced` must be fenced though its gate is open.
    pub async fn settle_fencing(&self, fenced: Option<ShardId>) -> Result<(), ControlError> {
        let record = self.state.record();
        tokio::join!(self.hub.settled(self.publisher.serial()), self.peers_reach(record.version));
        // A proxy that has lost its lease serves on unseen, so in a fleet only the nodes know who is
        // behind. A lone proxy has just its predecessor's links to fear.
        if self.roster.in_fleet() || !self.sweeps.have_begun() {
            self.sweeps.require(record.version);
        }
        join_all(
            record
                .topology
                .shards
                .iter()
                .map(|shard| self.fence_master(&record, shard, fenced == Some(shard.id))),
        )
        .await
        .into_iter()
        .collect()
    }

    /// Keys may change owner only under this, until every proxy has settled on the change. `None` if the
    /// programs do not end soon; try again later. The journals of `shards` must have been read.
    pub async fn quiet(&self, shards: impl IntoIterator<Item = ShardId>) -> Option<Quiet> {
        self.quiet_within(PAUSE_TIMEOUT, shards).await
    }

    /// As [`Settler::quiet`], which gives up after `wait`.
    pub async fn quiet_within(
        &self,
        wait: Duration,
        shards: impl IntoIterator<Item = ShardId>,
    ) -> Option<Quiet> {
        let record = self.state.record();
        if record.topology.cross_shard.is_refuse() {
            return Some(Quiet(None));
        }
        if shards.into_iter().any(|id| self.publisher.closed_for(&record, id).is_some()) {
            return None;
        }
        tokio::time::timeout(wait, self.hub.locks.pause()).await.ok().map(Some).map(Quiet)
    }

    /// Lets programs run again once every proxy has the present record.
    pub async fn end(&self, quiet: Quiet) {
        if quiet.0.is_some() {
            // A proxy that is behind and cannot be fenced still holds the slots that have moved.
            let _ = self.settle().await;
        }
    }

    /// The requests that crossed slots on any live proxy, up to now.
    pub async fn cross_slot_requests(&self) -> Result<Vec<CrossSlotRequest>, ControlError> {
        if !self.roster.fleet().peers.is_empty() {
            // A proxy shares them before it acknowledges a record, so a new record collects them all.
            self.state.commit_unchanged().await?;
            self.peers_reach(self.state.record().version).await;
        }
        let mut cross_slot_requests = self.hub.cross_slot.list();
        cross_slot_requests.extend(self.store.peer_cross_slot_requests().await?);
        Ok(cross_slot_requests)
    }

    /// A proxy that was given up on is not waited for again until it shows a sign of life.
    async fn peers_reach(&self, version: u64) {
        let is_behind = |peer: &&Member| peer.settled < version;
        let decided = |fleet: &Fleet| {
            fleet.watched.is_none_or(|watched| watched >= version)
                && fleet.peers.iter().filter(is_behind).all(|peer| self.sweeps.is_stuck(peer))
        };
        let mut fleet = self.roster.changes();
        if tokio::time::timeout(PEER_TIMEOUT, fleet.wait_for(decided)).await.is_err() {
            self.sweeps.give_up_on(fleet.borrow().peers.iter().filter(is_behind));
        }
    }

    async fn fence_master(&self, record: &Record, shard: &Shard, insist: bool) -> Result<(), ControlError> {
        let hold = record.holds.shards.get(&shard.id).or(record.holds.all.and(Some(&Hold::Held)));
        let Some(version) = self.sweeps.owed(&shard.master).filter(|_| hold != Some(&Hold::Down)) else {
            return Ok(());
        };
        let sweeping = async {
            let (mut link, _) = self.dialer.connect(&shard.master, "sweep", Protocol::Resp2).await?;
            self.sweep(&shard.master, &mut link, version).await
        };
        if !insist && hold.is_none() && !record.holds.flipping.contains(&shard.id) {
            if !record.holds.is_changing_over() {
                let _ = tokio::time::timeout(BYSTANDER_TIMEOUT, sweeping).await;
            }
            return Ok(());
        }
        sweeping.await.map_err(|error| {
            ControlError::Unavailable(format!(
                "shard {:?}: cannot fence proxies that are behind off {}: {error}",
                shard.name, shard.master
            ))
        })
    }

    /// Sweeps the node over `link`, unless that was done since the last change that called for it.
    pub(super) async fn sweep_if_due(&self, node: &Address, link: &mut Connection) -> Result<(), NodeError> {
        match self.sweeps.owed(node) {
            Some(version) => self.sweep(node, link, version).await,
            None => Ok(()),
        }
    }

    /// Raises the node's fence, then kills the links of every proxy that has not settled on `version`.
    async fn sweep(&self, node: &Address, link: &mut Connection, version: u64) -> Result<(), NodeError> {
        // What a node forbids was reported at the start; the rest is still worth doing.
        unless_forbidden(fence::raise(link, &self.state.stored_record().topology).await)?;
        let mut strays = unless_forbidden(fence::proxy_links(link).await)?;
        let spare = |strays: &mut Vec<ProxyLink>, peers: &[Member]| {
            strays.retain(|link| !peers.iter().any(|peer| peer.id == link.proxy && peer.settled >= version));
        };
        strays.retain(|link| link.proxy != self.hub.proxy_id && !link.is_harmless());
        spare(&mut strays, &self.roster.fleet().peers);
        if !strays.is_empty() {
            // The watch may not have told yet of a proxy that has just joined.
            spare(&mut strays, &self.live_peers().await.map_err(std::io::Error::other)?);
        }
        for stray in &strays {
            unless_forbidden(stray.kill(link).await)?;
        }
        for proxy in strays.iter().map(|link| &link.proxy).collect::<BTreeSet<_>>() {
            let message = format!("proxy {proxy} did not acknowledge a change and is fenced off {node}");
            self.hub.events.warn("fence", None, message);
        }
        self.sweeps.done(node, version);
        Ok(())
    }
}
