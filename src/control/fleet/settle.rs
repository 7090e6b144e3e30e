//! Waiting until no proxy acts on an older record: each has acknowledged the latest, or is fenced.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::stale_links::StaleLinks;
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
/// For a master that the change does not depend on. The fence refresher fences it when it answers again.
const BYSTANDER_TIMEOUT: Duration = Duration::from_millis(250);

/// Later requests across shards queue behind a pause, so it is given up after this long.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(1);

/// While this lives, no request that crosses shards runs on any proxy, and none is half done.
pub struct CrossShardPause(Option<Pause>);

impl CrossShardPause {
    /// Fails if the pause has been lost. Call it in the commit that relies on the pause.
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
    stale_links: StaleLinks,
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
        Settler { hub, store, state, roster, publisher, dialer, stale_links: StaleLinks::default() }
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
        // behind. With a lone proxy, only the process that it replaced can have stale links.
        if self.roster.in_fleet() || !self.stale_links.have_begun() {
            self.stale_links.require(record.version);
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

    /// Pauses all requests across shards. Keys may change owner only during such a pause, which must last
    /// until every proxy has settled on the change. `None` if the running requests do not end soon; try again
    /// later. The journals of `shards` must have been read.
    pub async fn pause_cross_shard(
        &self,
        shards: impl IntoIterator<Item = ShardId>,
    ) -> Option<CrossShardPause> {
        self.pause_cross_shard_within(PAUSE_TIMEOUT, shards).await
    }

    /// As [`Settler::pause_cross_shard`], which gives up after `wait`.
    pub async fn pause_cross_shard_within(
        &self,
        wait: Duration,
        shards: impl IntoIterator<Item = ShardId>,
    ) -> Option<CrossShardPause> {
        let record = self.state.record();
        if record.topology.cross_shard.is_refuse() {
            return Some(CrossShardPause(None));
        }
        if shards.into_iter().any(|id| self.publisher.closed_for(&record, id).is_some()) {
            return None;
        }
        tokio::time::timeout(wait, self.hub.locks.pause()).await.ok().map(Some).map(CrossShardPause)
    }

    /// Lets requests across shards run again once every proxy has the present record.
    pub async fn resume_cross_shard(&self, paused: CrossShardPause) {
        if paused.0.is_some() {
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
                && fleet.peers.iter().filter(is_behind).all(|peer| self.stale_links.is_stuck(peer))
        };
        let mut fleet = self.roster.changes();
        if tokio::time::timeout(PEER_TIMEOUT, fleet.wait_for(decided)).await.is_err() {
            self.stale_links.give_up_on(fleet.borrow().peers.iter().filter(is_behind));
        }
    }

    async fn fence_master(
        &self,
        record: &Record,
        shard: &Shard,
        is_required: bool,
    ) -> Result<(), ControlError> {
        let hold = record.holds.shards.get(&shard.id).or(record.holds.all.and(Some(&Hold::Held)));
        let Some(version) = self.stale_links.due_version(&shard.master).filter(|_| hold != Some(&Hold::Down))
        else {
            return Ok(());
        };
        let fencing = async {
            let (mut link, _) = self.dialer.connect(&shard.master, "sweep", Protocol::Resp2).await?;
            self.fence_node(&shard.master, &mut link, version).await
        };
        if !is_required && hold.is_none() && !record.holds.flipping.contains(&shard.id) {
            if !record.holds.is_changing_over() {
                let _ = tokio::time::timeout(BYSTANDER_TIMEOUT, fencing).await;
            }
            return Ok(());
        }
        fencing.await.map_err(|error| {
            ControlError::Unavailable(format!(
                "shard {:?}: cannot fence proxies that are behind off {}: {error}",
                shard.name, shard.master
            ))
        })
    }

    /// Fences the node over `link`, unless that was done since the last change that called for it.
    pub(super) async fn fence_if_due(&self, node: &Address, link: &mut Connection) -> Result<(), NodeError> {
        match self.stale_links.due_version(node) {
            Some(version) => self.fence_node(node, link, version).await,
            None => Ok(()),
        }
    }

    /// Raises the node's fence, then kills the links of every proxy that has not settled on `version`.
    async fn fence_node(&self, node: &Address, link: &mut Connection, version: u64) -> Result<(), NodeError> {
        // What a node forbids was reported at the start; the rest is still worth doing.
        unless_forbidden(fence::raise(link, &self.state.stored_record().topology).await)?;
        let mut stale = unless_forbidden(fence::proxy_links(link).await)?;
        let spare_current_proxies = |stale: &mut Vec<ProxyLink>, peers: &[Member]| {
            stale.retain(|link| !peers.iter().any(|peer| peer.id == link.proxy && peer.settled >= version));
        };
        stale.retain(|link| link.proxy != self.hub.proxy_id && !link.is_harmless());
        spare_current_proxies(&mut stale, &self.roster.fleet().peers);
        if !stale.is_empty() {
            // The watch may not have told yet of a proxy that has just joined.
            spare_current_proxies(&mut stale, &self.live_peers().await.map_err(std::io::Error::other)?);
        }
        for old in &stale {
            unless_forbidden(old.kill(link).await)?;
        }
        for proxy in stale.iter().map(|link| &link.proxy).collect::<BTreeSet<_>>() {
            let message = format!("proxy {proxy} did not acknowledge a change and is fenced off {node}");
            self.hub.events.warn("fence", None, message);
        }
        self.stale_links.done(node, version);
        Ok(())
    }
}
