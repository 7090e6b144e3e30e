//! Keeps keys on the move throughout a storm.

use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value as Json, json};

use crate::faults::Storm;
use crate::lanes::{Lanes, QUEUE_LANES};
use crate::site::{Site, describe};
use crate::support::slot_of;

/// Slow enough for faults to fall into every phase of a move.
pub const KEYS_PER_SECOND: u32 = 2_000;

const SLOTS_MOVED: &str = "moves of slots";
const REBALANCED: &str = "rebalances";
const CONVERTED: &str = "changes of algorithm";
pub const KINDS: [&str; 3] = [SLOTS_MOVED, REBALANCED, CONVERTED];

/// Asks for one operation after the other, as keyway runs only one at a time.
pub struct Mover<'a> {
    pub site: &'a Site,
    pub rng: Rng,
    pub findings: Vec<String>,
}

impl Mover<'_> {
    /// Returns what went wrong.
    pub fn keep_moving(mut self, storm: &Storm, lanes: &Lanes) -> Vec<String> {
        while storm.lasts_after_lull(&mut self.rng, Duration::from_millis(300)) {
            let topology = self.site.topology();
            let has_slots = topology["placement"]["algorithm"] == "slots";
            match self.rng.u8(..12) {
                // Nothing else is accepted while a change is half done.
                _ if !topology["transition"].is_null() => self.rebalance(),
                0..3 => self.change_shards(),
                3..6 => self.change_pins(has_slots),
                _ if !has_slots => self.convert("slots"),
                6 => self.convert("ketama"),
                7 => self.rebalance(),
                _ => self.move_slots(lanes),
            }
        }
        self.findings
    }

    fn rebalance(&mut self) {
        let _ = self.perform(REBALANCED, "POST /rebalance", json!({}));
    }

    fn convert(&mut self, algorithm: &str) {
        let _ = self.perform(CONVERTED, "POST /placement", json!({"algorithm": algorithm}));
    }

    /// Moves the slots around one that is being written to.
    fn move_slots(&mut self, lanes: &Lanes) {
        let tag = lanes.tag(self.rng.usize(..QUEUE_LANES.end));
        let (slot, reach) = (slot_of(&tag), self.rng.u16(..1_000));
        let owner = self.site.get(&format!("/locate?key={tag}")).unwrap_or_default()["shard"].take();
        let mut others = self.site.listed_shards();
        others.retain(|shard| owner != shard.name);
        let slots = [[slot.saturating_sub(reach), (slot + reach).min(16_383)]];
        let body = json!({"slots": slots, "to": self.rng.choice(others).unwrap().name});
        let _ = self.perform(SLOTS_MOVED, "POST /moves", body);
    }

    /// Returns whether the operation is done, or why it was not accepted.
    ///
    /// It may be cancelled, or give up on a shard that stays away, but fail in no other way.
    pub fn perform(&mut self, kind: &str, route: &str, mut body: Json) -> Result<bool, String> {
        let Mover { site, rng, findings } = self;
        let cancel_after = (rng.u8(..5) == 0).then(|| Duration::from_millis(rng.u64(..200)));
        body["max_keys_per_second"] = json!(KEYS_PER_SECOND);
        site.evidence.note(format!("move: {route} {body}, cancel after {cancel_after:?}"));
        let outcome = site.operate(route, &body, cancel_after);
        let text = outcome.as_ref().map_or_else(String::clone, describe);
        site.evidence.note(format!("move: {text}"));
        let operation = outcome?;
        match operation["state"].as_str().unwrap() {
            "done" => site.tally.add(kind, 1),
            "cancelled" => site.tally.add("moves that were cancelled", 1),
            _ if text.contains("gave up") => site.tally.add("moves that gave up on a shard", 1),
            _ => findings.push(text),
        }
        Ok(operation["state"] == "done")
    }
}
