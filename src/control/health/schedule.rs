//! One clock for all the probes, so that an idle proxy wakes once for many of them.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::time::Instant;

use crate::topology::ShardId;

/// The step in which silence is counted, and by which the shards' probes lie apart.
pub const TICK: Duration = Duration::from_millis(20);

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The next tick.
pub fn tick() -> Instant {
    next_due(ShardId(0), TICK)
}

/// When the shard's work is next due, if it runs once in each `period`. The shards are staggered, or all
/// their probes together would delay a worker on the same core.
pub fn next_due(shard: ShardId, period: Duration) -> Instant {
    let (origin, period) = (*ORIGIN, period.as_nanos() as u64);
    let phase = u64::from(shard.0) * TICK.as_nanos() as u64 % period;
    let periods = (origin.elapsed().as_nanos() as u64 + period - phase) / period;
    origin + Duration::from_nanos(periods * period + phase)
}
