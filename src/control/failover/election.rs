//! Chooses the replica to promote when a master is marked down.

use std::cmp::Reverse;

use super::holdings;
use super::step::Situation;
use crate::control::health::{Report, ShardSnapshot};
use crate::store::failover::{Change, SyncState};
use crate::topology::{Address, Replica};

pub type Candidate<'a> = (&'a Address, &'a Report);

/// Chooses among `seen`, the nodes that are known to be detached, or says why nobody qualifies.
pub fn choose<'a>(
    situation: &Situation<'a>,
    change: &Change,
    seen: &[Candidate<'a>],
) -> Result<Candidate<'a>, String> {
    let snapshot = &situation.snapshot;
    let (to, force) = change.request.as_ref().map_or((None, false), |r| (r.to.as_ref(), r.force));
    let replicas = || seen.iter().copied().filter(|(address, _)| **address != snapshot.shard.master);
    let recorded = snapshot.member(&snapshot.shard.master).filter(|report| !report.loading);
    let recorded = recorded.map(|report| (&snapshot.shard.master, report));
    if force {
        let named =
            |(address, report): &Candidate| to.map_or(!report.priority_is_zero(), |to| to == *address);
        let best = replicas().filter(named).max_by_key(|&candidate| rank(snapshot, candidate, true));
        let chosen = best.or(recorded.filter(named)).ok_or("no such node answers")?;
        // Force accepts the loss of writes. The loss of a better copy must be asked for by name.
        return match better_copy(snapshot, chosen).filter(|_| to.is_none()) {
            Some(better_copy) => Err(format!(
                "{}. Name the one to go on with: `--to {better_copy}` keeps that data",
                would_wipe(chosen, better_copy)
            )),
            None => Ok(chosen),
        };
    }
    let qualified =
        replicas().filter(|&(address, report)| flaw(situation, change, address, report).is_none());
    // Any write that was acknowledged is on the replica that is furthest ahead.
    let by_offset = situation.is_replicated();
    let Some(best) = qualified.clone().max_by_key(|&candidate| rank(snapshot, candidate, by_offset)) else {
        return match recorded.filter(|(address, _)| to.is_none_or(|to| to == *address)) {
            Some(recorded) => objection(situation, recorded).map_or(Ok(recorded), Err),
            None => Err(flaws(situation, change)),
        };
    };
    if by_offset && let Some(missing) = snapshot.shard.replicas.iter().find(|r| is_missing(snapshot, r, seen))
    {
        let address = &missing.address;
        let trouble = snapshot.node(address).trouble().unwrap_or_else(|| "has lost its place".to_owned());
        return Err(format!("{address} may be alone in holding acknowledged writes, and {trouble}"));
    }
    if by_offset && let Some(ahead) = witness_ahead_of(snapshot, change, best.1, seen) {
        return Err(format!(
            "{ahead} may be alone in holding acknowledged writes, and has replica-priority 0. Give it another \
             priority, or name it with `--to {ahead}`, which loses nothing"
        ));
    }
    let Some(to) = to else { return Ok(best) };
    let is_level = |report: &Report| (&report.replid, report.offset) == (&best.1.replid, best.1.offset);
    let mut named = qualified.filter(|(address, report)| *address == to && (!by_offset || is_level(report)));
    named.next().ok_or_else(|| format!("{to} lacks writes that {} has", best.0))
}

/// The greater, the better a successor.
pub fn rank(snapshot: &ShardSnapshot, (address, report): Candidate, by_offset: bool) -> impl Ord + use<> {
    let priority = Reverse(report.link.as_ref().map_or(0, |link| link.priority));
    let first = by_offset.then_some(report.offset);
    let is_direct = snapshot.shard.replicas.iter().any(|r| r.address == *address && r.upstream.is_none());
    (generation(snapshot, report), first, priority, report.offset, is_direct, Reverse(report.run_id.clone()))
}

/// Whether a restarted master has nothing, while a replica still has the data.
pub fn is_emptied(snapshot: &ShardSnapshot, master: &Report) -> bool {
    snapshot.answering().any(|(_, report)| would_empty(master, report))
}

fn would_empty(master: &Report, replica: &Report) -> bool {
    master.keys == 0 && replica.keys > 0 && replica.replid != master.replid
}

/// Whether a sync with a restarted master may cost a replica data. A count of keys cannot rule
/// that out: what the master loads may be of any age.
pub fn is_threat(snapshot: &ShardSnapshot, master: &Report) -> bool {
    let has_outlived = |report: &Report| report.replid != master.replid && is_intact(snapshot, None, report);
    snapshot.answering().any(|(_, report)| has_outlived(report))
        || (!master.loading && is_emptied(snapshot, master))
}

/// Whether a restarted master must be kept from serving a sync. A replica that returns dials it
/// sooner than any probe could find that replica.
pub fn must_not_feed(situation: &Situation, master: &Report) -> bool {
    let snapshot = &situation.snapshot;
    snapshot.stranger(&snapshot.shard.master).is_none()
        && !snapshot.holds_foreign_keys(&snapshot.shard.master, master)
        && (is_threat(snapshot, master) || holdings::awaited(situation, master).is_some())
}

/// The best of the replicas that are known to have data which `successor` lacks altogether, or
/// has lost in a restart.
pub fn better_copy<'a>(snapshot: &ShardSnapshot<'a>, (address, successor): Candidate) -> Option<&'a Address> {
    let has_restarted = *address == snapshot.shard.master && !snapshot.is_recorded(successor);
    let is_ahead = |report: &Report| {
        has_restarted && report.replid == successor.former_replid && report.offset > successor.offset
    };
    let replicas = snapshot.answering().map(|(replica, report)| (&replica.address, report));
    let better_copies = replicas.filter(|(_, report)| would_empty(successor, report) || is_ahead(report));
    better_copies.max_by_key(|&candidate| rank(snapshot, candidate, true)).map(|(address, _)| address)
}

