//! The topology as operators export and import it: the answer to `GET /topology`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::config::{MAX_WEIGHT, check_pins, check_shard_name};
use crate::store::{FIRST_FORMAT, LATEST_FORMAT, Record, format_for};
use crate::topology::{
    Address, CrossShard, Epoch, Layout, Pin, Placement, Replica, Shard, ShardId, Share, SlotSet, Topology,
    Transition,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TopologyDocument {
    #[serde(default = "first_format")]
    pub format: u32,
    /// Names the deployment.
    #[serde(default)]
    pub id: String,
    #[schema(value_type = u64)]
    pub epoch: Epoch,
    /// Automatic changes are stopped. An import leaves this as it is.
    #[serde(default)]
    pub frozen: bool,
    #[schema(value_type = Object)]
    pub placement: Placement,
    /// `atomic` or `refuse`. Early exports lack it, and are of deployments that refused.
    #[serde(default)]
    #[schema(value_type = Option<String>)]
    pub cross_shard: Option<CrossShard>,
    #[schema(value_type = Vec<Object>)]
    pub pins: Vec<Pin>,
    pub shards: Vec<ShardDocument>,
    /// Present while data moves, and while a change of placement is half done.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transition: Option<TransitionDocument>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ShardDocument {
    pub name: String,
    #[schema(value_type = String)]
    pub master: Address,
    #[schema(value_type = Vec<String>)]
    pub replicas: Vec<Address>,
    /// Each replica of a replica, with the one that it follows.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schema(value_type = BTreeMap<String, String>)]
    pub upstreams: BTreeMap<Address, Address>,
    /// The slots that it owns now, as inclusive ranges. Empty under `ketama` and `modulo`.
    #[schema(value_type = Vec<Vec<u16>>)]
    pub slots: SlotSet,
    #[serde(default = "one")]
    pub weight: u32,
    /// What `ketama` and `modulo` call the shard; its name when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ring_name: Option<String>,
    /// Its nodes belong to a Redis Cluster.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_cluster: bool,
}

/// Where a move is heading.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TransitionDocument {
    #[schema(value_type = Object)]
    pub placement: Placement,
    #[schema(value_type = Vec<Object>)]
    pub pins: Vec<Pin>,
    /// By shard name, the slots that each will own.
    #[schema(value_type = BTreeMap<String, Vec<Vec<u16>>>)]
    pub slots: BTreeMap<String, SlotSet>,
    /// The slots that have changed over.
    #[schema(value_type = Vec<Vec<u16>>)]
    pub flipped: SlotSet,
    /// The shares that place the keys of the other slots. Early exports lack them.
    #[serde(default)]
    pub from: Vec<ShareDocument>,
    /// The shares that place the keys of the flipped slots.
    #[serde(default)]
    pub to: Vec<ShareDocument>,
}

/// A shard's part in one end of a transition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ShareDocument {
    pub shard: String,
    pub weight: u32,
    pub ring_name: String,
    #[schema(value_type = Vec<Vec<u16>>)]
    pub slots: SlotSet,
}

fn first_format() -> u32 {
    FIRST_FORMAT
}

fn one() -> u32 {
    1
}

impl TopologyDocument {
    pub fn of(record: &Record) -> TopologyDocument {
        let topology = &record.topology;
        TopologyDocument {
            format: format_for(topology),
            id: topology.id.clone(),
            epoch: topology.epoch,
            frozen: record.frozen,
            placement: topology.layout.placement,
            cross_shard: Some(topology.cross_shard),
            pins: topology.layout.pins.clone(),
            shards: topology.shards.iter().map(|shard| ShardDocument::of(shard, topology)).collect(),
            transition: topology.transition.as_ref().map(|next| TransitionDocument::of(next, topology)),
        }
    }

    /// Whether both put every key on the same nodes.
    pub fn places_like(&self, other: &TopologyDocument) -> bool {
        (self.placement, &self.pins, &self.shards) == (other.placement, &other.pins, &other.shards)
            && self.transition == other.transition
    }

    /// The topology that this describes, for the deployment `id`. A shard keeps the id and the master's
    /// process that it has in `present`.
    pub fn topology(&self, id: &str, present: Option<&Topology>) -> Result<Topology, String> {
        if !(FIRST_FORMAT..=LATEST_FORMAT).contains(&self.format) {
            return Err(format!(
                "it has format {}, and this keyway reads formats up to {LATEST_FORMAT}",
                self.format
            ));
        }
        // No count of changes comes near this, and it leaves room for all that follow.
        if self.epoch >= Epoch(1 << 48) {
            return Err(format!("the epoch {} is out of range", self.epoch));
        }
        check_pins(&self.pins)?;
        check_pins(self.transition.as_ref().map_or(&[], |transition| &transition.pins))?;
        let mut next_shard_id = present.map_or(ShardId(0), |present| present.next_shard_id);
        let (mut shards, mut shares) = (Vec::new(), Vec::new());
        for document in &self.shards {
            check_shard_name(&document.name)?;
            if u64::from(document.weight) > MAX_WEIGHT {
                return Err(format!(
                    "`weight` of shard {:?}: a weight runs from 0 to {MAX_WEIGHT}",
                    document.name
                ));
            }
            let known = present.and_then(|present| present.shard_named(&document.name));
            let id = known.map_or(next_shard_id, |known| known.id);
            next_shard_id.0 += u32::from(known.is_none());
            shards.push(document.shard(id, known.filter(|known| known.master == document.master))?);
            shares.push(Share {
                shard: id,
                weight: document.weight,
                ring_name: document.ring_name.clone().unwrap_or_else(|| document.name.clone()),
                slots: document.slots.clone(),
            });
        }
        let mut topology = Topology {
            id: id.to_owned(),
            epoch: self.epoch,
            moved_at: present.map_or(Epoch::default(), |present| present.moved_at),
            shards,
            next_shard_id,
            layout: Layout { placement: self.placement, pins: self.pins.clone(), shares },
            transition: None,
            cross_shard: self.cross_shard.unwrap_or_default(),
        };
        if let Some(transition) = &self.transition {
            transition.enter(&mut topology)?;
            let is_edited = |(document, shard): &(&ShardDocument, &Shard)| {
                let placed = ShardDocument::of(shard, &topology);
                (placed.weight, &placed.slots) != (document.weight, &document.slots)
            };
            if let Some((_, shard)) = self.shards.iter().zip(&topology.shards).find(is_edited) {
                return Err(format!(
                    "the slots or weight of shard {:?} contradict the transition",
                    shard.name
                ));
            }
        }
        topology.check().map(|()| topology)
    }
}

