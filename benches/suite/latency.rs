//! What clients feel: requests a second and latency, as ratios to twemproxy's in the same round.

use std::process::Command;
use std::time::Duration;

use crate::contestant::Contestant;
use crate::data;
use crate::load::{Commands, Comparison, Sample, UNPIPELINED, Workload, redis_benchmark};
use crate::settings::Settings;
use crate::support::{Node, Process, cmd, wait_until};
use crate::table::{self, median, row, verdict};

const RUN: Duration = Duration::from_millis(500);
const GET: Workload = Workload { commands: Commands::Get, ..UNPIPELINED };

/// In seconds, as `DEBUG SLEEP` takes it. The node sleeps, so the stall takes no CPU from the others.
const STALL: &str = "0.0008";
const WAITING_CLIENTS: &str = "20";
/// More than any run leaves time for.
const BACKGROUND_REQUESTS: &str = "1000000";

pub fn run(settings: &Settings) {
    let columns = ["GET", "figure", "keyway", "twemproxy", "keyway ÷ twemproxy (range)", "target", ""];
    table::start("Throughput and latency", &columns);
    let proxies =
        |shards| [Contestant::keyway_with_shards("keyway", "", shards, 0), Contestant::twemproxy(shards)];

    let few = proxies(3);
    for (name, connections) in [("10 clients, 3 shards", 10), ("50 clients, 3 shards", 50)] {
        print(name, &Comparison::run(settings, &Workload { connections, ..GET }, &few.each_ref(), RUN));
    }

    let shards = settings.size(32).max(4);
    let pipelined =
        Comparison::run(settings, &Workload { pipeline: 16, ..GET }, &proxies(shards).each_ref(), RUN);
    print(&format!("50 clients, pipeline 16, {shards} shards"), &pipelined);

    let one_key = Workload { connections: 2, keys: 1, ..GET };
    print(
        "2 clients on a healthy shard, while 20 wait on one that stalls for 0.8 ms at a time",
        &Comparison::run_beside(settings, &one_key, &few.each_ref(), RUN, stall_another_shard),
    );
}

fn print(name: &str, comparison: &Comparison) {
    let line = |name: &str, figure: &str, of: fn(&Sample) -> f64, is_rate: bool| {
        let ratios = comparison.ratios(0, 1, of);
        let ratio = median(ratios.iter().copied());
        let value = |index| format!("{:.*}", if is_rate { 0 } else { 3 }, of(&comparison.medians(index)));
        let (target, met) = if is_rate { ("at least 1", ratio >= 1.0) } else { ("at most 1", ratio <= 1.0) };
        row![name, figure, value(0), value(1), table::spread(&ratios), target, verdict(met)];
    };
    line(name, "requests/s", |sample| sample.requests_per_second, true);
    line("", "p50 ms", |sample| sample.p50_ms, false);
    line("", "p99 ms", |sample| sample.p99_ms, false);
}

/// Stalls a shard that lacks the measured key, and has clients wait for it, until the result is dropped.
fn stall_another_shard(proxy: &Contestant) -> [Process; 2] {
    let holder = |key: &str| proxy.nodes.iter().find(|node| node.call(cmd!["EXISTS", key]) == 1).unwrap();
    let healthy = holder(&data::keys("key", 1).next().unwrap());
    let mut client = proxy.client();
    // fnv1a_64 spreads names that differ at their start, and hardly those that differ at their end.
    let mut placed = (0..1_000).map(|number| format!("{number}:stalled")).map(|key| {
        client.ok(cmd!["SET", key, "x"]);
        (holder(&key), key)
    });
    let (node, key) =
        placed.find(|(node, _)| node.port() != healthy.port()).expect("one shard has every key");

    let (mut sleeper, mut waiters) = (redis_benchmark(), redis_benchmark());
    sleeper.args([
        "-p",
        &node.port().to_string(),
        "-c",
        "1",
        "-n",
        BACKGROUND_REQUESTS,
        "DEBUG",
        "SLEEP",
        STALL,
    ]);
    waiters.args(proxy.tool_args()).args(["-c", WAITING_CLIENTS, "-n", BACKGROUND_REQUESTS, "GET", &key]);
    [start_load(sleeper, node, "debug"), start_load(waiters, node, "get")]
}

/// Returns once `node` is running its `command`s.
fn start_load(load: Command, node: &Node, command: &str) -> Process {
    let before = node.calls_of(command);
    let process = Process::start(load);
    wait_until("the load has reached the node", || node.calls_of(command) > before + 20);
    process
}
