//! One method for each route and each signal.

use std::collections::BTreeMap;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;

use super::answers::{Frozen, Location, PlacedPin, ProxyInfo};
use super::failover::{self, ReplicaRequest, SwitchoverRequest};
use super::losses::{self, LossNotice};
use crate::control::advise::AdviceRequest;
use crate::control::backup::{BackupAnswer, BackupRequest, RestoreRequest};
use crate::control::error::ControlError;
use crate::control::failover::replicas;
use crate::control::health::{self, NodeStatus, Refusals};
use crate::control::migrate::{
    self, AddPin, AddShard, Answer, ChangeCrossShard, ChangePlacement, MovePin, MoveSlots, Rebalance,
    RemovePin, RemoveShard,
};
use crate::control::process::{Parts, Process};
use crate::control::start::{self, Start};
use crate::control::state::Leader;
use crate::control::state::export::TopologyDocument;
use crate::hash::Slot;
use crate::hub::Hub;
use crate::net::Stream;
use crate::store::{Member, Operation, OperationId, Record};
use crate::topology::Router;

#[derive(Clone)]
pub struct Control {
    parts: Arc<Parts>,
    process: Arc<Process>,
}

/// The life of the process.
impl Control {
    /// Opens or seeds the state and publishes the first view. Its tasks run on the caller's runtime.
    pub async fn start(hub: Arc<Hub>, start: Start) -> anyhow::Result<Control> {
        let (parts, process) = Process::start(hub, start).await?;
        Ok(Control { parts: Arc::new(parts), process: Arc::new(process) })
    }

    /// The state file's lock, for the process that replaces this one.
    pub fn state_lock(&self) -> Option<BorrowedFd<'_>> {
        self.process.state_lock()
    }

    /// A socket for the process that replaces this one, over which the two share their locks.
    pub fn pair(&self) -> std::io::Result<OwnedFd> {
        self.process.peers.pair()
    }

    /// Takes the link that another proxy of the fleet has opened for its locks.
    pub fn accept_peer(&self, stream: Box<dyn Stream>) {
        self.process.peers.accept(stream);
    }

    /// Why this proxy may serve no request, if that is so.
    pub fn obstacle(&self) -> Option<String> {
        self.process.peers.obstacle()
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
        self.parts.state.leader()
    }
}

/// The routes.
impl Control {
    pub fn topology(&self) -> TopologyDocument {
        TopologyDocument::of(&self.parts.records.latest())
    }

    pub async fn import(&self, document: TopologyDocument) -> Result<TopologyDocument, ControlError> {
        start::import(&self.parts.hub, &self.parts.state, &self.parts.settler, document).await?;
        Ok(self.topology())
    }

    pub fn locate(&self, db: u32, key: &[u8]) -> Location {
        let topology = &self.parts.records.latest().topology;
        let route = Router::new(topology).route(db, key);
        let shard = &topology.shards[route.shard];
        let flipped =
            topology.transition.as_ref().filter(|transition| transition.flipped.contains(route.slot));
        let layout = flipped.map_or(&topology.layout, |transition| &transition.next);
        Location {
            slot: Slot::of(layout.tag(db, key)).index() as u16,
            shard: shard.name.clone(),
            master: shard.master.to_string(),
            pin: layout.pin(db, key).map(|pin| pin.name.clone()),
        }
    }

