//! Instructions for each request, outside the kernel: shows steps too small for a clock.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::contestant::{Contestant, keyway};
use crate::cpu::TARGETS;
use crate::load::Workload;
use crate::settings::Settings;
use crate::support::{self, wait_for};
use crate::table::{self, row};

pub fn run(settings: &Settings) {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("callgrind");
    let _ = fs::remove_dir_all(&dir);
    fs::create_dir_all(&dir).unwrap();
    let output = format!("--callgrind-out-file={}/out", dir.display());
    let valgrind = ["valgrind", "--tool=callgrind", "--fair-sched=yes", &output];
    let contestant = Contestant::keyway_over("keyway", keyway().wrapped_in(&valgrind), 3, 0);
    let pid = contestant.process().pid().to_string();
    let control =
        |action: &str| support::run(Command::new("callgrind_control").args([action, &pid])).success();

    table::start("Instructions per request", &["workload", "instructions", "profile for callgrind_annotate"]);
    for ((workload, _), dump) in TARGETS.into_iter().zip(1..) {
        let workload = Workload { keys: settings.size(workload.keys), ..workload };
        let requests = settings.size(if workload.pipeline > 1 { 100_000 } else { 20_000 });
        workload.prepare(&contestant);
        workload.run(&contestant, requests / 10);
        control("--zero");
        let sent = workload.run(&contestant, requests).sent;
        control("--dump");
        let profile = dir.join(format!("out.{dump}"));
        let total: usize = wait_for("callgrind has written its profile", || {
            fs::read_to_string(&profile).ok()?.rsplit_once("totals:")?.1.trim().parse().ok()
        });
        row![workload.name, total / sent, profile.display()];
    }
}
