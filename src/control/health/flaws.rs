//! Judges the watched nodes by what their probes have found, and tells of each flaw once.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::sight::Sight;
use crate::config::Failover;
use crate::hub::Events;
use crate::node::{Description, Duties, Flaw};
use crate::topology::Address;

/// A flaw that returns sooner is not told again. A full node takes and refuses writes in turn.
const FORGOTTEN: Duration = Duration::from_secs(60);

/// The node at `address`, while it answers.
pub fn describe<'a>(sight: &Sight<'a>, address: &'a Address) -> Option<Description<'a>> {
    let node = sight.node(address);
    Some(Description { address, report: node.current()?, abilities: &node.abilities })
}

/// The nodes of the shard that answer.
pub fn describe_all<'a>(sight: &Sight<'a>) -> Vec<Description<'a>> {
    sight.shard.nodes().filter_map(|address| describe(sight, address)).collect()
}

pub fn of(sight: &Sight, address: &Address, failover: &Failover) -> Vec<Flaw> {
    let duties = Duties { failover, replicates: !sight.shard.replicas.is_empty() };
    match describe(sight, address) {
        Some(node) => node.flaws(duties, &sight.shard.master, &describe_all(sight)),
        None => Vec::from_iter(sight.node(address).abilities.mode.problem().map(Flaw::error)),
    }
}

/// The flaws that have been told as events, each with when it was last seen.
#[derive(Default)]
pub struct Told(HashMap<(Address, Flaw), Instant>);

impl Told {
    pub fn review(&mut self, sight: &Sight, failover: &Failover, events: &Events, now: Instant) {
        for address in sight.shard.nodes() {
            for flaw in of(sight, address, failover) {
                let message = format!("{address} {}", flaw.message);
                if self.0.insert((address.clone(), flaw), now).is_none() {
                    events.warn("check", Some(&sight.shard.name), message);
                }
            }
        }
    }

    pub fn forget_mended(&mut self, now: Instant) {
        self.0.retain(|_, seen| now - *seen < FORGOTTEN);
    }
}