    pub fn proxies(&self) -> Vec<ProxyInfo> {
        let leads_here = self.leader() == Leader::Here;
        let (own, fleet) = (self.parts.roster.own(), self.parts.roster.fleet());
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
    pub async fn freeze(&self, frozen: bool) -> Result<Frozen, ControlError> {
        if self.parts.state.commit(|record| Ok(std::mem::replace(&mut record.frozen, frozen))).await?
            != frozen
        {
            let message = if frozen { "automatic changes are stopped" } else { "automatic changes resume" };
            self.parts.hub.events.info("freeze", None, message);
        }
        Ok(Frozen { frozen })
    }

    pub async fn switchover(
        &self,
        name: &str,
        request: SwitchoverRequest,
    ) -> Result<Operation, ControlError> {
        let Parts { hub, state, health, operations, .. } = &*self.parts;
        operations.get(failover::switchover(hub, state, health, name, request).await?)
    }

    pub async fn add_replica(&self, name: &str, request: ReplicaRequest) -> Result<Operation, ControlError> {
        let Parts { hub, state, health, operations, .. } = &*self.parts;
        operations.get(failover::add_replica(hub, state, health, name, request).await?)
    }

    pub async fn remove_replica(&self, name: &str, replica: &str) -> Result<Operation, ControlError> {
        let Parts { hub, state, health, operations, dialer, settler, .. } = &*self.parts;
        let address = failover::address("address", replica)?;
        operations.get(replicas::remove(hub, state, health, dialer, settler, name, &address).await?)
    }

    pub async fn add_shard(&self, request: AddShard) -> Result<Answer, ControlError> {
        self.parts.planner().add_shard(&self.parts.health, request).await
    }

    pub async fn remove_shard(&self, name: &str, request: RemoveShard) -> Result<Answer, ControlError> {
        self.parts.planner().remove_shard(name, request).await
    }

    pub async fn move_slots(&self, request: MoveSlots) -> Result<Answer, ControlError> {
        self.parts.planner().move_slots(request).await
    }

    pub async fn rebalance(&self, request: Rebalance) -> Result<Answer, ControlError> {
        self.parts.planner().rebalance(request).await
    }

    pub async fn change_placement(&self, request: ChangePlacement) -> Result<Answer, ControlError> {
        self.parts.planner().change_placement(request).await
    }

    pub async fn change_cross_shard(&self, request: ChangeCrossShard) -> Result<Answer, ControlError> {
        migrate::switch::request(self.parts.planner(), request).await
    }

    pub fn pins(&self) -> Vec<PlacedPin> {
        PlacedPin::list(&self.parts.records.latest().topology)
    }

    pub async fn add_pin(&self, request: AddPin) -> Result<Answer, ControlError> {
        self.parts.planner().add_pin(request).await
    }

    pub async fn remove_pin(&self, name: &str, request: RemovePin) -> Result<Answer, ControlError> {
        self.parts.planner().remove_pin(name, request).await
    }

    pub async fn move_pin(&self, name: &str, request: MovePin) -> Result<Answer, ControlError> {
        self.parts.planner().move_pin(name, request).await
    }

    /// The requests that this proxy has refused lately.
    pub fn refusals(&self) -> Refusals {
        self.parts.refusals.now(&self.parts.hub)
    }

    pub async fn audit(&self) -> Result<Operation, ControlError> {
        let Parts { hub, state, operations, dialer, .. } = &*self.parts;
        migrate::start_audit(hub, state, operations, dialer).await
    }

    pub async fn advise(&self, request: AdviceRequest) -> Result<Operation, ControlError> {
        self.parts.adviser().start(&self.parts.state, request).await
    }

    pub async fn back_up(&self, request: BackupRequest) -> Result<BackupAnswer, ControlError> {
        self.parts.backups().back_up(request).await
    }

    pub async fn restore(&self, request: RestoreRequest) -> Result<Operation, ControlError> {
        self.parts.backups().restore(request).await
    }

    /// Returns what passes a stream to the backup or the restore `id`.
    pub fn admit_channel(
        &self,
        id: OperationId,
    ) -> Result<impl FnOnce(Box<dyn Stream>) + use<>, ControlError> {
        self.parts.agents.admit(id)
    }

    /// Oldest first.
    pub fn operations(&self) -> Vec<Operation> {
        self.parts.operations.list()
    }

    pub fn operation(&self, id: OperationId) -> Result<Operation, ControlError> {
        self.parts.operations.get(id)
    }

    pub async fn cancel(&self, id: OperationId) -> Result<Operation, ControlError> {
        self.parts.state.cancel(id).await
    }

    /// Every node, as this proxy sees it.
    pub fn nodes(&self) -> Vec<NodeStatus> {
        let record = self.parts.records.latest();
        let shards = record.topology.shards.iter();
        let failover = &self.parts.hub.settings().config.failover;
        shards
            .flat_map(|shard| {
                self.parts.health.look(&record, shard, |snapshot| health::nodes(snapshot, failover))
            })
            .collect()
    }

    pub fn losses(&self) -> Vec<LossNotice> {
        losses::list(&self.parts.records.latest())
    }

    /// Answers with the notices that remain.
    pub async fn dismiss_loss(&self, shard: &str) -> Result<Vec<LossNotice>, ControlError> {
        self.parts.state.commit(|record| losses::dismiss(record, shard)).await?;
        Ok(self.losses())
    }

    /// Brings the series of the shards and nodes up to date.
    pub fn measure(&self) {
        health::measure(&self.parts.hub, &self.parts.records, &self.parts.health);
    }

    /// The settings that new and restarted nodes get.
    pub fn node_settings(&self) -> BTreeMap<String, String> {
        let settings = &self.parts.records.latest().node_settings;
        settings.iter().map(|(name, setting)| (name.clone(), setting.value.clone())).collect()
    }

    /// Stops passing a setting on. The nodes keep their present values.
    pub async fn forget_node_setting(&self, name: &str) -> Result<BTreeMap<String, String>, ControlError> {
        let unknown = || ControlError::NotFound(format!("{name:?} is not among the settings that nodes get"));
        let forget =
            |record: &mut Record| record.node_settings.remove(&name.to_ascii_lowercase()).ok_or_else(unknown);
        self.parts.state.commit(forget).await?;
        Ok(self.node_settings())
    }
}
