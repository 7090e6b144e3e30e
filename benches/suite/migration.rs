//! Growing from three shards to four under writes, beside Redis Cluster's own tool.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::contestant::keyway;
use crate::data;
use crate::machine::peak_memory;
use crate::peers::{CLUSTER_SLOTS, Cluster};
use crate::settings::Settings;
use crate::support::{Audit, Client, Keyway, Node, Process, Shard, Writers, cmd, slot_of};
use crate::table::{self, mebibytes, millis, row, verdict};

const LONGEST_STALL: Duration = Duration::from_millis(50);
const HASH: &str = "{big}:hash";

struct Move {
    moved: i64,
    time: Duration,
    audit: Audit,
    /// keyway's.
    peak_memory: Option<u64>,
}

impl Move {
    /// Times `work` under `writers`. It is audited through `reader`.
    fn under(writers: Writers, reader: &mut Client, work: impl FnOnce() -> i64) -> Move {
        writers.wait_for_more(50);
        let start = Instant::now();
        let moved = work();
        let time = start.elapsed();
        writers.wait_for_more(50);
        Move { moved, time, audit: writers.audit(reader), peak_memory: None }
    }

    fn rate(&self) -> f64 {
        self.moved as f64 / self.time.as_secs_f64()
    }

    fn mishaps(&self) -> usize {
        let Audit { errors, disconnects, lost, wrong, .. } = &self.audit;
        errors.len() + disconnects + lost.len() + wrong.len()
    }

    fn print(&self, name: &str) {
        row![
            name,
            self.moved,
            format!("{:.2} s", self.time.as_secs_f64()),
            format!("{:.0}", self.rate()),
            millis(self.audit.longest_wait),
            self.mishaps(),
            self.peak_memory.map(mebibytes).unwrap_or_default(),
        ];
    }
}

pub fn run(settings: &Settings) {
    let size = settings.size(1_000_000);
    let columns = [
        "case",
        "moved",
        "time",
        "a second",
        "longest stall",
        "errors, lost or repeated",
        "proxy's peak memory",
    ];
    table::start("From 3 shards to 4, with 100 B keys, under writes", &columns);
    let measure = |name: String, case: fn(usize) -> Move, size| {
        let outcome = case(size);
        outcome.print(&name);
        outcome
    };
    let small = measure(format!("keyway, {} keys", size / 10), add_shard, size / 10);
    let large = measure(format!("keyway, {size} keys"), add_shard, size);
    let cluster = measure(format!("`redis-cli --cluster rebalance`, {size} keys"), rebalance_cluster, size);
    let hash = measure(format!("keyway, one hash of {size} fields"), move_hash, size);
    measure(format!("`MIGRATE`, one hash of {size} fields"), migrate_hash, size);

    table::start("Targets of migration", &["figure", "measured", "target", ""]);
    let ratio = large.rate() / cluster.rate();
    row!["keys a second ÷ Cluster's", format!("{ratio:.1}"), "at least 5", verdict(ratio >= 5.0)];
    let mishaps = small.mishaps() + large.mishaps() + hash.mishaps();
    row!["errors, lost or repeated writes", mishaps, "none", verdict(mishaps == 0)];
    for (name, stall) in [("keys", large.audit.longest_wait), ("the hash", hash.audit.longest_wait)] {
        row![
            format!("longest stall, {name}"),
            millis(stall),
            "at most 50 ms",
            verdict(stall <= LONGEST_STALL)
        ];
    }
    let ratio = large.time.div_duration_f64(small.time);
    row![
        "time for ten times the keys",
        format!("× {ratio:.1}"),
        "at most about 10 (13)",
        verdict(ratio <= 13.0)
    ];
    let growth = large.peak_memory.unwrap().saturating_sub(small.peak_memory.unwrap());
    row!["more memory for ten times the keys", mebibytes(growth), "none (4 MiB)", verdict(growth <= 4 << 20)];
}

/// How fast keyway moves keys when a shard joins `keys` keys.
pub fn keys_a_second(keys: usize) -> f64 {
    add_shard(keys).rate()
}