fn would_wipe((address, successor): Candidate, better_copy: &Address) -> String {
    match successor.keys {
        0 => format!("{address} is empty and would wipe {better_copy}, which has data but may be stale"),
        _ => format!(
            "{address} has loaded an old snapshot and would wipe {better_copy}, which has later writes"
        ),
    }
}

/// How a node's data relates to the shard's. Offsets compare only within one generation.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Generation {
    Unrelated,
    /// From before the last change of master, with its place in the lineage.
    Earlier(usize),
    Head,
    /// It has followed a successor that was never recorded.
    Later,
}

fn generation(snapshot: &ShardSnapshot, report: &Report) -> Generation {
    let replication = snapshot.replication;
    let restarted = snapshot.master_node().report.as_ref().filter(|master| !snapshot.is_recorded(master));
    match replication.lineage.iter().position(|replid| *replid == report.replid) {
        Some(place) if place + 1 == replication.lineage.len() => Generation::Head,
        Some(place) => Generation::Earlier(place),
        None if restarted.is_some_and(|master| master.replid == report.replid) => Generation::Unrelated,
        None if replication.head() == Some(&report.former_replid) => Generation::Later,
        None => Generation::Unrelated,
    }
}

/// Whether the process has held the shard's data without a break since it last had it all.
fn is_intact(snapshot: &ShardSnapshot, change: Option<&Change>, report: &Report) -> bool {
    let was_master = change.is_some_and(|change| change.old_master_run_id.as_ref() == Some(&report.run_id));
    (was_master || report.link.as_ref().is_some_and(|link| link.has_synced))
        && generation(snapshot, report) != Generation::Unrelated
}

/// Why a replica may not be promoted without force, worded to follow its address.
fn flaw(situation: &Situation, change: &Change, address: &Address, report: &Report) -> Option<&'static str> {
    let snapshot = &situation.snapshot;
    let has_caught_up =
        |reached| generation(snapshot, report) >= Generation::Head && report.offset >= reached;
    let is_in_sync = match snapshot.replication.sync_state(address) {
        Some(SyncState::InSync) => true,
        Some(SyncState::OutOfSync) => change.reached.is_some_and(has_caught_up),
        None => has_caught_up(change.reached.unwrap_or(0)),
    };
    if report.priority_is_zero() {
        Some("has replica-priority 0")
    } else if !is_intact(snapshot, Some(change), report) {
        Some("is stale: it has not synced with this master since it started")
    } else if !is_in_sync {
        Some("is stale: it fell behind while the master took writes")
    } else if change.request.is_some() && !situation.is_replicated() && is_behind(snapshot, change, report) {
        Some("is stale: it lacks writes that the master was seen to have")
    } else {
        None
    }
}

/// Whether the replica has less than the master had when it was last seen.
pub fn is_behind(snapshot: &ShardSnapshot, change: &Change, report: &Report) -> bool {
    generation(snapshot, report) == Generation::Head
        && change.reached.is_some_and(|reached| report.offset < reached)
}

fn flaws(situation: &Situation, change: &Change) -> String {
    let snapshot = &situation.snapshot;
    let describe = |Replica { address, .. }: &Replica| {
        let flaw = snapshot.member(address).and_then(|report| flaw(situation, change, address, report));
        let what = flaw.map(str::to_owned).or_else(|| snapshot.trouble(address));
        format!("{address} {}", what.as_deref().unwrap_or("cannot be detached"))
    };
    let flaws: Vec<_> = snapshot.shard.replicas.iter().map(describe).collect();
    if flaws.is_empty() { "there is no replica".to_owned() } else { flaws.join("; ") }
}

/// Whether the replica may have confirmed a write, and cannot show what it has.
fn is_missing(snapshot: &ShardSnapshot, replica: &Replica, seen: &[Candidate]) -> bool {
    // If the master's memory is gone too, waiting brings nothing back.
    let is_beyond_help = snapshot.master_node().current().is_some_and(|master| !snapshot.is_recorded(master));
    let shows = |report| is_beyond_help || is_intact(snapshot, snapshot.replication.change.as_ref(), report);
    snapshot.is_awaited(replica)
        && !seen.iter().any(|&(address, report)| *address == replica.address && shows(report))
}

/// A witness that has more than `best`. Only a priority that has just become 0 keeps one from being the best.
fn witness_ahead_of<'a>(
    snapshot: &ShardSnapshot,
    change: &Change,
    best: &Report,
    seen: &[Candidate<'a>],
) -> Option<&'a Address> {
    let position = |report: &Report| (generation(snapshot, report), report.offset);
    let is_awaited = |address: &Address| {
        snapshot.shard.replicas.iter().any(|r| r.address == *address && snapshot.is_awaited(r))
    };
    let is_ahead =
        |report: &Report| is_intact(snapshot, Some(change), report) && position(report) > position(best);
    seen.iter().find(|(address, report)| is_awaited(address) && is_ahead(report)).map(|(address, _)| *address)
}

/// Why the recorded master may not go on with the data that it has, though no replica qualifies.
fn objection(situation: &Situation, master: Candidate) -> Option<String> {
    let better_copy = better_copy(&situation.snapshot, master);
    better_copy
        .map(|better_copy| would_wipe(master, better_copy))
        .or_else(|| holdings::awaited(situation, master.1))
}
