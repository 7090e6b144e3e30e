//! The rate limit of a move, shared by its sources.

use std::num::NonZeroU64;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Keys in one round trip: enough to make its cost negligible, and a millisecond or two for a node.
pub const FULL_BATCH: usize = 1000;
/// Under a limit, batches are made small enough to spread it over the second.
const BATCHES_PER_SECOND: u64 = 20;

pub struct RateLimit {
    keys_per_second: Option<NonZeroU64>,
    /// When the next batch may start.
    next_batch: Mutex<Instant>,
}

impl RateLimit {
    pub fn new(keys_per_second: Option<NonZeroU64>) -> RateLimit {
        RateLimit { keys_per_second, next_batch: Mutex::new(Instant::now()) }
    }

    pub fn batch(&self) -> usize {
        let limited =
            |rate: NonZeroU64| (rate.get() / BATCHES_PER_SECOND).clamp(1, FULL_BATCH as u64) as usize;
        self.keys_per_second.map_or(FULL_BATCH, limited)
    }

    /// Waits until `keys` more may be copied. Time that went unused is not saved up.
    pub async fn admit(&self, keys: usize) {
        let Some(rate) = self.keys_per_second else { return };
        let turn = {
            let mut next_batch = self.next_batch.lock();
            let turn = Instant::now().max(*next_batch);
            *next_batch = turn + Duration::from_secs_f64(keys as f64 / rate.get() as f64);
            turn
        };
        tokio::time::sleep_until(turn).await;
    }
}
