//! `INFO` for the proxy as a whole: its own figures, and the masters' added up.

use std::collections::BTreeSet;
use std::fmt::{Display, Write};
use std::time::Duration;

use crate::metrics::{Stats, Traffic};
use crate::resp::{Args, Info};

pub struct Sources<'a> {
    /// Of the masters that answered.
    pub nodes: &'a [Info],
    /// Those of `nodes` whose shards own keys.
    pub owners: &'a [Info],
    /// Of those that answered the last `CONFIG RESETSTAT`.
    pub nodes_at_reset: &'a [Info],
    pub shards: usize,
    /// A database, and how many of its keys are keyway's own.
    pub hidden_keys: (u32, usize),
    pub version: &'a str,
    pub run_id: &'a str,
    pub port: u16,
    pub uptime: Duration,
    pub unix_time: Duration,
    pub clients: usize,
    pub max_clients: usize,
    pub channels: usize,
    pub patterns: usize,
    pub shard_channels: usize,
    /// Those that this proxy remembers. The nodes also have keyway's own.
    pub scripts: usize,
    pub traffic: &'a Traffic,
    pub stats: Stats,
}

type Section = fn(&Sources, &mut Lines);

const SECTIONS: [(&str, Section); 12] = [
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", replication),
    ("CPU", cpu),
    ("Modules", |_, _| {}),
    ("Commandstats", command_stats),
    ("Errorstats", error_stats),
    ("Cluster", |_, lines| lines.put("cluster_enabled", 0)),
    ("Keyspace", keyspace),
];

pub fn render(sources: &Sources, args: Args) -> String {
    let asked = |name: &str| (1..args.len()).any(|at| args.is(at, name));
    let (all, default) = (asked("all") || asked("everything"), args.len() == 1 || asked("default"));
    let sections =
        SECTIONS.iter().filter(|(name, _)| all || asked(name) || (default && *name != "Commandstats"));
    let text = |(name, fill): &(&str, Section)| {
        let mut lines = Lines(format!("# {name}\r\n"));
        fill(sources, &mut lines);
        lines.0
    };
    sections.map(text).collect::<Vec<_>>().join("\r\n")
}

struct Lines(String);

impl Lines {
    fn put(&mut self, name: &str, value: impl Display) {
        // Writing to a string cannot fail.
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn sums(&mut self, sources: &Sources, names: &[&str]) {
        names.iter().for_each(|name| self.put(name, sources.sum(name)));
    }

    /// As [`Lines::sums`], of what each node has counted since the last reset.
    fn counts(&mut self, sources: &Sources, names: &[&str]) {
        for name in names {
            let count = |node: &Info| {
                let before =
                    sources.nodes_at_reset.iter().find(|before| before.get("run_id") == node.get("run_id"));
                let (before, now) =
                    (before.and_then(|before| before.number(name)), node.number::<u64>(name)?);
                // Fewer than before, if it has been reset on the node.
                Some(now.checked_sub(before.unwrap_or(0)).unwrap_or(now))
            };
            self.put(name, sources.nodes.iter().filter_map(count).fold(0, u64::saturating_add));
        }
    }

    fn bytes(&mut self, name: &str, bytes: u64) {
        self.put(name, bytes);
        let power = bytes.max(1).ilog(1024).min(4);
        let human = match power {
            0 => format!("{bytes}B"),
            _ => format!(
                "{:.2}{}",
                bytes as f64 / 1024_f64.powi(power as i32),
                b"BKMGT"[power as usize] as char
            ),
        };
        self.put(&format!("{name}_human"), human);
    }
}

impl Sources<'_> {
    fn all(&self, name: &str) -> impl Iterator<Item = u64> {
        self.nodes.iter().filter_map(move |node| node.number(name))
    }

    fn sum(&self, name: &str) -> u64 {
        self.all(name).fold(0, u64::saturating_add)
    }

    fn first(&self, name: &str) -> Option<&str> {
        self.nodes.iter().find_map(|node| node.get(name))
    }
}

