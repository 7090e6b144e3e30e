//! What must hold of a topology that was read from outside.

use std::collections::HashSet;

use super::{Algorithm, Layout, MAX_SHARDS, SlotSet, Topology};
use crate::hash::Slot;

impl Topology {
    /// Says what is wrong, unless every key has exactly one owner and every node one place.
    pub fn check(&self) -> Result<(), String> {
        // The id becomes part of a user name on the nodes.
        if self.id.is_empty() || self.id.len() > 64 || !self.id.bytes().all(|b| b.is_ascii_alphanumeric()) {
            return Err("the id must be 1 to 64 letters and digits".to_owned());
        }
        if !(1..=MAX_SHARDS).contains(&self.shards.len()) {
            return Err(format!("there must be 1 to {MAX_SHARDS} shards"));
        }
        let (mut ids, mut names, mut nodes) = (HashSet::new(), HashSet::new(), HashSet::new());
        for shard in &self.shards {
            if !ids.insert(shard.id) || !names.insert(&shard.name) || shard.id >= self.next_shard_id {
                return Err(format!("shard {:?} shares its name or id with another", shard.name));
            }
            if let Some(node) = shard.nodes().find(|&node| !nodes.insert(node)) {
                return Err(format!("the node {node} is listed twice"));
            }
        }
        if self.cross_shard.is_atomic() {
            self.check_atomic_for_cluster()?;
        }
        self.check_layout(&self.layout)?;
        self.transition.as_ref().map_or(Ok(()), |transition| self.check_layout(&transition.next))
    }

    fn check_layout(&self, layout: &Layout) -> Result<(), String> {
        self.check_layout_for_cluster(layout)?;
        let mut owned = SlotSet::default();
        for share in &layout.shares {
            if self.shard(share.shard).is_none() {
                return Err(format!(
                    "keys are placed on the shard with id {}, which is missing",
                    share.shard.0
                ));
            }
            for slot in share.slots.iter() {
                if owned.contains(slot) {
                    return Err(format!("slot {slot} has two owners"));
                }
                owned.insert(slot);
            }
        }
        match (layout.placement.algorithm, Slot::all().find(|&slot| !owned.contains(slot))) {
            (Algorithm::Slots, Some(slot)) => Err(format!("slot {slot} has no owner")),
            (Algorithm::Slots, None) => Ok(()),
            _ if layout.shares.iter().all(|share| share.weight == 0) => {
                Err("no shard has a weight".to_owned())
            }
            _ => Ok(()),
        }
    }
}
