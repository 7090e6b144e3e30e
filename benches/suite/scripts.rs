//! What scripts cost: on their node, for each call in keyway, and for BullMQ without a pin.

use std::process::Command;
use std::time::Instant;

use crate::contestant::{Contestant, baseline};
use crate::cpu::CpuTable;
use crate::jobs::{self, Queue};
use crate::load::{Commands, UNPIPELINED, Workload, column};
use crate::machine::on_proxy_core;
use crate::settings::Settings;
use crate::support::{self, Client, cmd};
use crate::table::{self, median, row, verdict};

const UNLOCK: &str = "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end";
const CALLS: usize = 200;

pub fn run(settings: &Settings) {
    on_the_node(settings);
    each_call(settings);
    bullmq(settings);
}

fn on_the_node(settings: &Settings) {
    let atomic = Contestant::keyway("keyway", "");
    let released = match baseline() {
        Some(builder) => Contestant::keyway_over("baseline", builder.wrapped_in(&on_proxy_core()), 3, 0),
        None => Contestant::keyway("\"refuse\"", "placement.cross_shard = 'refuse'"),
    };
    let sha = [&atomic, &released].map(|proxy| proxy.client().ok(["SCRIPT", "LOAD", UNLOCK]).text());
    let commands = Commands::Script(sha[0].clone().leak());
    let table = CpuTable::start("A lock's script, which runs on its node", "keyway", settings);
    for (name, pipeline) in [("EVALSHA, no pipeline", 1), ("EVALSHA, pipeline 16", 16)] {
        table.compare(&Workload { name, commands, pipeline, ..UNPIPELINED }, &[&atomic, &released], &[1.05]);
    }
}

fn each_call(settings: &Settings) {
    let proxy = Contestant::keyway("keyway", "");
    let (mut client, mut direct) = (proxy.client(), proxy.nodes[0].client());
    let columns = ["call", "µs a call", "round trip to a node, µs", "ratio (range)", "at most", ""];
    table::start("Each call of a script in keyway", &columns);
    for (name, call) in [
        ("GET, ten keys", "'get', 'k' .. i % 10"),
        ("INCR, ten keys", "'incr', 'k' .. i % 10"),
        ("GET, a new key each time", "'get', 'k' .. i"),
        ("INCR, a new key each time", "'incr', 'k' .. i"),
    ] {
        let script = format!("for i = 1, {CALLS} do redis.call({call}) end");
        client.ok(["EVAL", &script, "0"]);
        let rounds: Vec<_> = (0..settings.rounds)
            .map(|_| {
                (micros(&mut client, &cmd!["EVAL", script, 0], 5) / CALLS as f64, round_trip(&mut direct))
            })
            .collect();
        let ratios: Vec<_> = rounds.iter().map(|(call, trip)| call / trip).collect();
        row![
            name,
            format!("{:.1}", median(rounds.iter().map(|round| round.0))),
            format!("{:.1}", median(rounds.iter().map(|round| round.1))),
            table::spread(&ratios),
            2.5,
            verdict(median(ratios) <= 2.5),
        ];
    }
}

/// From the proxy's core, as its own links see it.
fn round_trip(node: &mut Client) -> f64 {
    let [taskset, core @ ..] = on_proxy_core();
    let port = node.info("tcp_port").unwrap();
    let mut command = Command::new(taskset);
    command.args(core).args(["redis-benchmark", "--csv", "-c", "1", "-n", "2000", "-t", "get", "-p", &port]);
    1e6 / column(&support::run(&mut command).success(), "rps").sum::<f64>()
}

fn micros(client: &mut Client, request: &[Vec<u8>], times: u32) -> f64 {
    let start = Instant::now();
    (0..times).for_each(|_| _ = client.ok(request.to_vec()));
    (start.elapsed() / times).as_secs_f64() * 1e6
}

fn bullmq(settings: &Settings) {
    let queue =
        Queue { name: "BullMQ", program: &["bullmq_speed.js"], pin: "keys = ['bull:*']", target: 0.15 };
    jobs::compare(settings, &[queue]);
}
