//! Turns an operator's request for another master into a change, or says why not.

use super::election;
use super::step::manages;
use super::update::Update;
use crate::config::{self, Durability};
use crate::control::error::ControlError;
use crate::control::health::{Master, ShardSnapshot};
use crate::store::failover::{Change, Request, Stage};
use crate::topology::Address;

pub fn begin(
    snapshot: &ShardSnapshot,
    settings: &config::Failover,
    request: Request,
) -> Result<Update, ControlError> {
    let (name, master) = (&snapshot.shard.name, &snapshot.shard.master);
    let conflict = |why: &str| Err(ControlError::Conflict(format!("shard {name:?}: {why}")));
    if !manages(settings) {
        return conflict("others manage its nodes, as [failover] says; ask them to change the master");
    }
    if let Some(to) = request.to.as_ref().filter(|to| !snapshot.shard.nodes().any(|node| node == *to)) {
        return Err(ControlError::Unqualified(format!(
            "shard {name:?}: {to} is not one of its nodes; add it first"
        )));
    }
    let mut update = Update::of(snapshot);
    let reason = format!("an operator asked to replace {master}");
    match (&snapshot.replication.change, snapshot.master()) {
        (Some(change), _) if change.stage != Stage::Electing || change.request.is_some() => {
            return conflict("it is changing its master already; wait for that to end");
        }
        (Some(_), _) if !request.force && !snapshot.record.frozen => {
            return conflict(
                "its master is down and no replica is known to be current; force accepts a stale one",
            );
        }
        (Some(_), _) => {}
        (None, Master::Serving(_)) if request.to.as_ref() == Some(master) => {
            return conflict(&format!("{master} is its master already"));
        }
        (None, Master::Serving(_)) => {
            update.mark_down(reason, None);
            update.enter(Stage::Handover { to: successor(snapshot, &request)?.clone() });
        }
        (None, Master::Unreachable) if !request.force && !snapshot.is_down(settings.down_after) => {
            let trouble = snapshot.trouble(master).unwrap_or_default();
            return conflict(&format!(
                "{master} {trouble}, so it cannot hand over; force replaces it anyway"
            ));
        }
        (None, _) => update.mark_down(reason, snapshot.master_report()),
    }
    if let Some(change) = &mut update.replication.change {
        // Under "replicated" the writes that a replica lacks may never have been acknowledged.
        let is_exempt = request.force || settings.durability == Durability::Replicated;
        if let Some(behind) = known_behind(snapshot, change, &request).filter(|_| !is_exempt) {
            return conflict(&format!(
                "{behind} is stale: it lacks writes that {master} was seen to have; force accepts their loss"
            ));
        }
        change.request = Some(request);
    }
    Ok(update)
}

/// A replica that the request may mean, if all such are behind a master that cannot hand over.
fn known_behind<'a>(snapshot: &ShardSnapshot<'a>, change: &Change, request: &Request) -> Option<&'a Address> {
    let is_behind = |address: &Address| {
        let is_later = snapshot.node(address).as_of > snapshot.master_node().as_of;
        is_later
            && snapshot.member(address).is_some_and(|report| election::is_behind(snapshot, change, report))
    };
    let replicas = snapshot.shard.replicas.iter().map(|replica| &replica.address);
    let mut meant = replicas.filter(|address| request.to.as_ref().is_none_or(|to| to == *address));
    meant.clone().all(is_behind).then(|| meant.next())?
}

fn successor<'a>(
    snapshot: &ShardSnapshot<'a>,
    Request { to, force, .. }: &Request,
) -> Result<&'a Address, ControlError> {
    let fits = snapshot.answering().filter(|(replica, report)| {
        let is_wanted = to.as_ref().is_none_or(|to| *to == replica.address);
        let is_eligible = !report.priority_is_zero() || (*force && to.is_some());
        is_wanted && is_eligible && (*force || snapshot.follows_master(&replica.address))
    });
    let best = fits.max_by_key(|(replica, report)| {
        (
            snapshot.is_healthy(&replica.address),
            replica.upstream.is_none(),
            election::rank(snapshot, (&replica.address, report), false),
        )
    });
    best.map(|(replica, _)| &replica.address).ok_or_else(|| {
        let why = match to.as_ref().map(|to| (to, snapshot.trouble(to))) {
            Some((to, Some(trouble))) => format!("{to} {trouble}"),
            Some((to, None)) => format!("{to} has replica-priority 0"),
            None => "no replica is healthy and has a priority above 0".to_owned(),
        };
        let name = &snapshot.shard.name;
        ControlError::Unqualified(format!("shard {name:?}: {why}; force accepts any replica that answers"))
    })
}
