//! The difference between two layouts: which keys move, from where to where, and with which slot.

use std::collections::BTreeSet;

use crate::control::copy::selection::{Destination, Selection};
use crate::hash::Slot;
use crate::topology::{Algorithm, Layout, Router, ShardId, SlotSet, Topology, is_internal_key};

/// Where one key moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyMove {
    pub from: ShardId,
    pub to: ShardId,
    /// The slot that it flips with.
    pub slot: Slot,
}

/// The shards that some slots concern.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ends {
    pub sources: BTreeSet<ShardId>,
    pub targets: BTreeSet<ShardId>,
}

#[derive(Debug)]
pub struct LayoutDiff {
    layout: Layout,
    next: Layout,
    /// `None` unless whole slots change hands.
    slot_moves: Option<Vec<(ShardId, ShardId, SlotSet)>>,
    before: Router,
    after: Router,
    ids: Vec<ShardId>,
    /// One database of each kind that the pins tell apart.
    databases: Vec<u32>,
}

impl LayoutDiff {
    /// From the layout of `topology` to `next`. It must list the shards of both.
    pub fn new(topology: &Topology, next: &Layout) -> LayoutDiff {
        let mut databases: BTreeSet<u32> =
            topology.layout.pins.iter().chain(&next.pins).filter_map(|pin| pin.db).collect();
        databases.extend((0..).find(|db| !databases.contains(db)));
        LayoutDiff {
            layout: topology.layout.clone(),
            next: next.clone(),
            slot_moves: slot_moves(&topology.layout, next),
            before: router_for(topology, &topology.layout),
            after: router_for(topology, next),
            ids: topology.shards.iter().map(|shard| shard.id).collect(),
            databases: databases.into_iter().collect(),
        }
    }

    /// `None` for a key that stays where it is.
    pub fn key_move(&self, db: u32, key: &[u8]) -> Option<KeyMove> {
        let (from, to) = (self.before.shard(db, key), self.after.route(db, key));
        (from != to.shard && !is_internal_key(key)).then(|| KeyMove {
            from: self.ids[from],
            to: self.ids[to.shard],
            slot: to.slot,
        })
    }

    /// Whether a key found on `shard` is the unowned one of the two that a move makes.
    /// A stray that belongs to neither end is not.
    pub fn is_spare_copy(&self, shard: ShardId, db: u32, key: &[u8], flipped: &SlotSet) -> bool {
        self.key_move(db, key)
            .is_some_and(|moved| shard == if flipped.contains(moved.slot) { moved.from } else { moved.to })
    }

    /// The slots that must flip and are not in `flipped`.
    pub fn remaining(&self, flipped: &SlotSet) -> SlotSet {
        let mut slots = SlotSet::default();
        match &self.slot_moves {
            Some(moves) => moves.iter().for_each(|(_, _, moving)| slots.insert_all(moving)),
            None if self.ends_of_any_slot().sources.is_empty() => {}
            None => slots = SlotSet::all(),
        }
        slots.remove_all(flipped);
        slots
    }

    /// Those of `slots` in which keys may leave `source`.
    pub fn leaving(&self, source: ShardId, slots: &SlotSet) -> SlotSet {
        let Some(moves) = &self.slot_moves else { return slots.clone() };
        let own = moves.iter().filter(|(from, ..)| *from == source);
        own.flat_map(|(.., moving)| moving.iter()).filter(|&slot| slots.contains(slot)).collect()
    }

    pub fn ends(&self, slots: &SlotSet) -> Ends {
        match &self.slot_moves {
            Some(moves) => {
                let moves = moves.iter().filter(|(_, _, moving)| !moving.intersection(slots).is_empty());
                let (sources, targets) = moves.map(|&(from, to, _)| (from, to)).unzip();
                Ends { sources, targets }
            }
            None if slots.is_empty() => Ends::default(),
            None => self.ends_of_any_slot(),
        }
    }

    /// Where hashes or pins change, any shard may send to any other.
    fn ends_of_any_slot(&self) -> Ends {
        let (before, after) = (self.layout.owners(), self.next.owners());
        let paired = |own: &BTreeSet<ShardId>, others: &BTreeSet<ShardId>| {
            let has_partner =
                |id: &ShardId| self.layout != self.next && others.iter().any(|other| other != id);
            own.iter().copied().filter(has_partner).collect()
        };
        Ends { sources: paired(&before, &after), targets: paired(&after, &before) }
    }
}

impl Selection for LayoutDiff {
    fn destination(&self, source: ShardId, db: u32, key: &[u8]) -> Option<Destination> {
        let moved = self.key_move(db, key).filter(|moved| moved.from == source)?;
        Some(Destination { shard: moved.to, slot: moved.slot })
    }

    fn includes_name(&self, source: ShardId, key: &[u8]) -> bool {
        self.databases.iter().any(|&db| self.destination(source, db, key).is_some())
    }
}

/// Places every key by `layout`, on the shards of `topology`.
pub fn router_for(topology: &Topology, layout: &Layout) -> Router {
    Router::new(&Topology { layout: layout.clone(), transition: None, ..topology.clone() })
}

/// The slots that go from one shard to another, if every key keeps its slot and slots decide.
pub fn slot_moves(layout: &Layout, next: &Layout) -> Option<Vec<(ShardId, ShardId, SlotSet)>> {
    let by_slots = [layout, next].iter().all(|layout| layout.placement.algorithm == Algorithm::Slots);
    if !by_slots || layout.pins != next.pins || layout.placement.hash_tag != next.placement.hash_tag {
        return None;
    }
    let mut moves = Vec::new();
    for from in &layout.shares {
        for to in next.shares.iter().filter(|to| to.shard != from.shard) {
            let slots = from.slots.intersection(&to.slots);
            if !slots.is_empty() {
                moves.push((from.shard, to.shard, slots));
            }
        }
    }
    Some(moves)
}
