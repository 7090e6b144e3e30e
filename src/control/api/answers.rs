//! The answers that belong to no one kind of operation.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::hash::Glob;
use crate::topology::{Algorithm, Pin, Router, Topology};

/// Where a key lives.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Location {
    pub slot: u16,
    pub shard: String,
    pub master: String,
    /// The pin that places the key, if one does.
    pub pin: Option<String>,
}

/// A pin, and where its keys live.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct PlacedPin {
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub db: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>)]
    pub keys: Option<Vec<Glob>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<String>)]
    pub except: Vec<Glob>,
    pub shard: String,
    /// Absent under `ketama` and `modulo`.
    pub slot: Option<u16>,
}

impl PlacedPin {
    /// As before the move that is under way, if there is one.
    pub(super) fn list(topology: &Topology) -> Vec<PlacedPin> {
        let (layout, router) = (&topology.layout, Router::new(topology));
        let has_slots = layout.placement.algorithm == Algorithm::Slots;
        let place = |Pin { name, db, keys, except }| {
            let shard = topology.shards[router.shard_of_pin(&name)].name.clone();
            let slot = has_slots.then(|| layout.slot_of_pin(&name).index() as u16);
            PlacedPin { name, db, keys, except, shard, slot }
        };
        layout.pins.iter().cloned().map(place).collect()
    }
}

/// One live proxy.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ProxyInfo {
    pub id: String,
    pub admin: String,
    pub leader: bool,
    /// The epoch that its workers have settled on.
    pub epoch: u64,
}

/// The answer to a freeze or an unfreeze.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Frozen {
    pub frozen: bool,
}
