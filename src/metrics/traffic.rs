//! The series that workers keep. Each counts on its own, and a scrape adds them up.

use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::proto::{Gauge, Metric, MetricFamily, MetricType};

use super::count::Count;
use super::durations::{Breakdown, Durations};
use super::families::{counter, family};
use super::stats::{Calls, CommandStats, ErrorCodes, Stats};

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
    pub calls: Box<[Calls]>,
    pub connections: Count,
    pub clients: Count,
    pub blocked: Count,
    pub held: Count,
    pub resent_pops: Count,
    pub bytes_in: Count,
    pub bytes_out: Count,
    pub tracking: TrackingCounts,
    pub durations: Durations,
    pub shards: Breakdown,
    pub users: Breakdown,
    errors: [Count; ERRORS.len()],
    error_codes: ErrorCodes,
}

impl Tally {
    /// Counts the error that a request was answered with.
    #[cold]
    pub fn error_reply(&self, calls: &Calls, reply: &[u8]) {
        self.error(reply);
        self.error_codes.count(reply);
        calls.error(reply);
    }

    /// Counts an error reply under its kind.
    pub fn error(&self, reply: &[u8]) {
        self.errors[kind_of(reply)].add(1);
    }
}

/// The `kind` under which `keyway_errors_total` counts an error reply.
pub fn error_kind(reply: &[u8]) -> &'static str {
    ERRORS[kind_of(reply)].0
}

fn kind_of(reply: &[u8]) -> usize {
    let fits = |starts: &[&str]| starts.iter().any(|start| reply.starts_with(start.as_bytes()));
    let kind = ERRORS.iter().position(|(_, starts)| fits(starts)).filter(|_| !declines_handshake(reply));
    kind.unwrap_or(ERRORS.len() - 1)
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
    at_reset: Mutex<Stats>,
}

impl Traffic {
    pub(super) fn new(commands: &[String]) -> Traffic {
        Traffic { commands: commands.to_vec(), tallies: Mutex::default(), at_reset: Mutex::default() }
    }

    /// The values of the `command` label.
    pub fn commands(&self) -> &[String] {
        &self.commands
    }

    /// Counts for one more thread.
    pub fn tally(&self) -> Arc<Tally> {
        let calls = self.commands.iter().map(|_| Calls::default()).collect();
        let tally = Arc::new(Tally { calls, ..Tally::default() });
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

    /// The counts since the last reset.
    pub fn stats(&self) -> Stats {
        let at_reset = self.at_reset.lock();
        self.totals().since(&at_reset)
    }

    pub fn reset_stats(&self) {
        let mut at_reset = self.at_reset.lock();
        self.tallies.lock().iter().for_each(|tally| tally.error_codes.clear());
        *at_reset = self.totals();
    }

    fn totals(&self) -> Stats {
        let mut stats =
            Stats { commands: vec![CommandStats::default(); self.commands.len()], ..Stats::default() };
        stats.rejected_connections = self.errors("max_clients");
        for tally in self.tallies.lock().iter() {
            stats.connections += tally.connections.get();
            stats.bytes_in += tally.bytes_in.get();
            stats.bytes_out += tally.bytes_out.get();
            stats.commands.iter_mut().zip(&tally.calls).for_each(|(sum, calls)| sum.add(calls));
            tally.error_codes.add_to(&mut stats.errors);
        }
        stats
    }

    pub(super) fn gather(&self) -> Vec<MetricFamily> {
        let (tallies, durations) = (self.tallies.lock().clone(), Durations::default());
        tallies.iter().for_each(|tally| durations.absorb(&tally.durations));
        let requests = (self.commands.iter().enumerate())
            .map(|(at, name)| counter(Some(("command", name)), self.sum(|tally| &tally.calls[at].requests)));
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
        let mut families = vec![
            family(
                "keyway_requests_total",
                "Client requests that were answered.",
                MetricType::COUNTER,
                requests,
            ),
            family("keyway_errors_total", "Error replies and clients cut off.", MetricType::COUNTER, errors),
            family(
                "keyway_request_duration_seconds",
                duration,
                MetricType::HISTOGRAM,
                [durations.histogram(None)],
            ),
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
        ];
        families.extend(Breakdown::gather("shard", tallies.iter().map(|tally| &tally.shards)));
        families.extend(Breakdown::gather("user", tallies.iter().map(|tally| &tally.users)));
        families
    }
}
