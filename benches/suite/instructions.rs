//! Instructions for each request, outside the kernel: shows steps too small for a clock.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::contestant::{Contestant, baseline, keyway};
use crate::load::{GET_16_KIB, MGET_20, PIPELINE_16, PIPELINE_128, UNPIPELINED, Workload};
use crate::settings::Settings;
use crate::support::{self, KeywayBuilder};
use crate::table::{self, row, verdict};

const WORKLOADS: [Workload; 5] = [UNPIPELINED, PIPELINE_16, PIPELINE_128, MGET_20, GET_16_KIB];

/// The most instructions, as a ratio to the baseline's.
const TO_BASELINE: f64 = 1.03;

pub fn run(settings: &Settings) {
    let counts = count("keyway", keyway(), settings);
    let older = baseline().map(|builder| count("baseline", builder, settings));

    let columns = [
        "workload",
        "instructions",
        "baseline",
        "÷ baseline",
        "at most",
        "",
        "profile for callgrind_annotate",
    ];
    table::start("Instructions per request", &columns);
    for (index, (instructions, profile)) in counts.iter().enumerate() {
        let [before, ratio, target, met] = older.as_ref().map_or_else(Default::default, |older| {
            let (before, ratio) = (older[index].0, instructions / older[index].0);
            let met = verdict(ratio <= TO_BASELINE).to_owned();
            [format!("{before:.0}"), format!("{ratio:.3}"), TO_BASELINE.to_string(), met]
        });
        row![
            WORKLOADS[index].name,
            format!("{instructions:.0}"),
            before,
            ratio,
            target,
            met,
            profile.display()
        ];
    }
}

/// For each workload, the instructions of a request and the profile.
fn count(name: &str, builder: KeywayBuilder, settings: &Settings) -> Vec<(f64, PathBuf)> {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("callgrind").join(name);
    let _ = fs::remove_dir_all(&dir);
    fs::create_dir_all(&dir).unwrap();
    let output = format!("--callgrind-out-file={}/out", dir.display());
    let valgrind = ["valgrind", "--tool=callgrind", "--fair-sched=yes", "--separate-threads=yes", &output];
    // Under valgrind most requests would count as slow, and logging them would fill the profile.
    let builder = builder.config("clients.slower_than = '1h'");
    let contestant = Contestant::keyway_over(name, builder.wrapped_in(&valgrind), 3, 0);
    let pid = contestant.process().pid().to_string();
    let control =
        |action: &str| support::run(Command::new("callgrind_control").args([action, &pid])).success();

    let mut counts = Vec::new();
    for (workload, dump) in WORKLOADS.into_iter().zip(1..) {
        let (keys, connections) = (settings.size(workload.keys), settings.size(workload.connections));
        let workload = Workload { keys, connections, ..workload };
        let requests = settings.size(if workload.pipeline > 1 { 100_000 } else { 20_000 });
        workload.prepare(&contestant);
        workload.run(&contestant, requests / 10);
        control("--zero");
        let sent = workload.run(&contestant, requests).sent;
        control("--dump");
        let (total, profile) = busiest_worker(&dir, dump);
        counts.push((total as f64 / sent as f64, profile));
    }
    counts
}

/// The first thread runs control, whose work follows the clock and not the requests.
fn busiest_worker(dir: &Path, dump: usize) -> (usize, PathBuf) {
    let total = |thread| {
        let profile = dir.join(format!("out.{dump}-{thread:02}"));
        let total = fs::read_to_string(&profile).ok()?.rsplit_once("totals:")?.1.trim().parse().ok()?;
        Some((total, profile))
    };
    (2..32).filter_map(total).max().expect("callgrind wrote no profile of a worker")
}
