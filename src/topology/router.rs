//! A topology compiled for look-ups: the one `route(db, key)`, whatever the algorithm.

use super::ring::Ring;
use super::{Algorithm, Layout, SlotSet, Topology};
use crate::hash::Slot;

/// Where a key lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// A position in [`Topology::shards`].
    pub shard: usize,
    /// During a transition, the slot under the next layout: the one that the key flips with.
    pub slot: Slot,
}

#[derive(Debug)]
pub struct Router {
    current: Table,
    next: Option<(Table, SlotSet)>,
}

impl Router {
    pub fn new(topology: &Topology) -> Router {
        let table = |layout| Table::new(layout, topology);
        Router {
            current: table(&topology.layout),
            next: topology.transition.as_ref().map(|t| (table(&t.next), t.flipped.clone())),
        }
    }

    /// The position of the shard that owns `key` now.
    #[inline(always)]
    pub fn shard(&self, db: u32, key: &[u8]) -> usize {
        match &self.next {
            None => self.current.shard(self.current.layout.tag(db, key)),
            Some(_) => self.route(db, key).shard,
        }
    }

    pub fn route(&self, db: u32, key: &[u8]) -> Route {
        let tag = self.current.layout.tag(db, key);
        let Some((next, flipped)) = &self.next else {
            return Route { shard: self.current.shard(tag), slot: Slot::of(tag) };
        };
        let next_tag = next.layout.tag(db, key);
        let slot = Slot::of(next_tag);
        let shard = if flipped.contains(slot) { next.shard(next_tag) } else { self.current.shard(tag) };
        Route { shard, slot }
    }

    /// Whether two keys, each with its database, may be used in one command.
    pub fn together(&self, a: (u32, &[u8]), b: (u32, &[u8])) -> bool {
        let grouped = |layout: &Layout| layout.same_group(layout.tag(a.0, a.1), layout.tag(b.0, b.1));
        match &self.next {
            None => grouped(&self.current.layout),
            Some((next, _)) => {
                (grouped(&self.current.layout) || grouped(&next.layout))
                    && self.shard(a.0, a.1) == self.shard(b.0, b.1)
            }
        }
    }
}

#[derive(Debug)]
struct Table {
    layout: Layout,
    owners: Owners,
}

/// Owners are positions in [`Topology::shards`].
#[derive(Debug)]
enum Owners {
    Slots(Box<[u16; Slot::COUNT]>),
    Ring { ring: Ring, by_share: Vec<u16> },
}

impl Table {
    fn new(layout: &Layout, topology: &Topology) -> Table {
        let position = |id| topology.shards.iter().position(|shard| shard.id == id).unwrap_or(0) as u16;
        let by_share: Vec<u16> = layout.shares.iter().map(|share| position(share.shard)).collect();
        let owners = match layout.placement.algorithm {
            Algorithm::Slots => {
                let mut owners = Box::new([0; Slot::COUNT]);
                for (share, &owner) in layout.shares.iter().zip(&by_share) {
                    share.slots.iter().for_each(|slot| owners[slot.index()] = owner);
                }
                Owners::Slots(owners)
            }
            algorithm => Owners::Ring { ring: Ring::new(algorithm, &layout.shares), by_share },
        };
        Table { layout: layout.clone(), owners }
    }

    #[inline(always)]
    fn shard(&self, tag: &[u8]) -> usize {
        match &self.owners {
            Owners::Slots(owners) => owners[Slot::of(tag).index()].into(),
            Owners::Ring { ring, by_share } => {
                by_share[ring.share_of(self.layout.placement.hash.of(tag))].into()
            }
        }
    }
}
