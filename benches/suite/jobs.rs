//! The jobs a second of a real job queue on three shards, with no pin against its pin.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::contestant::Contestant;
use crate::machine::on_load_core;
use crate::settings::Settings;
use crate::support::run;
use crate::table::{self, median, row, verdict};

const RUN: Duration = Duration::from_secs(3);
/// Each run starts a worker, which takes as long again.
const MOST_ROUNDS: u16 = 3;

pub struct Queue {
    pub name: &'static str,
    /// A file in `tests/apps/programs` and its first arguments. It is also given a port and the seconds to run for.
    pub program: &'static [&'static str],
    /// The fields of the pin that holds all its keys.
    pub pin: &'static str,
    /// The least jobs a second without the pin, as a ratio to those with it.
    pub target: f64,
}

pub fn compare(settings: &Settings, queues: &[Queue]) {
    let columns = ["queue", "jobs/s, no pin", "jobs/s, pinned", "ratio (range)", "at least", ""];
    table::start("Job queues on three shards", &columns);
    for queue in queues {
        let configs = [String::new(), format!("pin = [{{ name = 'jobs', {} }}]", queue.pin)];
        let proxies = configs.map(|config| Contestant::keyway("keyway", &config));
        let round = |_| proxies.each_ref().map(|proxy| jobs_per_second(queue, proxy, settings.length(RUN)));
        let rounds: Vec<_> = (0..settings.rounds.min(MOST_ROUNDS)).map(round).collect();
        let ratios: Vec<_> = rounds.iter().map(|[free, pinned]| free / pinned).collect();
        let [free, pinned] = [0, 1].map(|at| format!("{:.0}", median(rounds.iter().map(|round| round[at]))));
        let spread = table::spread(&ratios);
        row![queue.name, free, pinned, spread, queue.target, verdict(median(ratios) >= queue.target)];
    }
}

fn jobs_per_second(queue: &Queue, proxy: &Contestant, length: Duration) -> f64 {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (installed, [taskset, core @ ..]) = (root.join("target/programs"), on_load_core());
    assert!(installed.is_dir(), "{} is missing; run tests/apps/programs/install", installed.display());
    let ((_, port), file) = (proxy.address.split_once(':').unwrap(), queue.program[0]);
    let mut command = Command::new(taskset);
    command.args(core).arg(if file.ends_with(".py") { "python3" } else { "node" });
    command.args(queue.program).args([port, &length.as_secs_f64().to_string()]);
    command.env("PYTHONPATH", installed.join("python")).env("NODE_PATH", installed.join("node_modules"));
    run(command.current_dir(root.join("tests/apps/programs"))).success().trim().parse().unwrap()
}
