//! Control as the admin API and the process see it: one method for each route and each signal.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::advise::{self, AdviceRequest};
use super::api::{ApiError, Frozen, Location, Operation, OperationId, ProxyInfo};
use super::backup::TopologyDocument;
use super::context::Context;
use super::migrate::{self, AddShard, Answer, ChangePlacement, MoveSlots, Rebalance, RemoveShard};
use super::process::Process;
use super::roster::Leader;
use super::start::{self, Start};
use crate::hash::Slot;
use crate::hub::Hub;
use crate::store::Member;
use crate::topology::Router;

#[derive(Clone)]
pub struct Control {
    pub(super) context: Arc<Context>,
    process: Arc<Process>,
}

/// The life of the process.
impl Control {
    /// Opens or seeds the state and publishes the first view. Its tasks run on the caller's runtime.
    pub async fn start(hub: Arc<Hub>, start: Start) -> anyhow::Result<Control> {
        let (context, process) = Process::start(hub, start).await?;
        Ok(Control { context, process: Arc::new(process) })
    }

    /// The state file's lock, for the process that replaces this one.
    pub fn state_lock(&self) -> Option<BorrowedFd<'_>> {
        self.process.state_lock()
    }

    /// Stops leading, between two flips if that is soon possible. Nothing is committed afterwards.
    pub async fn pause(&self) {
        self.process.pause().await;
    }

    /// Reads the state again, and leads or stands for election.
    pub fn resume(&self) {
        self.process.resume();
    }

    /// Call after the config was reloaded: warns where it and the stored topology disagree.
    pub fn reloaded(&self) {
        self.process.warn_of_disagreements();
    }

    /// Call once the workers have drained: leaves the fleet.
    pub async fn stop(&self) {
        self.process.stop().await;
    }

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

    pub async fn import(&self, document: TopologyDocument) -> Result<TopologyDocument, ApiError> {
        start::import(&self.context, document).await?;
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
        if self.context.commit(|record| Ok(std::mem::replace(&mut record.frozen, frozen))).await? != frozen {
            let message = if frozen { "automatic changes are stopped" } else { "automatic changes resume" };
            self.context.hub.events.info("freeze", None, message);
        }
        Ok(Frozen { frozen })
    }

    pub async fn add_shard(&self, request: AddShard) -> Result<Answer, ApiError> {
        migrate::routes::add_shard(&self.context, request).await
    }

    pub async fn remove_shard(&self, name: &str, request: RemoveShard) -> Result<Answer, ApiError> {
        migrate::routes::remove_shard(&self.context, name, request).await
    }

    pub async fn move_slots(&self, request: MoveSlots) -> Result<Answer, ApiError> {
        migrate::routes::move_slots(&self.context, request).await
    }

    pub async fn rebalance(&self, request: Rebalance) -> Result<Answer, ApiError> {
        migrate::routes::rebalance(&self.context, request).await
    }

    pub async fn change_placement(&self, request: ChangePlacement) -> Result<Answer, ApiError> {
        migrate::routes::change_placement(&self.context, request).await
    }

    pub async fn audit(&self) -> Result<Operation, ApiError> {
        migrate::routes::audit(&self.context).await
    }

    pub async fn advise(&self, request: AdviceRequest) -> Result<Operation, ApiError> {
        advise::start(&self.context, request).await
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
