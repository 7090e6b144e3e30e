//! Workloads for `redis-benchmark`, and paired rounds of them.
//!
//! Times drift by a fifth from minute to minute, so only runs side by side are compared.

use std::process::Command;
use std::time::Duration;

use crate::contestant::Contestant;
use crate::data;
use crate::machine::{cpu_time, on_load_core};
use crate::settings::Settings;
use crate::support::run;
use crate::table::median;

#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    pub commands: Commands,
    pub connections: usize,
    pub pipeline: usize,
    pub value_size: usize,
    /// All of them exist.
    pub keys: usize,
}

#[derive(Clone, Copy)]
pub enum Commands {
    SetAndGet,
    Set,
    Get,
    Mget(usize),
    /// `EVALSHA` of this script, with one key and one argument.
    Script(&'static str),
}

pub const UNPIPELINED: Workload = Workload {
    name: "GET and SET, 100 B, no pipeline",
    commands: Commands::SetAndGet,
    connections: 50,
    pipeline: 1,
    value_size: 100,
    keys: 10_000,
};
pub const PIPELINE_16: Workload = Workload { name: "pipeline 16", pipeline: 16, ..UNPIPELINED };
pub const PIPELINE_128: Workload = Workload { name: "pipeline 128", pipeline: 128, ..UNPIPELINED };
pub const MGET_20: Workload =
    Workload { name: "MGET of 20 keys", commands: Commands::Mget(20), ..UNPIPELINED };
pub const GET_16_KIB: Workload = Workload {
    name: "GET of 16 KiB",
    commands: Commands::Get,
    value_size: 16 << 10,
    keys: 500,
    ..UNPIPELINED
};

/// One call of `redis-benchmark`.
pub struct Run {
    pub sent: usize,
    /// The proxy's, in all.
    pub cpu: Duration,
    requests_per_second: f64,
    p50_ms: f64,
    p99_ms: f64,
}

/// The figures of one run, or the medians of several.
#[derive(Clone, Copy)]
pub struct Sample {
    /// The proxy's, in microseconds for each request.
    pub cpu: f64,
    pub requests_per_second: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
}

/// On the core of the nodes.
pub fn redis_benchmark() -> Command {
    let [taskset, core @ ..] = on_load_core();
    let mut command = Command::new(taskset);
    command.args(core).args(["redis-benchmark", "--csv"]);
    command
}

impl Workload {
    pub fn prepare(&self, contestant: &Contestant) {
        data::fill(&mut contestant.client(), data::keys("key", self.keys), self.value_size);
    }

    /// Sends at least `requests`, in whole pipelines on every connection.
    pub fn run(&self, contestant: &Contestant, requests: usize) -> Run {
        const KEY: &str = "key:__rand_int__";
        let (words, tests) = match self.commands {
            Commands::SetAndGet => (vec!["-t", "set,get"], 2),
            Commands::Set => (vec!["-t", "set"], 1),
            Commands::Get => (vec!["-t", "get"], 1),
            Commands::Mget(keys) => ([vec!["MGET"], vec![KEY; keys]].concat(), 1),
            Commands::Script(sha) => (vec!["EVALSHA", sha, "1", KEY, "token"], 1),
        };
        let each = requests.div_ceil(tests).max(1).next_multiple_of(self.connections * self.pipeline);
        let mut command = redis_benchmark();
        command.args(contestant.tool_args());
        let Workload { connections, pipeline, value_size, keys, .. } = *self;
        let numbers = [("-n", each), ("-c", connections), ("-P", pipeline), ("-d", value_size), ("-r", keys)];
        for (flag, number) in numbers {
            command.args([flag, &number.to_string()]);
        }

        let before = cpu_time(contestant.process());
        // It fails at the first error reply.
        let csv = run(command.args(words)).success();
        let cpu = cpu_time(contestant.process()) - before;

        Run {
            sent: each * tests,
            cpu,
            requests_per_second: tests as f64 / column(&csv, "rps").map(f64::recip).sum::<f64>(),
            p50_ms: column(&csv, "p50_latency_ms").fold(0.0, f64::max),
            p99_ms: column(&csv, "p99_latency_ms").fold(0.0, f64::max),
        }
    }

