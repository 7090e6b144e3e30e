//! Turns each kind of request into the one thing that a move needs: the next layout.

use std::collections::BTreeMap;

use super::{balance, spread};
use crate::config;
use crate::control::error::ControlError;
use crate::control::migrate::request::{AddShard, ChangePlacement, MoveSlots};
use crate::topology::{
    Algorithm, Layout, MAX_SHARDS, Pin, Replica, Shard, ShardId, Share, SlotSet, Topology,
};

/// Where an operation is headed. A shard that has no share in `next` leaves at the end.
#[derive(Clone, Debug)]
pub struct Goal {
    pub kind: &'static str,
    pub summary: String,
    pub next: Layout,
    pub joining: Option<Shard>,
}

impl Goal {
    /// `topology` with the shard that joins.
    pub fn enlarge(&self, topology: &Topology) -> Topology {
        let mut topology = topology.clone();
        topology.shards.extend(self.joining.clone());
        topology
    }
}

pub fn add_shard(topology: &Topology, request: &AddShard) -> Result<Goal, ControlError> {
    let AddShard { name, master, replicas, .. } = request;
    config::check_shard_name(name)
        .map_err(|problem| ControlError::Malformed(format!("`name`: {problem}")))?;
    let weight = checked_weight(request.weight.unwrap_or(1))?;
    let ring_name = request.ring_name.clone().unwrap_or_else(|| name.clone());
    if topology.shard_named(name).is_some() {
        return Err(ControlError::Conflict(format!(
            "there is a shard {name:?} already; choose another name"
        )));
    }
    if topology.layout.shares.iter().any(|share| share.ring_name == ring_name) {
        return Err(ControlError::Conflict(format!("the ring name {ring_name:?} is taken; give another")));
    }
    if topology.shards.len() >= MAX_SHARDS {
        return Err(ControlError::Conflict(format!("there can be no more than {MAX_SHARDS} shards")));
    }
    let shard = Shard {
        id: topology.next_shard_id,
        name: name.clone(),
        master: master.clone(),
        master_run_id: None,
        in_cluster: false,
        master_since: topology.epoch,
        replicas: replicas
            .iter()
            .map(|address| Replica { address: address.clone(), upstream: None })
            .collect(),
    };
    let next = with_share(&topology.layout, shard.id, weight, ring_name);
    Ok(Goal { kind: "add-shard", summary: format!("add shard {name}"), next, joining: Some(shard) })
}

/// `layout` with one more share, which has been given its part of the slots.
pub fn with_share(layout: &Layout, shard: ShardId, weight: u32, ring_name: String) -> Layout {
    let mut next = layout.clone();
    next.shares.push(Share { shard, weight, ring_name, slots: SlotSet::default() });
    if next.placement.algorithm == Algorithm::Slots {
        spread::to_new_shard(&mut next);
        balance::fill(&mut next.shares, layout.shares.len(), &spread::pin_slots(layout));
    }
    next
}

pub fn remove_shard(topology: &Topology, name: &str) -> Result<Goal, ControlError> {
    let position = position_of(topology, name)?;
    if topology.layout.shares.len() == 1 {
        return Err(ControlError::Conflict(format!("shard {name:?} is the only one; add another first")));
    }
    let mut next = topology.layout.clone();
    next.shares[position].weight = 0;
    spread::from_weightless(&mut next);
    // A cluster's masters can take no slot.
    let mut takers = next.shares.clone();
    for share in takers.iter_mut().filter(|share| topology.shard(share.shard).is_some_and(|it| it.in_cluster))
    {
        share.weight = 0;
    }
    balance::drain(&mut takers, position, &spread::pin_slots(&topology.layout));
    next.shares.iter_mut().zip(takers).for_each(|(share, drained)| share.slots = drained.slots);
    next.shares.remove(position);
    require_weight(&next)?;
    Ok(Goal { kind: "remove-shard", summary: format!("remove shard {name}"), next, joining: None })
}

pub fn move_slots(topology: &Topology, request: &MoveSlots) -> Result<Goal, ControlError> {
    let position = position_of(topology, &request.to)?;
    require_slots(&topology.layout, "slots can be moved")?;
    if request.slots.is_empty() {
        return Err(ControlError::Malformed("name the slots to move, as in [[0, 99]]".to_owned()));
    }
    let mut next = topology.layout.clone();
    next.shares.iter_mut().for_each(|share| share.slots.remove_all(&request.slots));
    next.shares[position].slots.insert_all(&request.slots);
    let summary = format!("move {} slots to shard {}", request.slots.len(), request.to);
    Ok(Goal { kind: "move", summary, next, joining: None })
}

