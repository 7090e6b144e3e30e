//! What a process keeps only in memory, and so must pass on to its successor.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};

use crate::hub::{CrossSlotRequest, Event, Hub, Sha};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    /// Script bodies in base64, since clients go on calling them by their SHA.
    scripts: Vec<String>,
    /// Cross-slot requests. Without them, `shard add` could not warn that they would start to fail.
    #[serde(rename = "crossings")]
    cross_slot_requests: Vec<CrossSlotRequest>,
    events: Vec<Event>,
}

impl Memory {
    pub fn of(hub: &Hub) -> Memory {
        Memory {
            scripts: hub.scripts.bodies().iter().map(|body| BASE64.encode(body)).collect(),
            cross_slot_requests: hub.cross_slot.list(),
            events: hub.events.list(),
        }
    }

    pub fn restore(self, hub: &Hub) {
        for body in self.scripts.iter().filter_map(|body| BASE64.decode(body).ok()) {
            hub.scripts.remember(Sha::of(&body), &body);
        }
        self.cross_slot_requests.into_iter().for_each(|request| hub.cross_slot.record(request));
        hub.events.restore(self.events);
    }
}
