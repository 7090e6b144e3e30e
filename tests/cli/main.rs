//! The command line, as people and scripts use it.

#[path = "../support/mod.rs"]
mod support;

mod changes;
mod demo;
mod pins;
mod reading;
mod usage;

use serde_json::Value;
use support::{Finished, Keyway};

/// Runs a command line, which has no quoted words, against `keyway`.
#[track_caller]
fn cli(keyway: &Keyway, line: &str) -> Finished {
    keyway.cli(&line.split(' ').collect::<Vec<_>>())
}

/// What a command line that must succeed prints under `--json`.
#[track_caller]
fn json_of(keyway: &Keyway, line: &str) -> Value {
    serde_json::from_str(&cli(keyway, &format!("{line} --json")).success()).unwrap()
}

/// Checks the exit status, and that stderr alone has the reason.
#[track_caller]
fn assert_fails(finished: Finished, code: i32, reason: &str) {
    assert_eq!((finished.code, finished.stdout.as_str()), (Some(code), ""), "{finished:?}");
    assert!(finished.stderr.contains(reason), "{finished:?}");
}
