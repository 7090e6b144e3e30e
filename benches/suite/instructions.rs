//! Instructions for each request, outside the kernel: shows steps too small for a clock.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::contestant::{Contestant, keyway};
use crate::cpu::TARGETS;
use crate::load::Workload;
use crate::settings::Settings;
use crate::support;
use crate::table::{self, row};

pub fn run(settings: &Settings) {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("callgrind");
    let _ = fs::remove_dir_all(&dir);
    fs::create_dir_all(&dir).unwrap();
    let output = format!("--callgrind-out-file={}/out", dir.display());
    let valgrind = ["valgrind", "--tool=callgrind", "--fair-sched=yes", "--separate-threads=yes", &output];
    let contestant = Contestant::keyway_over("keyway", keyway().wrapped_in(&valgrind), 3, 0);
    let pid = contestant.process().pid().to_string();
    let control =
        |action: &str| support::run(Command::new("callgrind_control").args([action, &pid])).success();

    table::start("Instructions per request", &["workload", "instructions", "profile for callgrind_annotate"]);
    for ((workload, _), dump) in TARGETS.into_iter().zip(1..) {
        let (keys, connections) = (settings.size(workload.keys), settings.size(workload.connections));
        let workload = Workload { keys, connections, ..workload };
        let requests = settings.size(if workload.pipeline > 1 { 100_000 } else { 20_000 });
        workload.prepare(&contestant);
        workload.run(&contestant, requests / 10);
        control("--zero");
        let sent = workload.run(&contestant, requests).sent;
        control("--dump");
        let (total, profile) = busiest_worker(&dir, dump);
        row![workload.name, total / sent, profile.display()];
    }
}

/// The first thread runs control, whose work follows the clock and not the requests.
fn busiest_worker(dir: &Path, dump: usize) -> (usize, PathBuf) {
    let total = |thread| {
        let profile = dir.join(format!("out.{dump}-{thread:02}"));
        let total = fs::read_to_string(&profile).ok()?.rsplit_once("totals:")?.1.trim().parse().ok()?;
        Some((total, profile))
    };
    (2..10).filter_map(total).max().expect("callgrind wrote no profile of a worker")
}
