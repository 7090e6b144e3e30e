//! The series that workers keep. Each counts on its own, and a scrape adds them up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};

/// The upper bounds of the duration's buckets, in microseconds.
const BOUNDS: [u64; 17] = [
    50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000,
];

/// Each kind of error, and how its replies start. The last takes all others.
const ERRORS: [(&str, &[&str]); 15] = [
    ("auth", &["-NOAUTH", "-WRONGPASS"]),
    ("denied", &["-NOPERM"]),
    ("crossslot", &["-CROSSSLOT"]),
    ("clusterdown", &["-CLUSTERDOWN"]),
    ("noreplicas", &["-NOREPLICAS"]),
    ("outcome_unknown", &["-ERR outcome unknown"]),
    ("no_reply", &["-ERR no reply"]),
    ("protocol", &["-ERR Protocol error"]),
    ("unsupported", &["-ERR unknown command", "-ERR unknown subcommand", "-ERR keyway does not serve"]),
    ("max_clients", &["-ERR max number of clients"]),
    ("max_output", &["-ERR max_output"]),
    ("max_memory", &["-ERR max_memory"]),
    ("login_timeout", &["-ERR login_timeout"]),
    ("oom", &["-OOM"]),
    ("command", &[""]),
];

/// A number that only one thread writes, so an update needs no atomic read-modify-write.
#[derive(Debug, Default)]
pub struct Count(AtomicU64);

impl Count {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Client-side caching.
#[derive(Debug, Default)]
pub struct TrackingCounts {
    pub clients: Count,
    pub keys: Count,
    /// Each key once for each client that has read it.
    pub items: Count,
    pub prefixes: Count,
    pub invalidations: Count,
    pub evictions: Count,
}

/// One thread's counts.
#[derive(Debug, Default)]
// Keeps each thread's counts off the cache lines of the others.
#[repr(align(128))]
pub struct Tally {
    /// By position in [`Traffic::commands`].
    pub requests: Box<[Count]>,
    pub connections: Count,
    pub clients: Count,
    pub blocked: Count,
    pub held: Count,
    pub resent_pops: Count,
    pub bytes_in: Count,
    pub bytes_out: Count,
    pub tracking: TrackingCounts,
    errors: [Count; ERRORS.len()],
    buckets: [Count; BOUNDS.len() + 1],
    micros: Count,
    last_micros: Count,
    last_bucket: Count,
}

impl Tally {
    #[inline]
    pub fn duration(&self, micros: u64) {
        // A pipeline's requests mostly share one duration, so the last bucket is cached.
        if self.last_micros.get() != micros {
            self.last_micros.set(micros);
            self.last_bucket.set(BOUNDS.iter().take_while(|&&bound| bound < micros).count() as u64);
        }
        self.buckets[self.last_bucket.get() as usize].add(1);
        self.micros.add(micros);
    }

    /// Counts an error reply under its kind.
    pub fn error(&self, reply: &[u8]) {
        let fits = |starts: &[&str]| starts.iter().any(|start| reply.starts_with(start.as_bytes()));
        let kind = ERRORS.iter().position(|(_, starts)| fits(starts)).filter(|_| !declines_handshake(reply));
        self.errors[kind.unwrap_or(ERRORS.len() - 1)].add(1);
    }
}

/// Client libraries try optional `CLIENT` subcommands on each new connection, and carry on when they
/// are declined. Such a reply is routine, so it must not count under a kind that alerts.
fn declines_handshake(reply: &[u8]) -> bool {
    const ENDS: [&str; 3] =
        ["'. Try CLIENT HELP.", " to run the 'client|setinfo' command", " to run the 'client|capa' command"];
    ENDS.iter().any(|end| reply.trim_ascii_end().ends_with(end.as_bytes()))
}

pub struct Traffic {
    commands: Vec<String>,
    tallies: Mutex<Vec<Arc<Tally>>>,
}

impl Traffic {
    pub(super) fn new(commands: &[String]) -> Traffic {
        Traffic { commands: commands.to_vec(), tallies: Mutex::default() }
    }

    /// The values of the `command` label.
    pub fn commands(&self) -> &[String] {
        &self.commands
    }

    /// Counts for one more thread.
    pub fn tally(&self) -> Arc<Tally> {
        let requests = self.commands.iter().map(|_| Count::default()).collect();
        let tally = Arc::new(Tally { requests, ..Tally::default() });
        self.tallies.lock().push(tally.clone());
        tally
    }

