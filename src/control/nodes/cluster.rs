//! One map of a Redis Cluster from its nodes' answers, and the topology that agrees with it. No I/O.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::hash::Slot;
use crate::node::{ClusterNode, cluster_shard_name};
use crate::topology::{Address, Layout, MAX_SHARDS, Replica, Shard, ShardId, Share, SlotSet, Topology};

/// What the node at an address said to `CLUSTER NODES`.
pub type Answer = (Address, Vec<ClusterNode>);

pub struct ClusterMap {
    nodes: Vec<ClusterNode>,
    /// For each slot, a position in `nodes`.
    owners: Vec<Option<usize>>,
    /// The positions of the nodes that own a slot.
    owning: HashSet<usize>,
    positions: HashMap<Address, usize>,
    /// The nodes that answered as masters of some other cluster.
    pub foreign: Vec<Address>,
}

impl ClusterMap {
    /// `ids` has the id of each node that has ever answered, since a node may announce another address
    /// than keyway knows it by.
    pub fn merge(answers: &[Answer], ids: &HashMap<Address, String>) -> ClusterMap {
        let answering: HashSet<&String> =
            answers.iter().filter_map(|(address, _)| ids.get(address)).collect();
        let reach = |nodes: &[ClusterNode]| nodes.iter().filter(|node| answering.contains(&node.id)).count();
        // An address may have passed to a node of another cluster, so the majority says who belongs.
        let majority = answers.iter().rev().max_by_key(|(_, nodes)| (reach(nodes), nodes.len()));
        let members: HashSet<_> = majority.iter().flat_map(|(_, nodes)| nodes).map(|node| &node.id).collect();
        let (mut by_id, mut foreign) = (BTreeMap::<&String, &ClusterNode>::new(), Vec::new());
        for (address, nodes) in answers {
            let Some(myself) = nodes.iter().find(|node| node.is_myself) else { continue };
            if !members.contains(&myself.id) {
                foreign.extend(myself.slots().next().map(|_| address.clone()));
                continue;
            }
            for node in nodes {
                let known = by_id.entry(&node.id).or_insert(node);
                if (node.is_myself, node.epoch) > (known.is_myself, known.epoch) {
                    *known = node;
                }
            }
        }
        let mut nodes: Vec<_> = by_id.into_values().cloned().collect();
        nodes.sort_by_key(|node| node.epoch);
        let (mut owners, mut positions) = (vec![None; Slot::COUNT], HashMap::new());
        for (position, node) in nodes.iter().enumerate() {
            node.slots().for_each(|slot| owners[slot.index()] = Some(position));
            positions.extend(node.addresses.iter().map(|address| (address.clone(), position)));
        }
        for (address, id) in ids {
            match nodes.iter().position(|node| node.id == *id) {
                Some(position) => positions.insert(address.clone(), position),
                None => positions.remove(address),
            };
        }
        ClusterMap { owning: owners.iter().flatten().copied().collect(), nodes, owners, positions, foreign }
    }

    pub fn knows(&self, address: &Address) -> bool {
        self.positions.contains_key(address)
    }

    /// `topology` with the cluster's masters, replicas and slots. A slot that has moved to a plain shard
    /// stays there.
    pub fn follow(&self, topology: &Topology) -> Topology {
        let mut next = topology.clone();
        if self.nodes.is_empty() {
            return next;
        }
        next.shards.iter_mut().filter(|shard| self.covers(shard)).for_each(|shard| self.follow_roles(shard));
        let mut layout = next.layout.clone();
        self.follow_slots(&mut next, &mut layout);
        next.layout = layout;
        if let Some(mut transition) = next.transition.take() {
            self.follow_slots(&mut next, &mut transition.next);
            next.transition = Some(transition);
        } else {
            self.drop_emptied_shards(&mut next);
        }
        self.add_replicas(&mut next);
        next
    }

    fn covers(&self, shard: &Shard) -> bool {
        shard.in_cluster && !self.foreign.contains(&shard.master)
    }

    fn position(&self, address: &Address) -> Option<usize> {
        self.positions.get(address).copied()
    }

    fn owns_slots(&self, address: &Address) -> bool {
        self.position(address).is_some_and(|position| self.owning.contains(&position))
    }

