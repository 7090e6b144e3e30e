//! The leader's work of following a Redis Cluster whose masters are shards: its slots and its nodes.
//!
//! The cluster's failovers are mostly [`super::failover`]'s to follow, since its probes see them first.

use std::collections::HashMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::copy::masters::RESHARDING;
use super::error::ControlError;
use super::fleet::Settler;
use super::health::SLOW;
use super::nodes::NodeDialer;
use super::nodes::cluster::{self, Answer, ClusterMap};
use super::state::State;
use crate::hub::Hub;
use crate::net::{Connection, NodeError};
use crate::node::ClusterNode;
use crate::resp::Protocol;
use crate::store::migration::Stage;
use crate::store::{Hold, Outcome, Record};
use crate::topology::{Address, Shard, ShardId, Topology};

/// Requests for a slot that has moved wait about this long,
const POLL: Duration = Duration::from_millis(50);
/// and this much longer for each node, since both the answers and their lengths grow with that number.
const POLL_PER_NODE: Duration = Duration::from_millis(5);
/// A master that hands over still answers what it was sent. Following sooner would cut that off.
const OLD_MASTER_GRACE: Duration = Duration::from_secs(1);

pub struct ClusterFollower {
    pub hub: Arc<Hub>,
    pub state: Arc<State>,
    pub dialer: NodeDialer,
    pub settler: Arc<Settler>,
}

/// What lasts from one round of questions to the next.
#[derive(Default)]
struct Poller {
    links: HashMap<Address, Connection>,
    ids: HashMap<Address, String>,
    has_complained: bool,
}

impl ClusterFollower {
    /// Runs while this proxy leads. It may be dropped at any point.
    pub async fn lead(self) {
        let mut records = self.state.records();
        // An earlier leader may have left its holds behind.
        let mut held: Vec<_> = self.state.record().holds.shards.keys().copied().collect();
        let (mut poller, mut promoted_at) = (Poller::default(), None);
        loop {
            if self.state.record().topology.cluster_shard().is_none() {
                poller = Poller::default();
                let _ = records.wait_for(|record| record.topology.cluster_shard().is_some()).await;
            }
            let answers = poller.ask(&self).await;
            let (map, record) = (ClusterMap::merge(&answers, &poller.ids), self.state.record());
            let next = map.follow(&record.topology);
            let is_promoted =
                |new: &Shard| record.topology.shard(new.id).is_some_and(|old| old.master != new.master);
            promoted_at =
                next.shards.iter().any(is_promoted).then(|| promoted_at.unwrap_or_else(Instant::now));
            if next != record.topology
                && promoted_at.is_none_or(|at| at.elapsed() >= OLD_MASTER_GRACE)
                && let Err(error) = self.follow(&map, &answers, &mut held).await
            {
                tracing::debug!("cannot follow the cluster yet: {error}");
            }
            let reopen = |record: &mut Record| {
                release(record, &held);
                Ok(())
            };
            if !held.is_empty() && self.state.commit(reopen).await.is_ok() {
                held.clear();
            }
            sleep(POLL + POLL_PER_NODE * answers.len() as u32).await;
        }
    }

    /// The shards that lose slots are held and drained first. Otherwise a client's request could reach a
    /// slot's new master while an earlier one is on its way back from the old.
    async fn follow(
        &self,
        map: &ClusterMap,
        answers: &[Answer],
        held: &mut Vec<ShardId>,
    ) -> Result<(), ControlError> {
        let answers_now = |shard: &Shard| answers.iter().any(|(address, _)| *address == shard.master);
        let to_drain = |record: &Record| -> Vec<ShardId> {
            let next = map.follow(&record.topology);
            losers(&record.topology, &next).filter(|shard| answers_now(shard)).map(|shard| shard.id).collect()
        };
        let hold = |record: &mut Record| {
            if losers(&record.topology, &map.follow(&record.topology)).next().is_some() {
                stop_migration(record);
            }
            for id in to_drain(record) {
                if let Entry::Vacant(entry) = record.holds.shards.entry(id) {
                    entry.insert(Hold::Held);
                    held.push(id);
                }
            }
            Ok(())
        };
        self.state.commit(hold).await?;
        let holds = self.state.record().holds.shards.clone();
        if !held.is_empty() {
            self.settler.settle().await?;
        }
        let change = |record: &mut Record| {
            let next = map.follow(&record.topology);
            // A move that is being checked has a layout of its own, which would undo this one.
            let is_checking =
                matches!(&record.migration, Some(it) if matches!(it.stage, Stage::Checking { .. }));
            let is_drained = |id: &ShardId| held.contains(id) && holds.get(id) == record.holds.shards.get(id);
            if (is_checking && next.layout != record.topology.layout)
                || !to_drain(record).iter().all(is_drained)
            {
                return Err(ControlError::Conflict("another change is under way".to_owned()));
            }
            release(record, held);
            let news = describe(&record.topology, &next);
            record.topology = next;
            forget_departed(record);
            Ok(news)
        };
        for (shard, message) in self.state.commit(change).await? {
            self.hub.events.info("cluster", Some(&shard), message);
        }
        held.clear();
        Ok(())
    }
}

