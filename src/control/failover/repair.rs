//! Points every replica at the node that it should follow.

use std::time::Duration;

use super::external;
use super::notes::Notes;
use super::step::{Command, Order, Situation};
use crate::control::health::{Report, ShardSnapshot};
use crate::topology::{Address, Replica};

/// An operator who swaps roles by hand gets this long between one command and the next.
pub const MANUAL_CHANGE_GRACE: Duration = Duration::from_secs(5);
/// How long a replica may point at an address that keyway does not know. That may be another name of the
/// master, with the link about to come up.
const UNKNOWN_UPSTREAM: Duration = Duration::from_secs(3);
/// A first sync is announced well within this time.
const UNLINKED: Duration = Duration::from_secs(3);

/// The orders that the replicas need. `asked`: they are part of a change, which a freeze lets finish.
pub fn orders(situation: &Situation, master: &Report, asked: bool, notes: &mut Notes) -> Vec<Command> {
    let Situation { snapshot, now, .. } = situation;
    let is_swapping = external::promoted_replicas(situation)
        .any(|(promoted, _)| notes.troubled_for(promoted, *now) < MANUAL_CHANGE_GRACE);
    if !situation.manages() || (is_swapping && !asked) {
        return Vec::new();
    }
    // A freeze also lets new nodes join, and lets keyway undo its own detaching.
    let is_allowed = |(replica, report): &(&Replica, &Report)| {
        let address = &replica.address;
        let is_new = snapshot.replication.joining.contains_key(address)
            || snapshot.replication.sync_state(address).is_none();
        asked || situation.is_automatic() || is_new || snapshot.is_detached(address, report)
    };
    let replicas = snapshot.answering().filter(|(_, report)| !report.loading).filter(is_allowed);
    replicas
        .filter_map(|(replica, report)| {
            let order = order(situation, master, replica, report, asked, notes)?;
            Some(Command::new(&replica.address, report, order))
        })
        .collect()
}

fn order(
    Situation { snapshot, now, .. }: &Situation,
    master: &Report,
    replica: &Replica,
    report: &Report,
    asked: bool,
    notes: &mut Notes,
) -> Option<Order> {
    let address = &replica.address;
    let (upstream, source) = upstream(snapshot, replica).unwrap_or((&snapshot.shard.master, master));
    let troubled = notes.troubled_for(address, *now);
    let is_syncing = source.followers.connected > source.followers.online;
    let points_at_member =
        report.link.as_ref().is_some_and(|link| snapshot.member_at(&link.upstream).is_some());
    let port = snapshot
        .node(upstream)
        .capabilities
        .ports
        .for_follower(&snapshot.node(address).capabilities.ports, upstream.port);
    if let Some(link) = &report.link {
        if snapshot.is_at(&link.upstream, upstream) && (link.up || port == Some(link.upstream.port)) {
            if !link.up && !is_syncing && troubled > UNLINKED {
                let advice = "look at its masterauth and its log";
                notes.warn_once(
                    "replica",
                    address,
                    format!("{address} cannot sync with {upstream}; {advice}"),
                );
            }
            return None;
        }
        let may_be_right = report.follows(master) || is_syncing || troubled < UNKNOWN_UPSTREAM;
        if !points_at_member && may_be_right && !asked && !snapshot.replication.joining.contains_key(address)
        {
            return None;
        }
    }
    if snapshot.holds_foreign_keys(address, report) {
        let advice = "empty it, or remove it from the shard";
        let message = format!("{address} holds keys of unknown origin, which a sync would delete; {advice}");
        notes.warn_once("replica", address, message);
        return None;
    }
    if !report.version.can_follow(&source.version) {
        let (own, other) = (&report.version, &source.version);
        let message =
            format!("{address} runs {own} and cannot follow {upstream}, which runs {other}; upgrade it");
        notes.warn_once("replica", address, message);
        return (!snapshot.is_detached(address, report)).then_some(Order::Detach);
    }
    if port.is_none() {
        let advice = "make its tls-replication agree with that node's port and tls-port";
        notes.warn_once(
            "replica",
            address,
            format!("{upstream} has no port that {address} can replicate from; {advice}"),
        );
    }
    Some(Order::Follow(Address { host: upstream.host.clone(), port: port? }))
}

/// The replica that `replica` is meant to follow, while that one is fit to feed it.
fn upstream<'a>(snapshot: &ShardSnapshot<'a>, replica: &'a Replica) -> Option<(&'a Address, &'a Report)> {
    let upstream = replica.upstream.as_ref().filter(|upstream| snapshot.follows_master(upstream))?;
    Some((upstream, snapshot.member(upstream)?))
}