impl ShardDocument {
    fn of(shard: &Shard, topology: &Topology) -> ShardDocument {
        let next = topology.transition.as_ref().and_then(|transition| transition.next.share(shard.id));
        let share = topology.layout.share(shard.id).or(next);
        let upstream = |replica: &Replica| Some((replica.address.clone(), replica.upstream.clone()?));
        ShardDocument {
            name: shard.name.clone(),
            master: shard.master.clone(),
            replicas: shard.replicas.iter().map(|replica| replica.address.clone()).collect(),
            upstreams: shard.replicas.iter().filter_map(upstream).collect(),
            slots: topology.slots_of(shard.id),
            weight: share.map_or(0, |share| share.weight),
            ring_name: share.map(|share| share.ring_name.clone()).filter(|name| *name != shard.name),
            in_cluster: shard.in_cluster,
        }
    }

    fn shard(&self, id: ShardId, same_master: Option<&Shard>) -> Result<Shard, String> {
        let is_replica = |address| self.replicas.contains(address);
        if !self.upstreams.iter().all(|(from, to)| from != to && is_replica(from) && is_replica(to)) {
            return Err(format!("the upstreams of shard {:?} must join two of its replicas", self.name));
        }
        let replica = |address: &Address| Replica {
            address: address.clone(),
            upstream: self.upstreams.get(address).cloned(),
        };
        Ok(Shard {
            id,
            name: self.name.clone(),
            master: self.master.clone(),
            master_run_id: same_master.and_then(|known| known.master_run_id.clone()),
            master_since: same_master.map_or(Epoch::default(), |known| known.master_since),
            replicas: self.replicas.iter().map(replica).collect(),
            in_cluster: self.in_cluster,
        })
    }
}

impl TransitionDocument {
    fn of(transition: &Transition, topology: &Topology) -> TransitionDocument {
        let slots = |share: &Share| Some((topology.shard(share.shard)?.name.clone(), share.slots.clone()));
        let share = |share: &Share| {
            Some(ShareDocument {
                shard: topology.shard(share.shard)?.name.clone(),
                weight: share.weight,
                ring_name: share.ring_name.clone(),
                slots: share.slots.clone(),
            })
        };
        TransitionDocument {
            placement: transition.next.placement,
            pins: transition.next.pins.clone(),
            slots: transition.next.shares.iter().filter_map(slots).collect(),
            flipped: transition.flipped.clone(),
            from: topology.layout.shares.iter().filter_map(share).collect(),
            to: transition.next.shares.iter().filter_map(share).collect(),
        }
    }

    /// Puts `topology` between the two layouts.
    fn enter(&self, topology: &mut Topology) -> Result<(), String> {
        if self.from.is_empty() || self.to.is_empty() {
            return Err("its transition lacks `from` or `to`; use a newer export".to_owned());
        }
        let shares = |documents: &[ShareDocument]| {
            let mut shares: Vec<Share> = Vec::new();
            for ShareDocument { shard: name, weight, ring_name, slots } in documents.iter().cloned() {
                let shard = topology.shard_named(&name).map(|shard| shard.id);
                let Some(shard) = shard.filter(|&id| shares.iter().all(|share| share.shard != id)) else {
                    return Err(format!("in its transition, shard {name:?} is unknown or listed twice"));
                };
                shares.push(Share { shard, weight, ring_name, slots });
            }
            Ok(shares)
        };
        let next = Layout { placement: self.placement, pins: self.pins.clone(), shares: shares(&self.to)? };
        topology.layout.shares = shares(&self.from)?;
        topology.transition = Some(Transition { next, flipped: self.flipped.clone() });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_export_of_format_2_is_read_whole() {
        let stored = include_str!("../../../tests/fixtures/export-2.json");
        let document: TopologyDocument = serde_json::from_str(stored).unwrap();
        let record = Record::first(document.topology(&document.id, None).unwrap());
        let exported = serde_json::to_value(TopologyDocument::of(&record)).unwrap();
        assert_eq!(exported, serde_json::from_str::<serde_json::Value>(stored).unwrap());
    }
}
