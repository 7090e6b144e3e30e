//! The leader's part: whom to put on the list of peers, and whom to strike off.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::handle::Peers;
use super::mesh::Status;
use crate::control::error::ControlError;
use crate::control::state::{Roster, State};
use crate::hub::Hub;
use crate::journal::Owner;
use crate::store::{Member, Peer, PeerList, Record};

const RETRY: Duration = Duration::from_millis(200);
/// Time for the other ends of broken links to report, so that the proxy which has lost the most is the one to go.
const REPORT_WINDOW: Duration = Duration::from_millis(300);
const WITHDRAW_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
enum Decision {
    Admit(Peer),
    /// It serves no more, or no proxy needs locks.
    Release(Owner),
    /// It may still be serving.
    Fence(Owner, Cause),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Cause {
    Gone,
    Unreachable,
}

/// Runs while this proxy leads.
pub async fn lead(hub: &Hub, state: &Arc<State>, roster: &Roster, peers: &Peers) {
    let (mut records, mut fleet, mut own) = (state.records(), roster.changes(), roster.own_changes());
    let (mut status, mut waited) = (peers.status.clone(), false);
    // The epoch that each peer last acknowledged.
    let mut epochs = HashMap::new();
    loop {
        let record = records.borrow_and_update().clone();
        let mut members = vec![own.borrow_and_update().clone()];
        members.extend(fleet.borrow_and_update().peers.iter().cloned());
        let epoch = record.topology.epoch;
        let acknowledged = |peer: &Peer| {
            let member = members.iter().find(|member| member.id == peer.id);
            (peer.owner, member.map(|it| it.epoch).or(epochs.get(&peer.owner).copied()).unwrap_or(epoch))
        };
        epochs = record.peers.peers.iter().map(acknowledged).collect();
        // A peer that has lost etcd may stay while it has a link, but not once the fences keep it from finishing
        // its programs.
        let mut seen = status.borrow_and_update().clone();
        seen.linked.retain(|owner| epochs.get(owner) == Some(&epoch));
        let decision = decide(&record.peers, record.needs_peers(), &members, &seen);
        let has_waited = std::mem::take(&mut waited);
        match decision.filter(|_| roster.in_fleet()) {
            Some(Decision::Fence(_, Cause::Unreachable)) if !has_waited => {
                sleep(REPORT_WINDOW).await;
                waited = true;
            }
            Some(decision) => match state.commit(|next| apply(next, &decision)).await {
                Ok(()) => announce(hub, &record.peers, &decision),
                Err(_) => sleep(RETRY).await,
            },
            None => tokio::select! {
                _ = records.changed() => {}
                _ = fleet.changed() => {}
                _ = own.changed() => {}
                Ok(()) = status.changed() => {}
            },
        }
    }
}

/// For a leader that stops. The next one may start too late to have heard its goodbye.
pub async fn withdraw(hub: &Hub, state: &Arc<State>) {
    let decision = Decision::Release(hub.locks.owner());
    let _ = timeout(WITHDRAW_TIMEOUT, state.commit(|record| apply(record, &decision))).await;
}

/// `members` starts with the leader, whose links `status` describes.
fn decide(list: &PeerList, is_needed: bool, members: &[Member], status: &Status) -> Option<Decision> {
    let member = |peer: &Peer| members.iter().find(|member| member.id == peer.id);
    for peer in &list.peers {
        if !is_needed || status.departed.contains(&peer.owner) {
            return Some(Decision::Release(peer.owner));
        }
        if member(peer).is_none() && !status.linked.contains(&peer.owner) {
            return Some(Decision::Fence(peer.owner, Cause::Gone));
        }
    }
    let candidates = || members.iter().filter(|member| is_needed && !list.has_proxy(&member.id));
    let applicant = candidates().find_map(|member| {
        let (owner, _) = member.links.application.filter(|&(_, generation)| generation == list.generation)?;
        Some(Peer { id: member.id.clone(), admin: member.admin.clone(), owner })
    });
    if let Some(peer) = applicant.filter(|_| members.iter().all(|member| !member.links.excludes_others)) {
        return Some(Decision::Admit(peer));
    }

    // A broken link costs a proxy its place only when it holds something up. A candidate's report is ignored,
    // or one with a wrong token could empty the fleet.
    let misses = |a: &Peer, b: &Peer| member(a).is_some_and(|it| it.links.missing.contains(&b.owner));
    let holds_up = |a: &Peer, b: &Peer| {
        let is_awaited = member(a).is_some_and(|it| it.links.awaited.contains(&b.owner));
        is_awaited || (misses(a, b) && !misses(b, a) && candidates().next().is_some())
    };
    let others = || list.peers.iter();
    let suspects = others().filter(|&a| others().any(|b| holds_up(a, b) || holds_up(b, a)));
    // Among equals, the one that was admitted last is removed.
    let blame = |&a: &&Peer| {
        let broken = others().filter(|b| misses(a, b) || misses(b, a)).count();
        let is_silent = !others().any(|b| misses(a, b));
        (broken, is_silent, a.id != members[0].id)
    };
    suspects.max_by_key(blame).map(|peer| Decision::Fence(peer.owner, Cause::Unreachable))
}

fn apply(record: &mut Record, decision: &Decision) -> Result<(), ControlError> {
    let list = &mut record.peers;
    match decision {
        Decision::Admit(peer) if !list.has(peer.owner) => list.peers.push(peer.clone()),
        Decision::Release(owner) | Decision::Fence(owner, _) if list.has(*owner) => {
            list.peers.retain(|peer| peer.owner != *owner);
        }
        _ => return Ok(()),
    }
    list.generation += 1;
    if matches!(decision, Decision::Fence(..)) {
        record.topology.epoch = record.topology.epoch.next();
    }
    Ok(())
}

fn announce(hub: &Hub, before: &PeerList, decision: &Decision) {
    let Decision::Fence(owner, cause) = decision else { return };
    let Some(Peer { id, admin, .. }) = before.peers.iter().find(|peer| peer.owner == *owner) else { return };
    let why = match cause {
        Cause::Gone => "its lease in etcd has ended",
        Cause::Unreachable => "other proxies cannot reach it",
    };
    let message = format!("proxy {id} at {admin} is fenced, and its locks are taken over: {why}");
    hub.events.warn("fleet", None, message);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(number: u64) -> Peer {
        Peer { id: number.to_string(), admin: "host:1".parse().unwrap(), owner: Owner(number) }
    }

    /// The decision on the peers 0, 1 and 2, of which 0 leads. Each member comes with those that it misses and awaits.
    fn judge(members: &[(u64, &[u64], &[u64])]) -> Option<Decision> {
        let owners = |numbers: &[u64]| numbers.iter().copied().map(Owner).collect();
        let member = |&(number, missing, awaited): &(u64, &[u64], &[u64])| {
            let mut member = Roster::new(peer(number).id, peer(number).admin).own();
            (member.links.missing, member.links.awaited) = (owners(missing), owners(awaited));
            member
        };
        let list = PeerList { generation: 3, peers: (0..3).map(peer).collect() };
        decide(&list, true, &members.iter().map(member).collect::<Vec<_>>(), &Status::default())
    }

    #[test]
    fn a_broken_link_costs_the_most_isolated_proxy_its_place_once_it_holds_something_up() {
        let fenced = |number| Some(Decision::Fence(Owner(number), Cause::Unreachable));
        assert_eq!(judge(&[(0, &[1], &[]), (1, &[0], &[]), (2, &[], &[])]), None);
        assert_eq!(judge(&[(0, &[1], &[]), (1, &[0], &[0]), (2, &[], &[])]), fenced(1));
        assert_eq!(judge(&[(0, &[1, 2], &[1, 2]), (1, &[0], &[]), (2, &[0], &[])]), fenced(0));
        assert_eq!(judge(&[(0, &[], &[]), (1, &[], &[]), (2, &[1], &[1])]), fenced(1));
        assert_eq!(judge(&[(0, &[], &[]), (1, &[], &[]), (2, &[], &[]), (3, &[0, 1, 2], &[])]), None);
    }
}
