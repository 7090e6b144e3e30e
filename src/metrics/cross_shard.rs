//! The series of requests that cross shards: how many, their locks, and recoveries.

use prometheus::{
    Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry, exponential_buckets,
};

use super::registration::add;

pub struct CrossShardMetrics {
    pub commands: IntCounter,
    pub transactions: IntCounter,
    pub scripts: IntCounter,
    pub duration: Histogram,
    pub lock_wait: Histogram,
    /// Ordinary requests that found a key locked.
    pub held_requests: IntCounter,
    pub oldest_lock: Gauge,
    pub copied_bytes: IntCounter,
    pub finished: IntCounter,
    pub discarded: IntCounter,
}

impl CrossShardMetrics {
    pub(super) fn register(registry: &Registry) -> prometheus::Result<CrossShardMetrics> {
        let counters = |name, help, label| add(registry, IntCounterVec::new(Opts::new(name, help), &[label]));
        let seconds = |name, help| {
            let options = HistogramOpts::new(name, help).buckets(exponential_buckets(0.0001, 4.0, 9)?);
            add(registry, Histogram::with_opts(options))
        };
        let requests =
            counters("keyway_cross_shard_requests_total", "Requests that ran under locks.", "kind")?;
        let recoveries = counters(
            "keyway_cross_shard_recoveries_total",
            "Requests that a dead proxy had left behind.",
            "outcome",
        )?;
        let oldest = Gauge::new("keyway_oldest_lock_seconds", "For how long the oldest lock has been held.");
        let held =
            IntCounter::new("keyway_lock_waits_total", "Times that an ordinary request found a key locked.");
        let copied = IntCounter::new(
            "keyway_cross_shard_copied_bytes_total",
            "Bytes of keys that requests copied between shards.",
        );
        Ok(CrossShardMetrics {
            commands: requests.with_label_values(&["command"]),
            transactions: requests.with_label_values(&["transaction"]),
            scripts: requests.with_label_values(&["script"]),
            duration: seconds(
                "keyway_cross_shard_duration_seconds",
                "The time of requests that ran under locks.",
            )?,
            lock_wait: seconds(
                "keyway_lock_wait_seconds",
                "The time that such requests waited for their locks.",
            )?,
            held_requests: add(registry, held)?,
            oldest_lock: add(registry, oldest)?,
            copied_bytes: add(registry, copied)?,
            finished: recoveries.with_label_values(&["finished"]),
            discarded: recoveries.with_label_values(&["discarded"]),
        })
    }
}
