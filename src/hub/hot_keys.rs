//! The busiest keys, from a sample of requests, in bounded memory.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const TRACKED: usize = 256;
const MAX_KEY_BYTES: usize = 256;
/// Counts halve this often, so yesterday's busy key fades.
const HALF_LIFE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HotKey {
    pub db: u32,
    /// Cut to its first 256 bytes.
    pub key: Vec<u8>,
    /// An estimate of the recent requests for it.
    pub requests: u64,
}

#[derive(Debug)]
pub struct HotKeys(Mutex<Counts>);

#[derive(Debug)]
struct Counts {
    by_key: HashMap<(u32, Vec<u8>), u64>,
    halved_at: Instant,
}

impl HotKeys {
    /// Workers report one key in this many, on average.
    pub const SAMPLE: u32 = 128;

    /// Misra and Gries's count: a newcomer to a full table takes one from everybody.
    pub fn record(&self, db: u32, key: &[u8]) {
        let mut counts = self.0.lock();
        counts.fade();
        let key = (db, key[..key.len().min(MAX_KEY_BYTES)].to_vec());
        *counts.by_key.entry(key).or_default() += 1;
        if counts.by_key.len() > TRACKED {
            counts.reduce(|count| count - 1);
        }
    }

    /// The `count` busiest, busiest first.
    pub fn top(&self, count: usize) -> Vec<HotKey> {
        let mut counts = self.0.lock();
        counts.fade();
        let mut keys: Vec<_> = (counts.by_key.iter())
            .map(|((db, key), seen)| HotKey {
                db: *db,
                key: key.clone(),
                requests: seen * u64::from(Self::SAMPLE),
            })
            .collect();
        keys.sort_by(|a, b| b.requests.cmp(&a.requests).then_with(|| a.key.cmp(&b.key)));
        keys.truncate(count);
        keys
    }
}

impl Default for HotKeys {
    fn default() -> Self {
        HotKeys(Mutex::new(Counts { by_key: HashMap::new(), halved_at: Instant::now() }))
    }
}

impl Counts {
    fn fade(&mut self) {
        let halvings = self.halved_at.elapsed().as_secs() / HALF_LIFE.as_secs();
        if halvings > 0 {
            self.halved_at = Instant::now();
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

    #[test]
    fn a_busy_key_stands_out_from_endless_others() {
        let hot = HotKeys::default();
        for index in 0..20_000 {
            let key = if index % 20 == 0 { "busy".to_owned() } else { format!("key:{index}") };
            hot.record(0, key.as_bytes());
        }
        let top = hot.top(usize::MAX);
        assert_eq!(top[0].key, b"busy");
        assert!(top.len() <= TRACKED);
    }
}
