//! What is known of the keys and their use, in bounded memory however heavy the traffic.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::{BuildHasher, Hash};

use foldhash::fast::FixedState;

use super::shape::Shape;
use super::usage::{Key, Usage};
use crate::hash::Glob;
use crate::hub::CrossSlotRequest;
use crate::topology::Layout;

/// Enough to show every family that has a thousandth of the keys.
const MAX_ALONE: usize = 10_000;
/// Once requests fill this, only those with new stems are kept, up to as much again.
const USAGE_BYTES: usize = 16 << 20;

/// One key of a sample of the stored data.
#[derive(Clone, Debug)]
pub struct Stored {
    pub key: Key,
    pub is_string: bool,
    /// Its memory, times the number of keys that it stands for.
    pub bytes: f64,
}

#[derive(Debug)]
pub struct Evidence {
    pub layout: Layout,
    pub split_transactions: Vec<Glob>,
    /// One request of each shape that used several keys.
    pub usages: Vec<Usage>,
    /// The commands that were seen and that need a single shard, under any pins.
    pub unpinnable: Vec<CrossSlotRequest>,
    pub stored: Vec<Stored>,
    /// How many requests with keys were seen.
    pub requests: u64,
    /// Whether requests of new shapes had to be dropped.
    pub overflowed: bool,
    /// The keys with the lowest hashes: an even sample of the distinct keys, however hot some are.
    alone: BTreeMap<u64, Key>,
    shapes: HashSet<u64>,
    stems: HashSet<u64>,
    usage_bytes: usize,
}

impl Evidence {
    pub fn new(layout: Layout, split_transactions: Vec<Glob>) -> Evidence {
        Evidence {
            layout,
            split_transactions,
            usages: Vec::new(),
            unpinnable: Vec::new(),
            stored: Vec::new(),
            requests: 0,
            overflowed: false,
            alone: BTreeMap::new(),
            shapes: HashSet::new(),
            stems: HashSet::new(),
            usage_bytes: 0,
        }
    }

    /// Notes a request that needs its keys in one slot.
    pub fn add(&mut self, mut usage: Usage) {
        if (usage.keys.len() < 2 && usage.script.is_none()) || usage.is_split(&self.split_transactions) {
            return usage.keys.into_iter().for_each(|key| self.add_alone(key));
        }
        // Thinning could drop the one key that `split_transactions` does not match.
        usage.keys.sort_by_key(|(_, key)| Glob::any(&self.split_transactions, key));
        usage.thin(&self.layout);
        let kind = (usage.db, &usage.command, usage.script, usage.splittable, usage.crosses(&self.layout));
        let shapes: BTreeSet<_> = usage.keys.iter().map(|(db, key)| (*db, Shape::of(key))).collect();
        let shape = hash((kind, &shapes));
        if self.shapes.contains(&shape) {
            return;
        }
        let stems =
            hash((kind, shapes.iter().map(|(db, shape)| (db, shape.stem())).collect::<BTreeSet<_>>()));
        if self.usage_bytes >= USAGE_BYTES * if self.stems.contains(&stems) { 1 } else { 2 } {
            self.overflowed = true;
            return;
        }
        self.shapes.insert(shape);
        self.stems.insert(stems);
        self.usage_bytes += size_of::<Usage>() + usage.keys.iter().map(footprint).sum::<usize>();
        self.usages.push(usage);
    }

    /// Notes a request that a proxy recorded.
    pub fn add_recorded(&mut self, request: CrossSlotRequest) {
        if request.needs_one_shard() { self.unpinnable.push(request) } else { self.add(request.into()) }
    }

    /// Notes a key that a request used without needing any other beside it.
    pub fn add_alone(&mut self, key: Key) {
        self.alone.insert(hash(&key), key);
        if self.alone.len() > MAX_ALONE {
            self.alone.pop_last();
        }
    }

    pub fn alone(&self) -> impl Iterator<Item = &Key> {
        self.alone.values()
    }

    /// The requests that fail on more than one shard under the pins in force.
    pub fn cross_slot_usages(&self) -> impl Iterator<Item = &Usage> {
        self.usages.iter().filter(|usage| usage.crosses(&self.layout))
    }

    /// The share of the stored bytes whose keys pass `test`; `None` when nothing is stored.
    pub fn share(&self, test: impl Fn(&Key) -> bool) -> Option<f64> {
        let total: f64 = self.stored.iter().map(|stored| stored.bytes).sum();
        let passed = self.stored.iter().filter(|stored| test(&stored.key));
        (total > 0.0).then(|| passed.fold(0.0, |sum, stored| sum + stored.bytes) / total)
    }
}

/// The memory that keeping `key` takes.
pub fn footprint(key: &Key) -> usize {
    size_of::<Key>() + key.1.len()
}

fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::{evidence, together};
    use super::{MAX_ALONE, USAGE_BYTES};

    #[test]
    fn requests_that_differ_only_in_ids_are_kept_once() {
        let mut evidence = evidence();
        for id in 0..100 {
            evidence.add(together(&["queue", &format!("job:{id}")]));
        }
        assert_eq!(evidence.usages.len(), 1);
    }

    #[test]
    fn a_flood_of_keys_is_bounded_and_crowds_out_no_other_family() {
        let mut evidence = evidence();
        for id in 0..2 * MAX_ALONE {
            evidence.add(together(&[&format!("page:{id}")]));
        }
        assert_eq!(evidence.alone().count(), MAX_ALONE);

        evidence.add(together(&["users", "user:ada"]));
        evidence.usage_bytes = USAGE_BYTES;
        evidence.add(together(&["users", "user:bob"]));
        evidence.add(together(&["rare:from", "rare:to"]));
        assert!(evidence.overflowed);
        assert_eq!(evidence.usages, [together(&["users", "user:ada"]), together(&["rare:from", "rare:to"])]);
    }
}
