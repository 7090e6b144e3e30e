//! What is known of the keys and their use, in bounded memory however heavy the traffic.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, Hash};
use std::ops::AddAssign;

use foldhash::fast::FixedState;

use super::shape::Shape;
use super::timing::Timed;
use super::usage::{Key, Usage};
use crate::hash::Glob;
use crate::hub::{Cost, CrossSlotRequest};
use crate::topology::{CrossShard, Layout, is_internal_key};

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

/// How much a shape of request matters.
#[derive(Clone, Copy, Debug, Default)]
pub struct Importance {
    /// How often the watch saw it run on one node.
    pub watched: u64,
    pub cost: Cost,
}

impl AddAssign for Importance {
    fn add_assign(&mut self, other: Importance) {
        self.watched += other.watched;
        self.cost += other.cost;
    }
}

#[derive(Debug)]
pub struct Evidence {
    pub layout: Layout,
    pub cross_shard: CrossShard,
    pub split_transactions: Vec<Glob>,
    /// One request of each shape that used several keys.
    pub usages: Vec<Usage>,
    /// The commands that were seen and that need a single shard, under any pins.
    pub unpinnable: Vec<CrossSlotRequest>,
    pub stored: Vec<Stored>,
    pub timed: Vec<Timed>,
    /// How many requests with keys were seen.
    pub requests: u64,
    /// Whether requests of new shapes had to be dropped.
    pub overflowed: bool,
    /// The keys with the lowest hashes: an even sample of the distinct keys, however hot some are.
    alone: BTreeMap<u64, Key>,
    /// One for each of `usages`.
    importances: Vec<Importance>,
    /// Each with its position in `usages`.
    shapes: HashMap<u64, usize>,
    stems: HashSet<u64>,
    usage_bytes: usize,
}

impl Evidence {
    pub fn new(layout: Layout, cross_shard: CrossShard, split_transactions: Vec<Glob>) -> Evidence {
        Evidence {
            layout,
            cross_shard,
            split_transactions,
            usages: Vec::new(),
            unpinnable: Vec::new(),
            stored: Vec::new(),
            timed: Vec::new(),
            requests: 0,
            overflowed: false,
            alone: BTreeMap::new(),
            importances: Vec::new(),
            shapes: HashMap::new(),
            stems: HashSet::new(),
            usage_bytes: 0,
        }
    }

    /// Notes a watched request that needs its keys in one slot.
    pub fn add(&mut self, usage: Usage) {
        // The steps of a request across shards are keyway's own; its proxy has recorded the whole.
        if !usage.keys.iter().any(|(_, key)| is_internal_key(key)) {
            self.add_weighed(usage, Importance { watched: 1, ..Importance::default() });
        }
    }

    fn add_weighed(&mut self, mut usage: Usage, importance: Importance) {
        if (usage.keys.len() < 2 && usage.script.is_none()) || usage.is_split(&self.split_transactions) {
            return usage.keys.into_iter().for_each(|key| self.add_alone(key));
        }
        // Thinning could drop the one key that `split_transactions` does not match.
        usage.keys.sort_by_key(|(_, key)| Glob::any(&self.split_transactions, key));
        usage.thin(&self.layout);
        let kind = (usage.db, &usage.command, usage.script, usage.splittable, usage.crosses(&self.layout));
        let shapes: BTreeSet<_> = usage.keys.iter().map(|(db, key)| (*db, Shape::of(key))).collect();
        let shape = hash((kind, &shapes));
        if let Some(&known) = self.shapes.get(&shape) {
            self.importances[known] += importance;
            return;
        }
        let stems =
            hash((kind, shapes.iter().map(|(db, shape)| (db, shape.stem())).collect::<BTreeSet<_>>()));
        if self.usage_bytes >= USAGE_BYTES * if self.stems.contains(&stems) { 1 } else { 2 } {
            self.overflowed = true;
            return;
        }
        self.shapes.insert(shape, self.usages.len());
        self.importances.push(importance);
        self.stems.insert(stems);
        self.usage_bytes += size_of::<Usage>() + usage.keys.iter().map(footprint).sum::<usize>();
        self.usages.push(usage);
    }

    /// Notes a request that a proxy recorded.
    pub fn add_recorded(&mut self, request: CrossSlotRequest) {
        let importance = Importance { watched: 0, cost: request.cost };
        if request.needs_one_shard() {
            self.unpinnable.push(request)
        } else {
            self.add_weighed(request.into(), importance)
        }
    }

    /// Notes a key that a request used without needing any other beside it.
    pub fn add_alone(&mut self, key: Key) {
        if is_internal_key(&key.1) {
            return;
        }
        self.alone.insert(hash(&key), key);
        if self.alone.len() > MAX_ALONE {
            self.alone.pop_last();
        }
    }

    pub fn alone(&self) -> impl Iterator<Item = &Key> {
        self.alone.values()
    }

    pub fn with_importance(&self) -> impl Iterator<Item = (&Usage, &Importance)> {
        self.usages.iter().zip(&self.importances)
    }

    /// The requests that cross slots under the pins in force.
    pub fn cross_slot_usages(&self) -> impl Iterator<Item = &Usage> {
        self.usages.iter().filter(|usage| usage.crosses(&self.layout))
    }

    /// The share of the stored bytes whose keys pass `test`; `None` when nothing is stored.
    pub fn share(&self, test: impl Fn(&Key) -> bool) -> Option<f64> {
        share(self.stored.iter().map(|stored| (test(&stored.key), stored.bytes)))
    }

    /// The same for the nodes' command time.
    pub fn load_share(&self, test: impl Fn(&Key) -> bool) -> Option<f64> {
        share(self.timed.iter().map(|call| (test(&call.key), call.micros)))
    }
}

fn share(amounts: impl Iterator<Item = (bool, f64)>) -> Option<f64> {
    let (part, total) = amounts.fold((0.0, 0.0), |(part, total), (counts, amount)| {
        (if counts { part + amount } else { part }, total + amount)
    });
    (total > 0.0).then(|| part / total)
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
