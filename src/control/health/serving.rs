//! What the workers may do with a shard, given what is seen of it.

use std::net::SocketAddr;
use std::time::Duration;

use super::observation::{Contact, SLOW};
use super::report::Report;
use super::snapshot::{Master, ShardSnapshot};
use crate::config::{Durability, Failover};
use crate::hub::{Endpoint, Gate, ShardView};
use crate::topology::{Address, Replica};

/// The settings and circumstances that bear on a shard's gate.
#[derive(Clone, Copy)]
pub struct GateInputs<'a> {
    pub failover: &'a Failover,
    /// How long workers wait for a reply.
    pub timeout: Duration,
    /// This proxy cannot read the store, and so would not learn of a failover.
    pub cut_off: bool,
}

pub fn shard_view(snapshot: &ShardSnapshot, inputs: GateInputs) -> ShardView {
    let endpoint = |address: &Address, run_id: Option<&String>| {
        let literal = address.host.parse().ok().map(|ip| SocketAddr::new(ip, address.port));
        let socket = literal.or(snapshot.node(address).socket)?;
        Some(Endpoint { address: address.clone(), socket, run_id: run_id.cloned() })
    };
    let of_replica =
        |(replica, report): (&Replica, &Report)| endpoint(&replica.address, Some(&report.run_id));
    let replicas = snapshot.answering().filter(|(replica, _)| snapshot.is_healthy(&replica.address));
    ShardView {
        gate: gate(snapshot, inputs),
        held_for: None,
        master: endpoint(&snapshot.shard.master, snapshot.shard.master_run_id.as_ref()),
        replicas: replicas.filter_map(of_replica).collect(),
        witnesses: snapshot.witnesses().filter_map(of_replica).collect(),
        replid: snapshot.master_report().map(|master| master.replid.clone()).unwrap_or_default(),
    }
}

/// The record's holds come on top of this.
fn gate(snapshot: &ShardSnapshot, inputs: GateInputs) -> Gate {
    if inputs.cut_off && !is_still_followed(snapshot, inputs) {
        return Gate::Down;
    }
    // Closing the gate on a slow master would turn replies that may yet come into errors.
    let timeout = if inputs.failover.require_full_coverage { SLOW } else { inputs.timeout };
    let node = snapshot.master_node();
    match snapshot.master() {
        Master::Replaced(_) => Gate::Down,
        Master::Unreachable if matches!(node.contact, Contact::Refused | Contact::Unresolved) => Gate::Down,
        Master::Unreachable if node.is_silent_for(timeout.max(inputs.failover.down_after)) => Gate::Down,
        Master::Demoted(_) => Gate::Held,
        Master::Serving(report) if report.loading => Gate::Held,
        Master::Serving(_) | Master::Unreachable => Gate::Open,
    }
}

/// A failover detaches replicas before it promotes one, so while they follow there has been none.
fn is_still_followed(snapshot: &ShardSnapshot, inputs: GateInputs) -> bool {
    let follows = |replica: &Replica| snapshot.follows_master(&replica.address);
    let has_synced = |report: &Report| match &report.link {
        Some(link) => link.has_synced,
        None => report.has_replicated,
    };
    let has_left_the_master = snapshot.answering().any(|(replica, report)| {
        !follows(replica) && has_synced(report) && (report.is_master() || snapshot.is_witness(replica))
    });
    let witnesses = || snapshot.shard.replicas.iter().filter(|replica| snapshot.is_witness(replica));
    // One that is out of reach may be the master by now, if an operator has forced that.
    let is_accounted_for =
        |replica: &Replica| follows(replica) || snapshot.node(&replica.address).contact == Contact::Refused;
    !has_left_the_master
        && (witnesses().next().is_none() || witnesses().any(follows))
        && (inputs.failover.durability == Durability::Async || witnesses().all(is_accounted_for))
}
