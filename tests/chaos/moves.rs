//! Keeps keys on the move throughout a storm.

use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value as Json, json};

use crate::faults::Storm;
use crate::lanes::{Lanes, QUEUE_LANES};
use crate::site::{Site, describe};
use crate::support::slot_of;

/// Slow enough for faults to fall into every phase of a move.
const KEYS_PER_SECOND: u32 = 2_000;

/// Returns what went wrong. A move may give up on a shard that stays away, but fail in no other way.
pub fn keep_moving(storm: &Storm, lanes: &Lanes, mut rng: Rng) -> Vec<String> {
    let site = storm.site;
    let mut findings = Vec::new();
    while storm.lasts_after_lull(&mut rng, Duration::from_millis(300)) {
        let cancel_after = (rng.u8(..5) == 0).then(|| Duration::from_millis(rng.u64(..200)));
        let (path, mut body) = choose(site, lanes, rng.fork());
        body["max_keys_per_second"] = json!(KEYS_PER_SECOND);
        site.evidence.note(format!("move: POST {path} {body}, cancel after {cancel_after:?}"));
        let outcome = site.operate(path, &body, cancel_after);
        let text = outcome.as_ref().map_or_else(String::clone, describe);
        site.evidence.note(format!("move: {text}"));
        if outcome.is_ok_and(|operation| operation["state"] == "failed") && !text.contains("gave up") {
            findings.push(text);
        }
    }
    findings
}

fn choose(site: &Site, lanes: &Lanes, mut rng: Rng) -> (&'static str, Json) {
    if site.get("/topology").unwrap_or_default()["placement"]["algorithm"] == "ketama" {
        return ("/placement", json!({"algorithm": "slots"}));
    }
    match rng.u8(..10) {
        0 => ("/placement", json!({"algorithm": "ketama"})),
        1..3 => ("/rebalance", json!({})),
        // The slots around one that is being written to.
        _ => {
            let tag = lanes.tag(rng.usize(..QUEUE_LANES.end));
            let (slot, reach) = (slot_of(&tag), rng.u16(..1_000));
            let owner = site.get(&format!("/locate?key={tag}")).unwrap_or_default()["shard"].take();
            let others: Vec<_> = site.shards.iter().filter(|shard| owner != shard.name).collect();
            let slots = [[slot.saturating_sub(reach), (slot + reach).min(16_383)]];
            ("/moves", json!({"slots": slots, "to": others[rng.usize(..others.len())].name}))
        }
    }
}
