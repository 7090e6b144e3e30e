//! Keeps keys on the move throughout a storm.

use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value as Json, json};

use crate::faults::Storm;

/// Slow enough for faults to fall into every phase of a move.
const KEYS_PER_SECOND: u32 = 2_000;

/// Returns what went wrong: a move that was accepted must survive every fault.
pub fn keep_moving(storm: &Storm, mut rng: Rng) -> Vec<String> {
    let site = storm.site;
    let mut findings = Vec::new();
    while storm.lasts_after_lull(&mut rng, Duration::from_millis(300)) {
        let cancel_after = (rng.u8(..5) == 0).then(|| Duration::from_millis(rng.u64(..200)));
        let (first, to) = (rng.u16(..14_000), &site.shards[rng.usize(..site.shards.len())].name);
        let (path, mut body) = match rng.u8(..10) {
            0 => ("/placement", json!({"algorithm": "ketama"})),
            1..4 => ("/rebalance", json!({})),
            _ => ("/moves", json!({"slots": [[first, first + rng.u16(..2_384)]], "to": to})),
        };
        let placement = site.get("/topology").unwrap_or_default()["placement"].to_string();
        let path = if placement.contains("ketama") {
            body = json!({"algorithm": "slots"});
            "/placement"
        } else {
            path
        };
        body["max_keys_per_second"] = json!(KEYS_PER_SECOND);
        site.evidence.note(format!("move: POST {path} {body}, cancel after {cancel_after:?}"));
        match site.operate(path, &body, cancel_after) {
            Ok(operation) if operation["state"] == "failed" => findings.push(describe(&operation)),
            Ok(operation) => site.evidence.note(format!("move: {}", describe(&operation))),
            Err(refusal) => site.evidence.note(format!("move: not accepted: {refusal}")),
        }
    }
    findings
}

fn describe(operation: &Json) -> String {
    format!("operation {} ended as {} with error {}", operation["id"], operation["state"], operation["error"])
}