    /// The cheapest of a few runs that do little but connect.
    fn opening(&self, contestant: &Contestant, settings: &Settings) -> Run {
        let runs = (0..settings.rounds.min(3)).map(|_| Workload { pipeline: 1, ..*self }.run(contestant, 1));
        runs.min_by_key(|run| run.cpu).unwrap()
    }

    /// Warms the contestant up, and returns how many requests it serves in `length`.
    fn calibrate(&self, contestant: &Contestant, length: Duration, mut requests: usize) -> usize {
        loop {
            let run = self.run(contestant, requests);
            // A run of under a millisecond reports an infinite rate.
            let fitting = ((run.requests_per_second * length.as_secs_f64()) as usize).min(run.sent * 100);
            if run.sent >= fitting / 3 {
                return fitting.max(requests);
            }
            requests = fitting / 2;
        }
    }
}

impl Run {
    /// Leaves out what it cost to open the connections, which with TLS is much of a short run.
    fn beyond(&self, opening: &Run) -> Sample {
        let cpu = self.cpu.saturating_sub(opening.cpu).max(Duration::from_nanos(1));
        Sample {
            cpu: cpu.as_secs_f64() * 1e6 / (self.sent - opening.sent) as f64,
            requests_per_second: self.requests_per_second,
            p50_ms: self.p50_ms,
            p99_ms: self.p99_ms,
        }
    }
}

pub fn column(csv: &str, name: &str) -> impl Iterator<Item = f64> {
    let mut rows = csv.lines().filter_map(|line| line.strip_prefix('"')?.strip_suffix('"'));
    let index = rows.next().and_then(|header| header.split("\",\"").position(|cell| cell == name));
    let index = index.unwrap_or_else(|| panic!("redis-benchmark printed no {name}: {csv}"));
    rows.map(move |row| row.split("\",\"").nth(index).unwrap().parse().unwrap())
}

/// The samples of each contestant, by round.
pub struct Comparison(Vec<Vec<Sample>>);

impl Comparison {
    /// Each run lasts about `length` at full scale. The contestants take turns to go first.
    pub fn run(
        settings: &Settings,
        workload: &Workload,
        all: &[&Contestant],
        length: Duration,
    ) -> Comparison {
        Comparison::run_beside(settings, workload, all, length, |_| ())
    }

    /// `background` starts other load on a contestant, which lasts for one run.
    pub fn run_beside<Load>(
        settings: &Settings,
        workload: &Workload,
        all: &[&Contestant],
        length: Duration,
        background: impl Fn(&Contestant) -> Load,
    ) -> Comparison {
        let plan = |contestant: &&Contestant| {
            workload.prepare(contestant);
            let opening = workload.opening(contestant, settings);
            // The load generator's handshakes take so long that they would fill a short run.
            let openings = if contestant.authority.is_some() { 1_600 / workload.pipeline.max(8) } else { 10 };
            let fewest = opening.sent * settings.size(openings).max(2);
            let _load = background(contestant);
            (workload.calibrate(contestant, settings.length(length), fewest), opening)
        };
        let plans: Vec<_> = all.iter().map(plan).collect();
        Comparison::of_rounds(settings, all.len(), |index| {
            let (requests, opening) = &plans[index];
            let _load = background(all[index]);
            workload.run(all[index], *requests).beyond(opening)
        })
    }

    /// Has `measure` take a sample of each of `count` contestants in each round.
    pub fn of_rounds(settings: &Settings, count: usize, measure: impl Fn(usize) -> Sample) -> Comparison {
        let mut samples = vec![Vec::new(); count];
        for round in 0..usize::from(settings.rounds) {
            for index in (0..count).map(|turn| (round + turn) % count) {
                samples[index].push(measure(index));
            }
        }
        Comparison(samples)
    }

    pub fn medians(&self, index: usize) -> Sample {
        let of = |figure: fn(&Sample) -> f64| median(self.0[index].iter().map(figure));
        Sample {
            cpu: of(|sample| sample.cpu),
            requests_per_second: of(|sample| sample.requests_per_second),
            p50_ms: of(|sample| sample.p50_ms),
            p99_ms: of(|sample| sample.p99_ms),
        }
    }

    /// A figure of `index` as a ratio to that of `base`, in each round.
    pub fn ratios(&self, index: usize, base: usize, figure: fn(&Sample) -> f64) -> Vec<f64> {
        self.0[index].iter().zip(&self.0[base]).map(|(sample, base)| figure(sample) / figure(base)).collect()
    }
}
