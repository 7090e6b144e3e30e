//! CPU time for each request: of one setting beside another.

use std::time::Duration;

use crate::contestant::{Contestant, baseline};
use crate::load::{Commands, Comparison, Workload};
use crate::load::{MGET_20, PIPELINE_16, PIPELINE_128, UNPIPELINED};
use crate::machine::on_proxy_core;
use crate::settings::Settings;
use crate::table::{self, median, row, verdict};

/// The most that "replicated" may cost, as a ratio to what it costs in the baseline.
const REPLICATED_TO_BASELINE: f64 = 1.1;

const RUN: Duration = Duration::from_millis(250);

/// Rows of CPU time, with the ratio of the first contestant to each of the others.
pub struct CpuTable<'a> {
    settings: &'a Settings,
}

impl<'a> CpuTable<'a> {
    pub fn start(title: &str, first: &str, settings: &'a Settings) -> CpuTable<'a> {
        let ratio = format!("{first} ÷ this (range)");
        table::start(title, &["workload", "proxy", "CPU µs", "requests/s", "p99 ms", &ratio, "at most", ""]);
        CpuTable { settings }
    }

    /// `targets` belong to the contestants after the first.
    pub fn compare(&self, workload: &Workload, all: &[&Contestant], targets: &[f64]) {
        let comparison = Comparison::run(self.settings, workload, all, RUN);
        for (index, contestant) in all.iter().enumerate() {
            let sample = comparison.medians(index);
            let ratios = comparison.ratios(0, index, |sample| sample.cpu);
            let ratio = median(ratios.iter().copied());
            let target = index.checked_sub(1).and_then(|index| targets.get(index));
            row![
                if index == 0 { workload.name } else { "" },
                contestant.name,
                format!("{:.3}", sample.cpu),
                format!("{:.0}", sample.requests_per_second),
                format!("{:.2}", sample.p99_ms),
                if index == 0 { String::new() } else { table::spread(&ratios) },
                target.map(f64::to_string).unwrap_or_default(),
                target.map_or("", |&target| verdict(ratio <= target)),
            ];
        }
    }
}

pub fn placement(settings: &Settings) {
    let ketama = Contestant::keyway("ketama", "[placement]\nalgorithm = \"ketama\"\nhash = \"fnv1a_64\"");
    let slots = Contestant::keyway("slots", "");
    let table = CpuTable::start("ketama with fnv1a_64 against slots", "ketama", settings);
    for workload in [UNPIPELINED, PIPELINE_128, MGET_20] {
        table.compare(&workload, &[&ketama, &slots], &[1.15]);
    }
}

pub fn durability(settings: &Settings) {
    let config = |durability| format!("failover.durability = {durability:?}");
    let [replicated, plain] =
        ["replicated", "async"].map(|name| Contestant::keyway_with_shards(name, &config(name), 3, 1));
    let older = baseline().map(|builder| {
        let builder = builder.wrapped_in(&on_proxy_core()).config(config("replicated"));
        Contestant::keyway_over("baseline, replicated", builder, 3, 1)
    });
    let all: Vec<_> = [&replicated].into_iter().chain(&older).chain([&plain]).collect();
    let targets = older.is_some().then_some(REPLICATED_TO_BASELINE);
    let table =
        CpuTable::start("The cost of \"replicated\", with one replica a shard", "replicated", settings);
    let set = Workload { name: "SET, 50 connections", commands: Commands::Set, ..UNPIPELINED };
    for workload in [
        Workload { name: "SET, one connection", connections: 1, ..set },
        set,
        Workload { name: "SET, pipeline 16", pipeline: 16, ..set },
    ] {
        table.compare(&workload, &all, targets.as_slice());
    }
}

pub fn extras(settings: &Settings) {
    let proxies = Contestant::all_proxies(3);
    let proxies: Vec<_> = proxies.iter().collect();
    added_round_trip(settings, &proxies);

    let table = CpuTable::start("Large values", "keyway", settings);
    let large = Workload { value_size: 1 << 20, keys: 12, connections: 8, ..UNPIPELINED };
    table.compare(&Workload { name: "GET and SET of 1 MiB, 8 connections", ..large }, &proxies, &[]);

    // No key matches, so each is held against all ten.
    let pins: String =
        (0..10).map(|n| format!("[[pin]]\nname = \"p{n}\"\nkeys = [\"app{n}:*\"]\n")).collect();
    let variants = [
        Contestant::keyway_with_tls("TLS for clients"),
        Contestant::keyway("ten pins", &pins),
        Contestant::keyway_with_shards("64 shards", "", settings.size(64).max(4), 0),
    ];
    let all: Vec<_> = [proxies[0]].into_iter().chain(&variants).collect();
    let table = CpuTable::start("TLS, pins and many shards", "plain keyway", settings);
    for workload in [UNPIPELINED, PIPELINE_16] {
        table.compare(&workload, &all, &[]);
    }
}

fn added_round_trip(settings: &Settings, proxies: &[&Contestant]) {
    let node = Contestant::bare_node();
    let all = [&[&node], proxies].concat();
    let workload = Workload { commands: Commands::Get, connections: 1, ..UNPIPELINED };
    let comparison = Comparison::run(settings, &workload, &all, RUN);
    let round_trip = |index| 1e6 / comparison.medians(index).requests_per_second;
    table::start("A GET on one connection", &["through", "round trip µs", "added µs", "p99 ms"]);
    for (index, contestant) in all.iter().enumerate() {
        row![
            contestant.name,
            format!("{:.1}", round_trip(index)),
            format!("{:.1}", round_trip(index) - round_trip(0)),
            format!("{:.3}", comparison.medians(index).p99_ms),
        ];
    }
}