/// The layout with new weights, and the slots where they were.
pub fn reweighted(topology: &Topology, weights: &BTreeMap<String, u32>) -> Result<Layout, ControlError> {
    let mut next = topology.layout.clone();
    for (name, &weight) in weights {
        next.shares[position_of(topology, name)?].weight = checked_weight(weight)?;
    }
    require_weight(&next)?;
    Ok(next)
}

pub fn rebalance_by_weight(
    topology: &Topology,
    weights: &BTreeMap<String, u32>,
) -> Result<Goal, ControlError> {
    if let Some(transition) = topology.transition.as_ref().filter(|_| weights.is_empty()) {
        let summary = "finish the change of placement".to_owned();
        return Ok(Goal { kind: "rebalance", summary, next: transition.next.clone(), joining: None });
    }
    let mut next = reweighted(topology, weights)?;
    if next.placement.algorithm == Algorithm::Slots {
        spread::from_weightless(&mut next);
        balance::by_weight(&mut next.shares, &spread::pin_slots(&topology.layout));
    }
    Ok(Goal { kind: "rebalance", summary: "rebalance by weight".to_owned(), next, joining: None })
}

pub fn change_placement(topology: &Topology, request: &ChangePlacement) -> Result<Goal, ControlError> {
    let ChangePlacement { algorithm, hash, hash_tag, pins, .. } = request;
    let mut next = under(&topology.layout, algorithm.unwrap_or(topology.layout.placement.algorithm));
    let mut changes = Vec::new();
    if algorithm.is_some() {
        require_weight(&next)?;
        changes.push("algorithm");
    }
    if let Some(hash) = *hash {
        if next.placement.algorithm == Algorithm::Slots {
            return Err(ControlError::Malformed("only ketama and modulo take a hash".to_owned()));
        }
        next.placement.hash = hash;
        changes.push("hash");
    }
    if let Some(hash_tag) = *hash_tag {
        next.placement.hash_tag = hash_tag;
        changes.push("hash tag");
    }
    if let Some(pins) = pins {
        check_pins(pins)?;
        next.pins = pins.clone();
        spread::new_pins(&topology.layout, &mut next);
        changes.push("pins");
    }
    if changes.is_empty() {
        return Err(ControlError::Malformed("give an algorithm, a hash, a hash_tag or pins".to_owned()));
    }
    let summary = format!("change the placement: {}", changes.join(", "));
    Ok(Goal { kind: "placement", summary, next, joining: None })
}

/// The same shards, weights and pins under `algorithm`.
pub fn under(layout: &Layout, algorithm: Algorithm) -> Layout {
    let mut next = layout.clone();
    if algorithm != layout.placement.algorithm {
        next.placement.algorithm = algorithm;
        next.deal_slots();
        spread::all_pins(&mut next);
    }
    next
}

pub fn require_slots(layout: &Layout, what: &str) -> Result<(), ControlError> {
    if layout.placement.algorithm == Algorithm::Slots {
        return Ok(());
    }
    Err(ControlError::Conflict(format!(
        "{what} only under the algorithm \"slots\"; change the weights, or convert with `keyway placement`"
    )))
}

pub fn check_pins(pins: &[Pin]) -> Result<(), ControlError> {
    config::check_pins(pins).map_err(ControlError::Malformed)
}

fn require_weight(layout: &Layout) -> Result<(), ControlError> {
    if layout.shares.iter().any(|share| share.weight > 0) {
        return Ok(());
    }
    Err(ControlError::Conflict("that leaves no shard with a weight; give one a weight above 0".to_owned()))
}

fn checked_weight(weight: u32) -> Result<u32, ControlError> {
    if u64::from(weight) <= config::MAX_WEIGHT {
        return Ok(weight);
    }
    Err(ControlError::Malformed(format!("`weight`: a weight runs from 0 to {}", config::MAX_WEIGHT)))
}

/// Where the shard's share is in the present layout.
pub fn position_of(topology: &Topology, name: &str) -> Result<usize, ControlError> {
    let shard = topology.shard_named(name).ok_or_else(|| ControlError::no_shard(name))?;
    let position = topology.layout.shares.iter().position(|share| share.shard == shard.id);
    position.ok_or_else(|| ControlError::Conflict(format!("shard {name:?} has not finished joining")))
}
