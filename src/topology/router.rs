//! A topology compiled for look-ups: the one `route(db, key)`, whatever the algorithm.

use std::sync::Arc;

use super::pin_matcher::PinMatcher;
use super::ring::Ring;
use super::{Algorithm, Layout, Pin, SlotSet, Topology};
use crate::hash::Slot;

const BLOCK: usize = 128;
/// The slots of the block have several owners.
const MIXED: u16 = u16::MAX;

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
    /// One for each of [`Topology::shards`].
    is_owner: Vec<bool>,
}

impl Router {
    pub fn new(topology: &Topology) -> Router {
        let table = |layout| Table::new(layout, topology);
        let mut owners = topology.layout.owners();
        owners.extend(
            topology.transition.iter().filter(|t| !t.flipped.is_empty()).flat_map(|t| t.next.owners()),
        );
        Router {
            is_owner: topology.shards.iter().map(|shard| owners.contains(&shard.id)).collect(),
            current: table(&topology.layout),
            next: topology.transition.as_ref().map(|t| (table(&t.next), t.flipped.clone())),
        }
    }

    /// The position of the shard that owns `key` now.
    #[inline(always)]
    pub fn shard(&self, db: u32, key: &[u8]) -> usize {
        match &self.next {
            None => self.current.shard_of_key(db, key),
            Some(_) => self.route(db, key).shard,
        }
    }

    pub fn route(&self, db: u32, key: &[u8]) -> Route {
        let tag = self.current.tag(db, key);
        let Some((next, flipped)) = &self.next else {
            return Route { shard: self.current.shard(tag), slot: Slot::of(tag) };
        };
        let next_tag = next.tag(db, key);
        let slot = Slot::of(next_tag);
        let shard = if flipped.contains(slot) { next.shard(next_tag) } else { self.current.shard(tag) };
        Route { shard, slot }
    }

    /// Whether the shard at this position may own a key. What any other has are copies.
    pub fn is_owner(&self, shard: usize) -> bool {
        self.is_owner.get(shard) == Some(&true)
    }

    /// As [`Layout::pin`], under the topology's present layout.
    #[inline]
    pub fn pin(&self, db: u32, key: &[u8]) -> Option<&Pin> {
        self.current.pin(db, key)
    }

    /// As [`Layout::tag`], likewise.
    #[inline]
    pub fn tag<'a>(&'a self, db: u32, key: &'a [u8]) -> &'a [u8] {
        self.current.tag(db, key)
    }

    /// As [`Layout::database_pin`], likewise.
    #[inline]
    pub fn database_pin(&self, db: u32) -> Option<&Pin> {
        self.current.pins.as_ref()?.database_pin(db)
    }

    /// The position of the shard that has the keys of the pin `name`, likewise.
    pub fn shard_of_pin(&self, name: &str) -> usize {
        self.current.shard(self.current.layout.placement.hash_tag.apply(name.as_bytes()))
    }

    /// Whether the keys, each with its database, share a hash tag or a pin, and so lie with its other keys.
    ///
    /// During a transition both layouts must say so. The keys of a pin that is being dropped flip one by one.
    pub fn share_tag_or_pin<'a>(&self, keys: impl Iterator<Item = (u32, &'a [u8])> + Clone) -> bool {
        let mut tables = self.next.iter().map(|(next, _)| next).chain([&self.current]);
        tables.all(|table| {
            let mut tags = keys.clone().map(|(db, key)| table.shared_tag(db, key));
            let Some(Some(first)) = tags.next() else { return false };
            tags.all(|tag| tag.is_some_and(|tag| table.layout.same_group(first, tag)))
        })
    }

    /// Whether two keys, each with its database, may be used in one command.
    pub fn together(&self, a: (u32, &[u8]), b: (u32, &[u8])) -> bool {
        let grouped = |table: &Table| table.layout.same_group(table.tag(a.0, a.1), table.tag(b.0, b.1));
        match &self.next {
            None => grouped(&self.current),
            Some((next, _)) => {
                (grouped(&self.current) || grouped(next)) && self.shard(a.0, a.1) == self.shard(b.0, b.1)
            }
        }
    }
}

#[derive(Debug)]
struct Table {
    layout: Layout,
    pins: Option<Arc<PinMatcher>>,
    /// The owner of each pin, which spares hashing its name for every request.
    by_pin: Vec<u16>,
    owners: Owners,
}

/// Owners are positions in [`Topology::shards`].
#[derive(Debug)]
enum Owners {
    /// Shards own long runs of slots. So a block's one owner is asked first, from a table that is
    /// small enough to stay in the processor's cache.
    Slots {
        by_block: Box<[u16; Slot::COUNT / BLOCK]>,
        by_slot: Box<[u16; Slot::COUNT]>,
    },
    Ring {
        ring: Ring,
        by_share: Vec<u16>,
    },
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
                let sole = |block: &[u16]| {
                    if block.iter().all(|&owner| owner == block[0]) { block[0] } else { MIXED }
                };
                let by_block = Box::new(std::array::from_fn(|block| sole(&owners[block * BLOCK..][..BLOCK])));
                Owners::Slots { by_block, by_slot: owners }
            }
            algorithm => Owners::Ring { ring: Ring::new(algorithm, &layout.shares), by_share },
        };
        let table =
            Table { layout: layout.clone(), pins: PinMatcher::of(&layout.pins), by_pin: Vec::new(), owners };
        let owner = |pin| table.shard(layout.tag_under(Some(pin), &[])) as u16;
        Table { by_pin: layout.pins.iter().map(owner).collect(), ..table }
    }

    #[inline(always)]
    fn shard_of_key(&self, db: u32, key: &[u8]) -> usize {
        match self.pins.as_ref().and_then(|pins| pins.position(db, key)) {
            Some(pin) => self.by_pin[pin].into(),
            None => self.shard(self.layout.tag_under(None, key)),
        }
    }

    #[inline(always)]
    fn pin(&self, db: u32, key: &[u8]) -> Option<&Pin> {
        self.pins.as_ref()?.find(db, key)
    }

    #[inline(always)]
    fn tag<'a>(&'a self, db: u32, key: &'a [u8]) -> &'a [u8] {
        self.layout.tag_under(self.pin(db, key), key)
    }

    /// `None` for a key that is placed by its whole name.
    fn shared_tag<'a>(&'a self, db: u32, key: &'a [u8]) -> Option<&'a [u8]> {
        let pin = self.pin(db, key);
        let tag = self.layout.tag_under(pin, key);
        (pin.is_some() || tag.len() < key.len()).then_some(tag)
    }

    #[inline(always)]
    fn shard(&self, tag: &[u8]) -> usize {
        match &self.owners {
            Owners::Slots { by_block, by_slot } => {
                let slot = Slot::of(tag).index();
                match by_block[slot / BLOCK] {
                    MIXED => by_slot[slot].into(),
                    owner => owner.into(),
                }
            }
            Owners::Ring { ring, by_share } => {
                by_share[ring.share_of(self.layout.placement.hash.of(tag))].into()
            }
        }
    }
}
