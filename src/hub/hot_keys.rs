//! The keys that stand out in a sample of requests, in bounded memory.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::topology::{Epoch, ShardId};

const TRACKED: usize = 256;
const MAX_KEY_BYTES: usize = 256;
/// Counts halve this often, so yesterday's busy key fades.
const HALF_LIFE: Duration = Duration::from_secs(30);
/// Fewer samples than this say nothing about a key.
const MIN_SAMPLES: u64 = 8;
/// A key with one in this many requests is hot even if the others are as busy.
const LARGE_SHARE: u64 = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HotKey {
    pub db: u32,
    /// Cut to its first 256 bytes.
    pub key: Vec<u8>,
    /// Present if it was cut.
    pub whole: Option<WholeKey>,
    /// An estimate of the recent requests for it.
    pub requests: u64,
}

/// What the first bytes of a long key cannot tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WholeKey {
    pub length: usize,
    checksum: u32,
    pub shard: ShardId,
    /// The topology's `moved_at` when `shard` owned it.
    pub moved_at: Epoch,
}

#[derive(Debug)]
pub struct HotKeys(Mutex<Counts>);

#[derive(Debug)]
struct Counts {
    by_key: HashMap<(u32, Vec<u8>, Option<WholeKey>), u64>,
    /// All samples, those of untracked keys too.
    total: u64,
    halved_at: Instant,
}

impl HotKeys {
    /// Workers report one key in this many, on average.
    pub const SAMPLE: u32 = 128;

    /// Misra and Gries's count: a newcomer to a full table takes one from everybody.
    pub fn record(&self, db: u32, key: &[u8], shard: ShardId, moved_at: Epoch) {
        let whole = (key.len() > MAX_KEY_BYTES).then(|| WholeKey {
            length: key.len(),
            checksum: crc32fast::hash(key),
            shard,
            moved_at,
        });
        let key = (db, key[..key.len().min(MAX_KEY_BYTES)].to_vec(), whole);
        let mut counts = self.0.lock();
        counts.fade();
        counts.total += 1;
        *counts.by_key.entry(key).or_default() += 1;
        if counts.by_key.len() > TRACKED {
            counts.reduce(|count| count - 1);
        }
    }

    /// The keys that are busier than chance explains, busiest first.
    pub fn standing_out(&self) -> Vec<HotKey> {
        let mut counts = self.0.lock();
        counts.fade();
        let threshold = counts.threshold();
        let hot = counts.by_key.iter().filter(|(_, seen)| **seen >= threshold);
        let mut keys: Vec<_> = hot
            .map(|((db, key, whole), seen)| HotKey {
                db: *db,
                key: key.clone(),
                whole: *whole,
                requests: seen * u64::from(Self::SAMPLE),
            })
            .collect();
        keys.sort_by(|a, b| b.requests.cmp(&a.requests).then_with(|| a.key.cmp(&b.key)));
        keys
    }
}

impl Default for HotKeys {
    fn default() -> Self {
        HotKeys(Mutex::new(Counts { by_key: HashMap::new(), total: 0, halved_at: Instant::now() }))
    }
}

impl Counts {
    /// The fewest samples with which a key stands out.
    fn threshold(&self) -> u64 {
        let mut counts: Vec<u64> = self.by_key.values().copied().collect();
        counts.sort_unstable();
        let median = counts.get(counts.len() / 2).copied().unwrap_or(0);
        // Samples of equally busy keys scatter by about the square root of their mean.
        let beyond_chance = 2 * median + 8 * median.isqrt();
        // A full table undercounts each key by up to this much.
        let beyond_error = self.total / TRACKED as u64;
        beyond_chance.max(beyond_error).min(self.total / LARGE_SHARE).max(MIN_SAMPLES)
    }

    fn fade(&mut self) {
        let halvings = self.halved_at.elapsed().as_secs() / HALF_LIFE.as_secs();
        if halvings > 0 {
            self.halved_at = Instant::now();
            self.total >>= halvings.min(63);
            self.reduce(|count| count >> halvings.min(63));
        }
    }

    fn reduce(&mut self, lower: impl Fn(u64) -> u64) {
        self.by_key.retain(|_, count| {
            *count = lower(*count);
            *count > 0
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hot_among(keys: impl Iterator<Item = String>) -> Vec<Vec<u8>> {
        let hot = HotKeys::default();
        keys.for_each(|key| hot.record(0, key.as_bytes(), ShardId(0), Epoch::FIRST));
        assert!(hot.0.lock().by_key.len() <= TRACKED);
        hot.standing_out().into_iter().map(|hot| hot.key).collect()
    }

    #[test]
    fn a_busy_key_stands_out_from_endless_others() {
        let key = |index| if index % 100 == 0 { "busy".to_owned() } else { format!("key:{index}") };
        assert_eq!(hot_among((0..20_000).map(key)), [b"busy"]);
    }

    #[test]
    fn no_key_stands_out_from_even_traffic() {
        let mut random = fastrand::Rng::with_seed(1);
        for keys in [50, 200, 300, 1000, 100_000] {
            for samples in [10, 200, 2000, 20_000] {
                let hot = hot_among((0..samples).map(|_| random.u32(..keys).to_string()));
                assert!(hot.is_empty(), "{keys} keys, {samples} samples: {hot:?}");
            }
        }
    }

    #[test]
    fn long_keys_that_start_alike_are_counted_apart() {
        let key = |index| format!("{}{index}", "x".repeat(MAX_KEY_BYTES));
        assert!(hot_among((0..2000).map(key)).is_empty());
    }
}
