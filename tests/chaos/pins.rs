//! Pins that come, go and move, on keys that the clients are using.

use serde_json::json;

use crate::moves::Mover;
use crate::site::Site;
use crate::support::{Node, cmd};

const ADDED: &str = "pins added";
const REMOVED: &str = "pins removed";
const MOVED: &str = "pins moved";
pub const KINDS: [&str; 3] = [ADDED, REMOVED, MOVED];

/// No key matches two. A pin with a script's declared keys must hold its other keys too.
const PINS: [(&str, &[&str]); 8] = [
    ("ballast", &["ballast:1*"]),
    ("cached", &["cached:*[0-4]"]),
    ("accounts", &["r*:account:*", "r*:ledger:[0-2]"]),
    ("jobs", &["r*:queue:*", "r*:taken:*"]),
    ("baton", &["r*:baton:[01]"]),
    ("scripted", &["{r*.l1}*"]),
    ("watched", &["{r*.l3}*"]),
    // Parts keys that share a hash tag, so that pipelined pops cross shards.
    ("taken", &["{r*.l5}*:taken"]),
];

impl Mover<'_> {
    pub fn change_pins(&mut self, has_slots: bool) {
        let (name, keys) = self.rng.choice(PINS).unwrap();
        let topology = self.site.topology();
        let exists = topology["pins"].as_array().unwrap().iter().any(|pin| pin["name"] == name);
        let _ = if !exists {
            self.perform(ADDED, "POST /pins", json!({"name": name, "keys": keys}))
        } else if has_slots && self.rng.u8(..3) == 0 {
            let to = &self.rng.choice(self.site.listed_shards()).unwrap().name;
            self.perform(MOVED, &format!("POST /pins/{name}/move"), json!({"to": to}))
        } else {
            self.perform(REMOVED, &format!("DELETE /pins/{name}"), json!({}))
        };
    }
}

/// A pin's keys lie on its shard and on no other. The nodes do the matching, so keyway's is checked too.
pub fn audit(site: &Site, masters: &[&Node]) -> Vec<String> {
    let topology = site.topology();
    if !topology["transition"].is_null() {
        return Vec::new();
    }
    let (pins, mut findings) = (site.proxies[0].get("/pins"), Vec::new());
    for (name, patterns) in PINS {
        let Some(pin) = pins.as_array().unwrap().iter().find(|pin| pin["name"] == name) else { continue };
        for (shard, master) in site.listed_shards().into_iter().zip(masters) {
            let matching = patterns.iter().flat_map(|pattern| master.call(cmd!["KEYS", pattern]).texts());
            let keys: Vec<_> = matching.collect();
            if pin["shard"] == shard.name {
                site.tally.add("pinned keys found on their shard", keys.len());
            } else if !keys.is_empty() {
                findings.push(format!("shard {} has {keys:?} of the pin {pin}", shard.name));
            }
        }
    }
    findings
}
