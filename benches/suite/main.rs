//! keyway's benchmarks, beside its peers. Each part prints Markdown tables with its targets.
//!
//! They read `/proc` and pin processes with `taskset`, so they need Linux and two cores.

#[path = "../../tests/support/mod.rs"]
mod support;

mod backup;
mod caching;
mod contestant;
mod cpu;
mod cross_shard;
mod data;
mod failover;
mod fixed_rate;
mod fleet;
mod idle;
mod instructions;
mod jobs;
mod latency;
mod load;
mod machine;
mod mark;
mod memory;
mod migration;
mod peers;
mod pins;
mod rivals;
mod scripts;
mod settings;
mod table;

use std::time::Instant;

use clap::{Parser, ValueEnum};

use settings::Settings;

#[derive(Parser)]
#[command(about = "keyway's benchmarks", after_help = ENVIRONMENT)]
struct Arguments {
    /// The parts to run [default: all]
    parts: Vec<Part>,
    #[command(flatten)]
    settings: Settings,
    /// Passed by `cargo bench`, and not by `cargo test --all-targets`.
    #[arg(long, hide = true)]
    bench: bool,
}

const ENVIRONMENT: &str = "\
KEYWAY_BIN names another keyway binary, and PREDIXY_BIN adds Predixy to the comparisons.
KEYWAY_BASELINE_BIN names an older keyway, which `durability`, `scripts` and `instructions` compare with.";

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Part {
    /// Requests a second, latency and CPU beside twemproxy and Predixy, with capacity and a fixed rate
    Peers,
    /// Requests a second, p50 and p99 beside twemproxy
    Latency,
    /// CPU for watching 64 nodes
    Idle,
    /// Idle clients, a long pipe, a client that doesn't read, and large MGETs
    Memory,
    /// A tracked GET against a plain one, and a million tracked keys
    Caching,
    /// A MULTI on two shards against one, LMOVE from a long list, and RENAME of a large hash
    CrossShard,
    /// RQ and Celery with no pin against pinned
    Jobs,
    /// A script on its node, each call of one in keyway, and BullMQ with no pin against pinned
    Scripts,
    /// Four faults beside Sentinel and Redis Cluster
    Failover,
    /// The cost of durability = "replicated"
    Durability,
    /// Adding a shard beside `redis-cli --cluster rebalance`
    Migration,
    /// A backup beside `redis-cli --rdb`, and a restore beside a move
    Backup,
    /// ketama against slots
    Placement,
    /// 1,000 pins with leading wildcards against none
    Pins,
    /// The time of a flip with 3 and 20 proxies, and a fleet's cost per request
    Fleet,
    /// One connection, 1 MiB values, TLS, ten pins and 64 shards
    Extras,
    /// Instructions per request under valgrind, which other load hardly changes
    Instructions,
}

fn main() {
    let Arguments { mut parts, settings, bench } = Arguments::parse();
    if parts.is_empty() && bench {
        parts = Part::value_variants().to_vec();
    }
    rlimit::increase_nofile_limit(u64::MAX).expect("cannot raise the limit on open files");
    println!("{}; {settings}.", machine::describe());
    for part in parts {
        let start = Instant::now();
        match part {
            Part::Peers => mark::run(&settings),
            Part::Latency => latency::run(&settings),
            Part::Idle => idle::run(&settings),
            Part::Memory => memory::run(&settings),
            Part::Caching => caching::run(&settings),
            Part::CrossShard => cross_shard::run(&settings),
            Part::Jobs => cross_shard::job_queues(&settings),
            Part::Scripts => scripts::run(&settings),
            Part::Failover => failover::run(),
            Part::Durability => cpu::durability(&settings),
            Part::Migration => migration::run(&settings),
            Part::Backup => backup::run(&settings),
            Part::Placement => cpu::placement(&settings),
            Part::Pins => pins::run(&settings),
            Part::Fleet => fleet::run(&settings),
            Part::Extras => cpu::extras(&settings),
            Part::Instructions => instructions::run(&settings),
        }
        eprintln!("{part:?} took {:.0?}", start.elapsed());
    }
}