    pub fn sum(&self, count: impl Fn(&Tally) -> &Count) -> u64 {
        self.tallies.lock().iter().map(|tally| count(tally).get()).sum()
    }

    /// The errors of one `kind` so far.
    pub fn errors(&self, kind: &str) -> u64 {
        let position = ERRORS.iter().position(|(name, _)| *name == kind);
        position.map_or(0, |at| self.sum(|tally| &tally.errors[at]))
    }

    pub(super) fn gather(&self) -> Vec<MetricFamily> {
        let requests = (self.commands.iter().enumerate())
            .map(|(at, name)| counter(Some(("command", name)), self.sum(|tally| &tally.requests[at])));
        let errors = (ERRORS.iter().enumerate())
            .map(|(at, (kind, _))| counter(Some(("kind", kind)), self.sum(|tally| &tally.errors[at])));
        let level = |name, help, count: fn(&Tally) -> &Count| {
            let mut gauge = Gauge::default();
            gauge.set_value(self.sum(count) as f64);
            family(name, help, MetricType::GAUGE, [Metric::from_gauge(gauge)])
        };
        let total = |name, help, count: fn(&Tally) -> &Count| {
            family(name, help, MetricType::COUNTER, [counter(None, self.sum(count))])
        };
        let duration = "Time from reading a request to having its reply, blocking commands aside.";
        vec![
            family(
                "keyway_requests_total",
                "Client requests that were answered.",
                MetricType::COUNTER,
                requests,
            ),
            family("keyway_errors_total", "Error replies and clients cut off.", MetricType::COUNTER, errors),
            family("keyway_request_duration_seconds", duration, MetricType::HISTOGRAM, [self.histogram()]),
            level("keyway_clients", "Open client connections.", |tally| &tally.clients),
            level("keyway_blocked_clients", "Clients in a blocking command.", |tally| &tally.blocked),
            level("keyway_held_requests", "Requests that wait for a shard.", |tally| &tally.held),
            total("keyway_resent_pops_total", "Blocking pops that were sent again after a loss.", |tally| {
                &tally.resent_pops
            }),
            level("keyway_tracking_clients", "Clients with CLIENT TRACKING on.", |tally| {
                &tally.tracking.clients
            }),
            level("keyway_tracked_keys", "Keys that are tracked for clients' caches.", |tally| {
                &tally.tracking.keys
            }),
            total("keyway_invalidations_total", "Invalidations sent to clients.", |tally| {
                &tally.tracking.invalidations
            }),
            total("keyway_tracking_evictions_total", "Keys invalidated for max_tracked_keys.", |tally| {
                &tally.tracking.evictions
            }),
            total("keyway_connections_total", "Client connections accepted.", |tally| &tally.connections),
            total("keyway_received_bytes_total", "Bytes read from clients.", |tally| &tally.bytes_in),
            total("keyway_sent_bytes_total", "Bytes written to clients.", |tally| &tally.bytes_out),
        ]
    }

    fn histogram(&self) -> Metric {
        let mut count = 0;
        let buckets = BOUNDS.iter().enumerate().map(|(at, &bound)| {
            count += self.sum(|tally| &tally.buckets[at]);
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound as f64 / 1e6);
            bucket.set_cumulative_count(count);
            bucket
        });
        let mut histogram = Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(count + self.sum(|tally| &tally.buckets[BOUNDS.len()]));
        histogram.set_sample_sum(self.sum(|tally| &tally.micros) as f64 / 1e6);
        let mut metric = Metric::default();
        metric.set_histogram(histogram);
        metric
    }
}

fn counter(label: Option<(&str, &str)>, value: u64) -> Metric {
    let pair = |(name, value): (&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value.to_owned());
        pair
    };
    let mut counter = Counter::default();
    counter.set_value(value as f64);
    let mut metric = Metric::from_label(label.into_iter().map(pair).collect());
    metric.set_counter(counter);
    metric
}

fn family(
    name: &str,
    help: &str,
    kind: MetricType,
    metrics: impl IntoIterator<Item = Metric>,
) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(name.to_owned());
    family.set_help(help.to_owned());
    family.set_field_type(kind);
    family.set_metric(metrics.into_iter().collect());
    family
}
