//! One complete answer to "which shard holds this key".

use std::collections::BTreeSet;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::{ShardId, SlotSet};
use crate::hash::{Glob, HashTag, KeyHash, Slot};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    #[default]
    Slots,
    Ketama,
    Modulo,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub algorithm: Algorithm,
    /// Unused by `slots`.
    pub hash: KeyHash,
    pub hash_tag: HashTag,
}

/// Keys that stay together: each is placed as the pin's name is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pin {
    pub name: String,
    /// Every database when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub db: Option<u32>,
    /// Every key when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys: Option<Vec<Glob>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub except: Vec<Glob>,
}

impl Pin {
    #[inline]
    pub fn covers_db(&self, db: u32) -> bool {
        self.db.is_none_or(|own| own == db)
    }

    /// `keys`, or the pattern for every key.
    pub fn patterns(&self) -> &[Glob] {
        static ALL: LazyLock<[Glob; 1]> = LazyLock::new(|| [Glob::new("*")]);
        self.keys.as_deref().unwrap_or_else(|| &*ALL)
    }

    pub fn matches(&self, db: u32, key: &[u8]) -> bool {
        self.covers_db(db)
            && self.keys.as_ref().is_none_or(|keys| Glob::any(keys, key))
            && !Glob::any(&self.except, key)
    }
}

/// One shard's part of a layout.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Share {
    pub shard: ShardId,
    pub weight: u32,
    /// What `ketama` and `modulo` call the shard. It never follows the master's address.
    pub ring_name: String,
    /// Under `slots`, every slot is in exactly one share. Empty under the other algorithms.
    pub slots: SlotSet,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub placement: Placement,
    pub pins: Vec<Pin>,
    pub shares: Vec<Share>,
}

impl Layout {
    /// The shards on which it can place a key.
    pub fn owners(&self) -> BTreeSet<ShardId> {
        let owns = |share: &&Share| match self.placement.algorithm {
            Algorithm::Slots => !share.slots.is_empty(),
            Algorithm::Ketama | Algorithm::Modulo => share.weight > 0,
        };
        self.shares.iter().filter(owns).map(|share| share.shard).collect()
    }

    /// The pin that places `key`. This tries each in turn; [`super::Router`] has the compiled look-up.
    pub fn pin(&self, db: u32, key: &[u8]) -> Option<&Pin> {
        self.pins.iter().find(|pin| pin.matches(db, key))
    }

    /// The bytes that place `key`: its pin's name, its hash tag, or all of it.
    pub fn tag<'a>(&'a self, db: u32, key: &'a [u8]) -> &'a [u8] {
        self.tag_under(self.pin(db, key), key)
    }

    /// The slot of all the keys of the pin `name`.
    pub fn slot_of_pin(&self, name: &str) -> Slot {
        Slot::of(self.placement.hash_tag.apply(name.as_bytes()))
    }

    #[inline(always)]
    pub(super) fn tag_under<'a>(&self, pin: Option<&'a Pin>, key: &'a [u8]) -> &'a [u8] {
        self.placement.hash_tag.apply(pin.map_or(key, |pin| pin.name.as_bytes()))
    }

    /// Whether keys with these tags share a shard however the shards change.
    pub fn same_group(&self, a: &[u8], b: &[u8]) -> bool {
        a == b || (self.placement.algorithm == Algorithm::Slots && Slot::of(a) == Slot::of(b))
    }

    /// The pin that takes whatever keys of `db` no other rule claims.
    pub fn database_pin(&self, db: u32) -> Option<&Pin> {
        self.pins.iter().find(|pin| pin.keys.is_none() && pin.covers_db(db))
    }

    pub fn share(&self, shard: ShardId) -> Option<&Share> {
        self.shares.iter().find(|share| share.shard == shard)
    }

    /// Deals the slots afresh, in contiguous ranges by weight, if the algorithm has slots.
    pub fn deal_slots(&mut self) {
        let total: u64 = self.shares.iter().map(|share| u64::from(share.weight)).sum();
        let dealt = if self.placement.algorithm == Algorithm::Slots { Slot::COUNT as u64 } else { 0 };
        let (mut weight, mut start) = (0, 0);
        for share in &mut self.shares {
            weight += u64::from(share.weight);
            let end = ((dealt * weight + total / 2) / total.max(1)) as usize;
            share.slots = Slot::all().take(end).skip(start).collect();
            start = end;
        }
    }
}
