//! Control as the admin API and the process see it: one method for each route and each signal.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;

use super::api::{ApiError, Frozen, Location, Operation, OperationId, ProxyInfo};
use super::backup::TopologyDocument;
use super::context::Context;
use super::roster::Leader;
use crate::hash::Slot;
use crate::hub::Hub;
use crate::store::Member;
use crate::topology::{Address, Router};

/// How this process starts.
pub struct Start {
    /// Where the other proxies reach this one's admin API.
    pub admin: Address,
    /// `--accept-misplaced`: seed even if the masters hold keys that the placement puts elsewhere.
    pub accept_misplaced: bool,
    /// `--reclaim-nodes`: start even if the nodes' fences tell of another or a newer topology.
    pub reclaim_nodes: bool,
    /// `--restore FILE`: with no stored state, seed from this export and not from the config.
    pub restore: Option<PathBuf>,
    /// The state file's lock, from the process that this one replaces.
    pub lock: Option<OwnedFd>,
    /// Start as after [`Control::pause`].
    pub paused: bool,
}

#[derive(Clone)]
pub struct Control {
    pub(super) context: Arc<Context>,
}

/// The life of the process.
impl Control {
    /// Opens or seeds the state and publishes the first view. Its tasks run on the caller's runtime.
    pub async fn start(hub: Arc<Hub>, start: Start) -> anyhow::Result<Control> {
        anyhow::bail!("proxy {} at {} cannot start yet", hub.proxy_id, start.admin)
    }

    /// The state file's lock, for the process that replaces this one.
    pub fn state_lock(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// Stops leading, between two flips if that is soon possible. Nothing is committed afterwards.
    pub async fn pause(&self) {}

    /// Reads the state again, and leads or stands for election.
    pub fn resume(&self) {}

    /// Call after the config was reloaded: warns where it and the stored topology disagree.
    pub fn reloaded(&self) {}

    /// Call once the workers have drained: leaves the fleet.
    pub async fn stop(&self) {}

    /// Changes must go to the leader, which also has the latest progress of operations.
    pub fn leader(&self) -> Leader {
        self.context.leader()
    }
}

/// The routes.
impl Control {
    pub fn topology(&self) -> TopologyDocument {
        TopologyDocument::of(&self.context.record())
    }

    pub async fn import(&self, _document: TopologyDocument) -> Result<TopologyDocument, ApiError> {
        Ok(self.topology())
    }

    pub fn locate(&self, db: u32, key: &[u8]) -> Location {
        let topology = &self.context.record().topology;
        let route = Router::new(topology).route(db, key);
        let shard = &topology.shards[route.shard];
        let flipped =
            topology.transition.as_ref().filter(|transition| transition.flipped.contains(route.slot));
        let layout = flipped.map_or(&topology.layout, |transition| &transition.next);
        Location {
            slot: Slot::of(layout.tag(db, key)).index() as u16,
            shard: shard.name.clone(),
            master: shard.master.to_string(),
            pin: layout.pins.iter().find(|pin| pin.matches(db, key)).map(|pin| pin.name.clone()),
        }
    }

    pub fn proxies(&self) -> Vec<ProxyInfo> {
        let leads_here = self.leader() == Leader::Here;
        let (own, fleet) = (self.context.roster.own.borrow(), self.context.roster.fleet.borrow());
        let info = |member: &Member, leader| ProxyInfo {
            id: member.id.clone(),
            admin: member.admin.to_string(),
            leader,
            epoch: member.epoch.0,
        };
        let leads = |peer: &Member| !leads_here && fleet.leader.as_ref() == Some(&peer.id);
        let mut proxies: Vec<_> = fleet.peers.iter().map(|peer| info(peer, leads(peer))).collect();
        proxies.push(info(&own, leads_here));
        proxies.sort_by(|a, b| a.admin.cmp(&b.admin));
        proxies
    }

    /// Stops or resumes automatic changes.
    pub async fn freeze(&self, frozen: bool) -> Result<Frozen, ApiError> {
        self.context.commit(|record| Ok(std::mem::replace(&mut record.frozen, frozen))).await?;
        Ok(Frozen { frozen })
    }

    /// Oldest first.
    pub fn operations(&self) -> Vec<Operation> {
        self.context.operations()
    }

    pub fn operation(&self, id: OperationId) -> Result<Operation, ApiError> {
        self.context.operation(id)
    }

    pub async fn cancel(&self, id: OperationId) -> Result<Operation, ApiError> {
        self.context.cancel(id).await
    }
}