    /// Takes a promoted replica as the master, and drops the replicas that have left.
    fn follow_roles(&self, shard: &mut Shard) {
        if !self.owns_slots(&shard.master)
            && let Some(promoted) =
                shard.replicas.iter_mut().find(|replica| self.owns_slots(&replica.address))
        {
            std::mem::swap(&mut shard.master, &mut promoted.address);
            shard.master_run_id = None;
        }
        let own: Vec<_> =
            shard.nodes().filter_map(|node| Some(&self.nodes[self.position(node)?].id)).collect();
        shard.replicas.retain(|replica| {
            let node = self.position(&replica.address).map(|position| &self.nodes[position]);
            // One that follows nobody is a former master, which is down or has just come back.
            node.is_some_and(|node| node.master.as_ref().is_none_or(|master| own.contains(&master)))
                && !self.owns_slots(&replica.address)
        });
    }

    fn follow_slots(&self, topology: &mut Topology, layout: &mut Layout) {
        let mut moved: BTreeMap<usize, SlotSet> = BTreeMap::new();
        for share in &layout.shares {
            let Some(shard) = topology.shard(share.shard).filter(|shard| self.covers(shard)) else {
                continue;
            };
            let master = self.position(&shard.master);
            for slot in share.slots.iter() {
                if let Some(owner) = self.owners[slot.index()].filter(|&owner| Some(owner) != master) {
                    moved.entry(owner).or_default().insert(slot);
                }
            }
        }
        for (owner, slots) in moved {
            let Some((shard, ring_name)) = self.shard_for(topology, owner) else { continue };
            layout.shares.iter_mut().for_each(|share| share.slots.remove_all(&slots));
            match layout.shares.iter_mut().find(|share| share.shard == shard) {
                Some(share) => share.slots.insert_all(&slots),
                None => layout.shares.push(Share { shard, weight: 1, ring_name, slots }),
            }
        }
    }

    /// The id and name of the shard whose master is at `position`. It is added if there is none.
    fn shard_for(&self, topology: &mut Topology, position: usize) -> Option<(ShardId, String)> {
        if let Some(shard) = self.shard_with(topology, position) {
            let is_master = shard.in_cluster && self.position(&shard.master) == Some(position);
            return is_master.then(|| (shard.id, shard.name.clone()));
        }
        let master = self.nodes[position].addresses.first().filter(|_| topology.shards.len() < MAX_SHARDS)?;
        let mut names = (topology.next_shard_id.0 + 1..).map(|number| cluster_shard_name(number as usize));
        let (id, name) = (topology.next_shard_id, names.find(|name| topology.shard_named(name).is_none())?);
        topology.next_shard_id = ShardId(id.0 + 1);
        topology.shards.push(Shard {
            id,
            name: name.clone(),
            master: master.clone(),
            master_run_id: None,
            master_since: topology.epoch,
            replicas: Vec::new(),
            in_cluster: true,
        });
        Some((id, name))
    }

    fn shard_with<'a>(&self, topology: &'a Topology, position: usize) -> Option<&'a Shard> {
        let addresses = &self.nodes[position].addresses;
        let is_it = |node: &Address| self.position(node) == Some(position) || addresses.contains(node);
        topology.shards.iter().find(|shard| shard.nodes().any(is_it))
    }

    /// Redis makes such a master the replica of another, so nothing could be asked of its shard any more.
    fn drop_emptied_shards(&self, Topology { shards, layout, .. }: &mut Topology) {
        let is_empty = |id| layout.share(id).is_none_or(|share| share.slots.is_empty());
        shards.retain(|shard| !(self.covers(shard) && is_empty(shard.id) && !self.owns_slots(&shard.master)));
        layout.shares.retain(|share| shards.iter().any(|shard| shard.id == share.shard));
    }

    fn add_replicas(&self, topology: &mut Topology) {
        for (position, node) in self.nodes.iter().enumerate().filter(|(_, node)| !node.has_failed) {
            let Some((master, address)) = node.master.as_ref().zip(node.addresses.first()) else { continue };
            if self.shard_with(topology, position).is_some() {
                continue;
            }
            let is_followed = |shard: &&mut Shard| {
                shard.in_cluster
                    && self.position(&shard.master).is_some_and(|at| self.nodes[at].id == *master)
            };
            if let Some(shard) = topology.shards.iter_mut().find(is_followed) {
                shard.replicas.push(Replica { address: address.clone(), upstream: None });
            }
        }
    }
}

/// The id of each node that has answered, by its address.
pub fn ids(answers: &[Answer]) -> impl Iterator<Item = (Address, String)> {
    answers.iter().filter_map(|(address, nodes)| {
        Some((address.clone(), nodes.iter().find(|n| n.is_myself)?.id.clone()))
    })
}
