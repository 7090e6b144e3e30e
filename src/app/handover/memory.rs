//! What a process has learned and stores nowhere, so that its successor knows it too.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};

use crate::hub::{Crossing, Event, Hub, Sha};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    /// Their bodies in base64. Clients go on calling them by their SHA.
    scripts: Vec<String>,
    /// Without them a second shard would be let in that breaks the application.
    crossings: Vec<Crossing>,
    events: Vec<Event>,
}

impl Memory {
    pub fn of(hub: &Hub) -> Memory {
        Memory {
            scripts: hub.scripts.bodies().iter().map(|body| BASE64.encode(body)).collect(),
            crossings: hub.crossings.list(),
            events: hub.events.list(),
        }
    }

    pub fn restore(self, hub: &Hub) {
        for body in self.scripts.iter().filter_map(|body| BASE64.decode(body).ok()) {
            hub.scripts.remember(Sha::of(&body), &body);
        }
        self.crossings.into_iter().for_each(|crossing| hub.crossings.record(crossing));
        hub.events.restore(self.events);
    }
}
