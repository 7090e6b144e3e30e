//! Who owns a key: the shards, the layout of keys over them, and a change of layout under way.
//!
//! These types are stored, so their serialised form is part of the state format.

mod address;
mod check;
mod cluster;
mod cross_shard;
mod layout;
mod pin_addition;
mod pin_matcher;
mod ring;
mod router;
mod slot_set;

use std::{fmt, iter};

use serde::{Deserialize, Serialize};

pub use address::Address;
pub use cross_shard::{CrossShard, INTERNAL_PREFIX, is_internal_key};
pub use layout::{Algorithm, Layout, Pin, Placement, Share};
pub use pin_addition::{IfExists, PinAddition, unused_pin_name};
pub use pin_matcher::PinMatcher;
pub use router::Router;
pub use slot_set::SlotSet;

/// A `SCAN` cursor has nine bits for the shard.
pub const MAX_SHARDS: usize = 512;

/// Counts the changes to a topology.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    /// That of a topology which is as its config seeded it.
    pub const FIRST: Epoch = Epoch(1);

    pub fn next(self) -> Epoch {
        Epoch(self.0 + 1)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names a shard for its whole life, and is never used for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(pub u32);

/// Everything that decides where a request goes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    /// Random at the first start; tells two deployments on the same nodes apart.
    pub id: String,
    pub epoch: Epoch,
    /// When a key last changed its owner, or the list of shards changed.
    /// `SCAN` cursors and `WATCH`es from before it are void.
    pub moved_at: Epoch,
    /// Never empty. A shard may own nothing.
    pub shards: Vec<Shard>,
    pub next_shard_id: ShardId,
    pub layout: Layout,
    pub transition: Option<Transition>,
    #[serde(default, skip_serializing_if = "CrossShard::is_refuse")]
    pub cross_shard: CrossShard,
}

/// A master and its replicas.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shard {
    pub id: ShardId,
    pub name: String,
    pub master: Address,
    /// The master's process. No other process at its address is served from.
    pub master_run_id: Option<String>,
    /// When `master` or `master_run_id` last changed.
    pub master_since: Epoch,
    pub replicas: Vec<Replica>,
    /// Its nodes belong to a Redis Cluster, which sets their roles and their slots.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_cluster: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    pub address: Address,
    /// The replica that this one follows, where that is not the master.
    pub upstream: Option<Address>,
}

/// A change of layout under way. Slots *flip* a few at a time: a key is placed by `next` once its slot under
/// `next` is in `flipped`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Transition {
    pub next: Layout,
    pub flipped: SlotSet,
}

impl Shard {
    /// The master, then the replicas.
    pub fn nodes(&self) -> impl Iterator<Item = &Address> {
        iter::once(&self.master).chain(self.replicas.iter().map(|replica| &replica.address))
    }
}

impl Topology {
    /// Gives an edited copy of `previous` a later epoch, and notes what changed in it.
    pub fn succeed(&mut self, previous: &Topology) {
        self.epoch = self.epoch.max(previous.epoch.next());
        for shard in &mut self.shards {
            let same = |old: &Shard| old.master == shard.master && old.master_run_id == shard.master_run_id;
            if !previous.shard(shard.id).is_some_and(same) {
                shard.master_since = self.epoch;
            }
        }
        let ids = |topology: &Topology| topology.shards.iter().map(|shard| shard.id).collect::<Vec<_>>();
        let flipped = |topology: &Topology| {
            topology.transition.as_ref().map(|transition| transition.flipped.clone()).unwrap_or_default()
        };
        if ids(self) != ids(previous) || self.layout != previous.layout || flipped(self) != flipped(previous)
        {
            self.moved_at = self.epoch;
        }
    }

    /// The slots that a shard owns now, flipped ones included. None under `ketama` and `modulo`.
    pub fn slots_of(&self, id: ShardId) -> SlotSet {
        let flipped = |slot| self.transition.as_ref().is_some_and(|t| t.flipped.contains(slot));
        let kept = self.layout.share(id).into_iter().flat_map(|share| share.slots.iter());
        let next = self.transition.as_ref().and_then(|transition| transition.next.share(id));
        let gained = next.into_iter().flat_map(|share| share.slots.iter());
        kept.filter(|&slot| !flipped(slot)).chain(gained.filter(|&slot| flipped(slot))).collect()
    }

    pub fn shard(&self, id: ShardId) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.id == id)
    }

    pub fn shard_mut(&mut self, id: ShardId) -> Option<&mut Shard> {
        self.shards.iter_mut().find(|shard| shard.id == id)
    }

    pub fn shard_named(&self, name: &str) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.name == name)
    }
}
