//! What the nodes say of who has used them, and whether a topology may be used on them.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use crate::control::nodes::NODE_TIMEOUT;
use crate::control::nodes::fence::{self, ProxyLink};
use crate::net::{Connection, Dialer, Fence, Handshake, NodeError};
use crate::resp::Protocol;
use crate::store::Member;
use crate::topology::{Address, Epoch, Shard, Topology};

/// The nodes of a topology that answered, and those that did not.
pub struct Nodes {
    pub reached: Vec<Node>,
    pub missed: Vec<(Address, NodeError)>,
}

pub struct Node {
    pub address: Address,
    pub link: Connection,
    pub handshake: Handshake,
    /// Links that other proxies are using right now.
    others: Vec<ProxyLink>,
}

/// A fence that speaks against a topology.
pub enum Objection<'a> {
    /// The same deployment has gone further.
    Newer(&'a Address, Epoch),
    /// Another deployment has the node.
    Foreign(&'a Address, &'a Fence),
}

impl Nodes {
    pub async fn visit(dialer: &Dialer, topology: &Topology) -> Nodes {
        let addresses: Vec<_> = topology.shards.iter().flat_map(Shard::nodes).collect();
        let visits = join_all(addresses.iter().map(|address| Node::visit(dialer, address))).await;
        let mut nodes = Nodes { reached: Vec::new(), missed: Vec::new() };
        for (address, visit) in addresses.into_iter().zip(visits) {
            match visit {
                Ok(node) => nodes.reached.push(node),
                Err(error) => nodes.missed.push((address.clone(), error)),
            }
        }
        nodes
    }

    pub fn get(&self, address: &Address) -> Option<&Node> {
        self.reached.iter().find(|node| node.address == *address)
    }

    /// Describes a proxy that is running on these nodes and is not one of `peers`.
    pub fn rival(&self, peers: &[Member]) -> Option<String> {
        let is_stranger = |link: &&ProxyLink| !peers.iter().any(|peer| peer.id == link.proxy);
        let (node, link) =
            self.reached.iter().find_map(|node| Some((node, node.others.iter().find(is_stranger)?)))?;
        Some(format!(
            "another keyway (proxy {}, from {}) is running on {}",
            link.proxy, link.from, node.address
        ))
    }

    /// Forgets the fences that an earlier start has overruled.
    pub fn disregard(&mut self, reclaimed: &BTreeMap<String, Epoch>) {
        for fences in self.reached.iter_mut().filter_map(|node| node.handshake.fences.as_mut()) {
            fences.retain(|fence| !fence::was_reclaimed(fence, reclaimed));
        }
    }

    /// Against a stored topology, a foreign fence counts on a master that lacks ours; on a replica it
    /// may be left from an earlier use. Against a `new` one it counts on any node, unless that
    /// deployment never changed what its config said, and so had nothing to lose.
    pub fn objection(&self, topology: &Topology, new: bool) -> Option<Objection<'_>> {
        let newer = self.reached.iter().filter_map(|node| Some((node, node.handshake.fence(&topology.id)?)));
        if let Some((node, epoch)) =
            newer.filter(|&(_, epoch)| epoch > topology.epoch).max_by_key(|found| found.1)
        {
            return Some(Objection::Newer(&node.address, epoch));
        }
        self.reached
            .iter()
            .filter(|node| new || topology.shards.iter().any(|shard| shard.master == node.address))
            .filter(|node| node.handshake.fence(&topology.id).is_none())
            .find_map(|node| {
                let mut fences = node.handshake.fences.iter().flatten();
                Some(Objection::Foreign(
                    &node.address,
                    fences.find(|fence| !new || fence.epoch > Epoch::FIRST)?,
                ))
            })
    }

    /// Removes the fences that were found on the nodes and speak against `topology`.
    pub async fn reclaim(&mut self, topology: &Topology) -> anyhow::Result<()> {
        for Node { address, link, handshake, .. } in &mut self.reached {
            let mut found = handshake.fences.clone().unwrap_or_default();
            found.retain(|fence| fence.topology_id != topology.id || fence.epoch > topology.epoch);
            if !found.is_empty() {
                let removed = fence::remove(link, |fence| found.contains(fence)).await;
                removed.map_err(|error| anyhow::anyhow!("cannot remove the fence of {address}: {error}"))?;
            }
        }
        Ok(())
    }

    /// Notes the process of each master that has none on record.
    pub fn identify_masters(&self, topology: &mut Topology) {
        for shard in topology.shards.iter_mut().filter(|shard| shard.master_run_id.is_none()) {
            let master = self.get(&shard.master).filter(|node| !node.handshake.is_replica());
            shard.master_run_id = master.and_then(|node| node.handshake.run_id()).map(str::to_owned);
        }
    }
}

impl Node {
    async fn visit(dialer: &Dialer, address: &Address) -> Result<Node, NodeError> {
        let (mut link, handshake) =
            Connection::open(dialer, address, "start", Protocol::Resp2, NODE_TIMEOUT).await?;
        let mut others = fence::unless_forbidden(fence::proxy_links(&mut link).await)?;
        others.retain(|link| link.shows_a_running_proxy() && link.proxy != dialer.proxy_id);
        Ok(Node { address: address.clone(), link, handshake, others })
    }
}