fn server(sources: &Sources, lines: &mut Lines) {
    lines.put("redis_version", sources.version);
    lines.put("redis_git_sha1", "00000000");
    lines.put("redis_git_dirty", 0);
    lines.put("redis_mode", "standalone");
    lines.put("keyway_version", env!("CARGO_PKG_VERSION"));
    lines.put("keyway_shards", sources.shards);
    lines.put("keyway_shards_answering", sources.nodes.len());
    lines.put("os", format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    lines.put("arch_bits", usize::BITS);
    lines.put("process_id", std::process::id());
    lines.put("run_id", sources.run_id);
    lines.put("tcp_port", sources.port);
    lines.put("server_time_usec", sources.unix_time.as_micros());
    lines.put("uptime_in_seconds", sources.uptime.as_secs());
    lines.put("uptime_in_days", sources.uptime.as_secs() / 86_400);
}

fn clients(sources: &Sources, lines: &mut Lines) {
    lines.put("connected_clients", sources.clients);
    lines.put("maxclients", sources.max_clients);
    lines.put("blocked_clients", sources.traffic.sum(|tally| &tally.blocked));
    lines.put("tracking_clients", sources.traffic.sum(|tally| &tally.tracking.clients));
}

fn memory(sources: &Sources, lines: &mut Lines) {
    for name in ["used_memory", "used_memory_rss", "used_memory_peak", "used_memory_lua"] {
        lines.bytes(name, sources.sum(name));
    }
    lines.sums(sources, &["used_memory_overhead", "used_memory_dataset", "used_memory_scripts"]);
    lines.sums(sources, &["mem_not_counted_for_evict"]);
    lines.put("number_of_cached_scripts", sources.scripts);
    // Each master has its own copy.
    for name in ["number_of_functions", "number_of_libraries"] {
        lines.put(name, sources.all(name).max().unwrap_or(0));
    }
    let unlimited = sources.all("maxmemory").any(|bytes| bytes == 0);
    lines.bytes("maxmemory", if unlimited { 0 } else { sources.sum("maxmemory") });
    // Queues ask in order to warn of eviction, so a node that evicts speaks for all.
    let mut policies = sources.nodes.iter().filter_map(|node| node.get("maxmemory_policy"));
    lines.put("maxmemory_policy", policies.find(|policy| *policy != "noeviction").unwrap_or("noeviction"));
    let ratio = sources.sum("used_memory_rss") as f64 / sources.sum("used_memory").max(1) as f64;
    lines.put("mem_fragmentation_ratio", format_args!("{ratio:.2}"));
    lines.put("mem_allocator", sources.first("mem_allocator").unwrap_or("libc"));
    lines.sums(sources, &["lazyfree_pending_objects"]);
    lines.counts(sources, &["lazyfreed_objects"]);
}

fn persistence(sources: &Sources, lines: &mut Lines) {
    lines.put("loading", 0);
    lines.sums(sources, &["rdb_changes_since_last_save"]);
    lines.put("rdb_last_save_time", sources.all("rdb_last_save_time").min().unwrap_or(0));
    lines.put("aof_enabled", sources.all("aof_enabled").min().unwrap_or(0));
    for name in ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"] {
        lines.put(name, sources.all(name).max().unwrap_or(0));
    }
    for name in ["rdb_last_bgsave_status", "aof_last_bgrewrite_status", "aof_last_write_status"] {
        let has_failed = sources.nodes.iter().any(|node| node.get(name) == Some("err"));
        lines.put(name, if has_failed { "err" } else { "ok" });
    }
}

fn stats(sources: &Sources, lines: &mut Lines) {
    let stats = &sources.stats;
    lines.put("total_connections_received", stats.connections);
    lines.put("total_commands_processed", stats.commands.iter().map(|own| own.requests).sum::<u64>());
    lines.put("total_net_input_bytes", stats.bytes_in);
    lines.put("total_net_output_bytes", stats.bytes_out);
    lines.put("rejected_connections", stats.rejected_connections);
    lines.sums(sources, &["instantaneous_ops_per_sec"]);
    lines.counts(sources, &["expired_keys", "evicted_keys", "keyspace_hits", "keyspace_misses"]);
    lines.put("pubsub_channels", sources.channels);
    lines.put("pubsub_patterns", sources.patterns);
    lines.put("pubsubshard_channels", sources.shard_channels);
    lines.put("latest_fork_usec", sources.all("latest_fork_usec").max().unwrap_or(0));
    lines.put("migrate_cached_sockets", 0);
    lines.put("total_error_replies", stats.commands.iter().map(|own| own.rejected + own.failed).sum::<u64>());
    lines.put("tracking_total_keys", sources.traffic.sum(|tally| &tally.tracking.keys));
    lines.put("tracking_total_items", sources.traffic.sum(|tally| &tally.tracking.items));
    lines.put("tracking_total_prefixes", sources.traffic.sum(|tally| &tally.tracking.prefixes));
}

fn replication(_: &Sources, lines: &mut Lines) {
    lines.put("role", "master");
    lines.put("connected_slaves", 0);
    lines.put("master_repl_offset", 0);
}

fn cpu(sources: &Sources, lines: &mut Lines) {
    let names = ["used_cpu_sys", "used_cpu_user", "used_cpu_sys_children", "used_cpu_user_children"];
    for name in names.into_iter().filter(|name| sources.first(name).is_some()) {
        let seconds: f64 = sources.nodes.iter().filter_map(|node| node.number::<f64>(name)).sum();
        lines.put(name, format_args!("{seconds:.6}"));
    }
}

fn command_stats(sources: &Sources, lines: &mut Lines) {
    let commands = sources.traffic.commands().iter().zip(&sources.stats.commands);
    for (name, own) in commands.filter(|(_, own)| own.requests > 0) {
        let (calls, usec, rejected, failed) =
            (own.requests.saturating_sub(own.rejected), own.micros, own.rejected, own.failed);
        let each = usec as f64 / calls.max(1) as f64;
        lines.put(
            &format!("cmdstat_{name}"),
            format_args!("calls={calls},usec={usec},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
        );
    }
}

fn error_stats(sources: &Sources, lines: &mut Lines) {
    for (code, count) in &sources.stats.errors {
        lines.put(&format!("errorstat_{code}"), format_args!("count={count}"));
    }
}

fn keyspace(sources: &Sources, lines: &mut Lines) {
    let databases: BTreeSet<u32> = sources.owners.iter().flat_map(Info::keyspace).map(|(db, _)| db).collect();
    for db in databases {
        let name = format!("db{db}");
        let item =
            |node: &Info, item| node.item(&name, item).and_then(|text| text.parse().ok()).unwrap_or(0.0);
        let total = |of: &dyn Fn(&Info) -> f64| sources.owners.iter().map(of).sum::<f64>();
        let (keys, expires) = (total(&|node| item(node, "keys")), total(&|node| item(node, "expires")));
        let ttl = total(&|node| item(node, "avg_ttl") * item(node, "expires")) / expires.max(1.0);
        let keys = keys - if db == sources.hidden_keys.0 { sources.hidden_keys.1 as f64 } else { 0.0 };
        if keys > 0.0 {
            lines.put(&name, format_args!("keys={keys},expires={expires},avg_ttl={ttl:.0}"));
        }
    }
}