impl Poller {
    async fn ask(&mut self, ClusterFollower { hub, state, dialer, .. }: &ClusterFollower) -> Vec<Answer> {
        let (record, mut links) = (state.record(), std::mem::take(&mut self.links));
        let shards = record.topology.shards.iter().filter(|shard| shard.in_cluster);
        let nodes: Vec<_> = shards.flat_map(Shard::nodes).collect();
        let outcomes = join_all(nodes.iter().map(|&node| ask_one(dialer, node, links.remove(node)))).await;
        let (mut answers, mut refusal) = (Vec::new(), None);
        for (&node, outcome) in nodes.iter().zip(outcomes) {
            match outcome {
                Ok((link, answer)) => {
                    self.links.insert(node.clone(), link);
                    answers.push((node.clone(), answer));
                }
                Err(error) if error.is_forbidden() => refusal = Some((node, error)),
                // The probes report a node that does not answer.
                Err(_) => {}
            }
        }
        if let Some((node, error)) = refusal.as_ref().filter(|_| !self.has_complained) {
            let message = format!("{node} forbids CLUSTER NODES, so a reshard may not be followed: {error}");
            hub.events.warn("cluster", None, message);
        }
        self.has_complained |= refusal.is_some();
        self.ids.retain(|address, _| nodes.contains(&address));
        self.ids.extend(cluster::ids(&answers));
        answers
    }
}

async fn ask_one(
    dialer: &NodeDialer,
    node: &Address,
    link: Option<Connection>,
) -> Result<(Connection, Vec<ClusterNode>), NodeError> {
    let mut link = match link {
        Some(link) => link,
        None => dialer.connect_within(node, "cluster", Protocol::Resp2, SLOW).await?.0,
    };
    let nodes = ClusterNode::ask(&mut link).await?;
    Ok((link, nodes))
}

/// The shards that have slots under `old` which they lack under `new`.
fn losers<'a>(old: &'a Topology, new: &Topology) -> impl Iterator<Item = &'a Shard> {
    old.shards.iter().filter(move |shard| {
        let mut lost = old.slots_of(shard.id);
        lost.remove_all(&new.slots_of(shard.id));
        !lost.is_empty()
    })
}

/// Fails the move under way, whose copies may lack keys that the cluster has moved to another master.
fn stop_migration(record: &mut Record) {
    let moving = record.migration.as_ref().filter(|migration| !matches!(migration.stage, Stage::Closing(_)));
    let Some(id) = moving.map(|migration| migration.operation) else { return };
    if let Some(operation) = record.operation_mut(id) {
        operation.cancelling = true;
    }
    record.finish_operation(id, Outcome::Failed(RESHARDING.to_owned()));
}

/// Failover never holds a cluster's shard, but it may hold a plain one.
fn release(Record { holds, topology, .. }: &mut Record, held: &[ShardId]) {
    holds
        .shards
        .retain(|id, _| !held.contains(id) || topology.shard(*id).is_some_and(|shard| !shard.in_cluster));
}

fn forget_departed(Record { failover, topology, .. }: &mut Record) {
    for shard in topology.shards.iter().filter(|shard| shard.in_cluster) {
        if let Some(replication) = failover.shards.get_mut(&shard.id) {
            let is_replica = |node: &Address| shard.replicas.iter().any(|replica| replica.address == *node);
            replication.replicas.retain(|node, _| is_replica(node));
            replication.witnesses.retain(|node, _| is_replica(node));
        }
    }
}

/// Each change in words, with the name of its shard.
fn describe(old: &Topology, new: &Topology) -> Vec<(String, String)> {
    let mut news = Vec::new();
    for shard in new.shards.iter().filter(|shard| shard.in_cluster) {
        let mut tell = |message: String| news.push((shard.name.clone(), message));
        let mut gained = new.slots_of(shard.id);
        gained.remove_all(&old.slots_of(shard.id));
        if !gained.is_empty() {
            tell(format!("the cluster has moved the slots {gained} to its master {}", shard.master));
        }
        let Some(before) = old.shard(shard.id) else { continue };
        if before.master != shard.master {
            tell(format!(
                "{} is the master in place of {}: the cluster names it",
                shard.master, before.master
            ));
        }
        for node in shard.nodes().filter(|node| !before.nodes().any(|known| known == *node)) {
            tell(format!("{node} has joined: the cluster has made it a replica"));
        }
        for node in before.nodes().filter(|node| !shard.nodes().any(|kept| kept == *node)) {
            tell(format!("{node} has left: it is no longer among the cluster's replicas of this master"));
        }
    }
    for shard in old.shards.iter().filter(|shard| new.shard(shard.id).is_none()) {
        news.push((shard.name.clone(), "it is removed, since the cluster has left it no slot".to_owned()));
    }
    news
}