/// Three shards behind keyway, which is restarted after `fill` so that its peak is the move's.
fn filled(fill: impl FnOnce(&mut Client)) -> (Keyway, Vec<Shard>) {
    let shards = Shard::start_many(3, 0, &Node::builder());
    let keyway = keyway().shards(&shards).start();
    fill(&mut keyway.client());
    keyway.restart();
    (keyway, shards)
}

/// Three writers, whose keys' slots all pass `wanted`.
fn writers(address: &str, wanted: impl Fn(u16) -> bool) -> Writers {
    let keys = |writer| {
        let names = (0..).map(|number| format!("audit:{writer}:{number}"));
        names.filter(|key| wanted(slot_of(key))).take(16).collect()
    };
    Writers::on((0..3).map(|writer| (address.to_owned(), keys(writer))))
}

fn add_shard(keys: usize) -> Move {
    let (keyway, _shards) = filled(|client| data::fill(client, data::keys("key", keys), 100));
    let target = Node::start();
    let outcome = Move::under(writers(&keyway.address(), |_| true), &mut keyway.client(), || {
        keyway.operate("/shards", json!({"name": "d", "master": target.address()}));
        target.call("DBSIZE").int()
    });
    Move { peak_memory: Some(peak_memory(&keyway)), ..outcome }
}

fn rebalance_cluster(keys: usize) -> Move {
    let cluster = Cluster::start(4, 15_000);
    for (node, (first, last)) in cluster.nodes.iter().zip(CLUSTER_SLOTS) {
        let its_keys = data::keys("key", keys).filter(|key| (first..=last).contains(&slot_of(key)));
        data::fill(&mut node.client(), its_keys, 100);
    }
    // The writers follow no redirection, so they keep to slots that stay: the tool takes the lowest.
    let first = &cluster.nodes[0];
    let writers = writers(&first.address(), |slot| (2_000..=CLUSTER_SLOTS[0].1).contains(&slot));
    Move::under(writers, &mut first.client(), || {
        let mut command = Command::new("redis-cli");
        command.args(["--cluster", "rebalance", &first.address(), "--cluster-use-empty-masters"]);
        let tool = Process::start(command);
        // It may well take longer than the harness waits for anything.
        while tool.exit_status().is_none() {
            std::thread::sleep(Duration::from_millis(10));
        }
        assert!(tool.wait_for_exit().success(), "the rebalance failed");
        cluster.nodes[3].call("DBSIZE").int()
    })
}

fn fill_hash(client: &mut Client, fields: usize) {
    const BATCH: usize = 50_000;
    const SCRIPT: &str = "for n = ARGV[1], ARGV[2] do redis.call('HSET', KEYS[1], 'field:' .. n, n) end";
    for first in (1..=fields).step_by(BATCH) {
        client.ok(cmd!["EVAL", SCRIPT, 1, HASH, first, fields.min(first + BATCH - 1)]);
    }
}

fn move_hash(fields: usize) -> Move {
    let (keyway, _shards) = filled(|client| fill_hash(client, fields));
    let (slot, to) = (slot_of(HASH), if keyway.locate(HASH) == "a" { "b" } else { "a" });
    let anywhere = (0..16).map(|number| format!("audit:{number}")).collect();
    let in_its_slot = vec!["{big}:neighbour".to_owned()];
    let writers = Writers::on([anywhere, in_its_slot].map(|keys| (keyway.address(), keys)));
    let outcome = Move::under(writers, &mut keyway.client(), || {
        keyway.operate("/moves", json!({"slots": [[slot, slot]], "to": to}));
        keyway.client().ok(["HLEN", HASH]).int()
    });
    Move { peak_memory: Some(peak_memory(&keyway)), ..outcome }
}

fn migrate_hash(fields: usize) -> Move {
    let (source, target) = (Node::start(), Node::start());
    fill_hash(&mut source.client(), fields);
    Move::under(writers(&source.address(), |_| true), &mut source.client(), || {
        source.call(cmd!["MIGRATE", "127.0.0.1", target.port(), HASH, 0, 50_000]);
        target.call(["HLEN", HASH]).int()
    })
}
