//! One clock for all the probes, so that an idle proxy wakes once for many of them.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::time::Instant;

use crate::topology::ShardId;

/// The step in which silence is counted, and by which the shards' turns lie apart.
pub const TICK: Duration = Duration::from_millis(20);

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The next tick.
pub fn tick() -> Instant {
    turn(ShardId(0), TICK)
}

/// The shard's next turn, of one in each `period`. If all had theirs at once, a worker on the same
/// core would feel it.
pub fn turn(shard: ShardId, period: Duration) -> Instant {
    let (origin, period) = (*ORIGIN, period.as_nanos() as u64);
    let phase = u64::from(shard.0) * TICK.as_nanos() as u64 % period;
    let turns = (origin.elapsed().as_nanos() as u64 + period - phase) / period;
    origin + Duration::from_nanos(turns * period + phase)
}
