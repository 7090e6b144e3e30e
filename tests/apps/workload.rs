//! The programs in `programs/`. Each checks its own results, and exits 0 if all were right.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;

use crate::support::*;

/// Runs `line`, a program's file name and its arguments, with keyway's port in place of `PORT`.
#[track_caller]
pub fn run_against(keyway: &Keyway, line: &str) {
    run(&mut command_for(keyway, line)).success();
}

/// The command that [`run_against`] runs.
pub fn command_for(keyway: &Keyway, line: &str) -> Command {
    let line = line.replace("PORT", &keyway.port().to_string());
    let (file, args) = line.split_once(' ').unwrap();
    let mut command = Command::new(if file.ends_with(".py") { "python3" } else { "node" });
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/apps/programs").join(file));
    command.args(args.split(' '));
    command.env("PYTHONPATH", installed("python")).env("NODE_PATH", installed("node_modules"));
    command
}

/// Frameworks retry and swallow errors, and a script misplaces a key without one.
#[track_caller]
pub fn assert_nothing_refused_or_misplaced(keyway: &Keyway) {
    assert_eq!(
        keyway.metric("keyway_errors_total", &[("kind", "crossslot")]),
        0.0,
        "{}",
        keyway.get("/events")
    );
    let audit = keyway.operate("/audit", json!({}));
    assert_eq!(audit["result"]["misplaced"], 0, "{audit:#}");
}

fn installed(folder: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/programs").join(folder);
    assert!(path.is_dir(), "{} is missing; run tests/apps/programs/install", path.display());
    path
}
