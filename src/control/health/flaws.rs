//! Judges the watched nodes by what their probes have found, and reports each flaw once.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::snapshot::ShardSnapshot;
use crate::config::Failover;
use crate::hub::Events;
use crate::node::{Description, Flaw, Requirements};
use crate::topology::Address;

/// A flaw that returns sooner is not reported again. A full node takes and refuses writes in turn.
const FORGOTTEN: Duration = Duration::from_secs(60);

/// The node at `address`, while it answers.
pub fn describe<'a>(snapshot: &ShardSnapshot<'a>, address: &'a Address) -> Option<Description<'a>> {
    let node = snapshot.node(address);
    Some(Description { address, report: node.current()?, capabilities: &node.capabilities })
}

/// The nodes of the shard that answer.
pub fn describe_all<'a>(snapshot: &ShardSnapshot<'a>) -> Vec<Description<'a>> {
    snapshot.shard.nodes().filter_map(|address| describe(snapshot, address)).collect()
}

pub fn of(snapshot: &ShardSnapshot, address: &Address, failover: &Failover) -> Vec<Flaw> {
    let in_cluster = snapshot.shard.in_cluster;
    let requirements = Requirements { failover, replicates: !snapshot.shard.replicas.is_empty(), in_cluster };
    match describe(snapshot, address) {
        Some(node) => node.flaws(requirements, &snapshot.shard.master, &describe_all(snapshot)),
        None => {
            Vec::from_iter(snapshot.node(address).capabilities.mode.problem_in(in_cluster).map(Flaw::error))
        }
    }
}

/// The flaws that have been reported as events, each with when it was last seen.
#[derive(Default)]
pub struct ReportedFlaws(HashMap<(Address, Flaw), Instant>);

impl ReportedFlaws {
    pub fn review(&mut self, snapshot: &ShardSnapshot, failover: &Failover, events: &Events, now: Instant) {
        for address in snapshot.shard.nodes() {
            for flaw in of(snapshot, address, failover) {
                let message = format!("{address} {}", flaw.message);
                if self.0.insert((address.clone(), flaw), now).is_none() {
                    events.warn("check", Some(&snapshot.shard.name), message);
                }
            }
        }
    }

    pub fn forget_fixed(&mut self, now: Instant) {
        self.0.retain(|_, seen| now - *seen < FORGOTTEN);
    }
}
