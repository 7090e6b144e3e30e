//! Follows the changes of master that others make: an operator, a Sentinel, a hosting service.

use serde_json::json;

use super::election::{self, Candidate};
use super::notes::Note;
use super::step::Situation;
use super::update::Update;
use crate::control::health::{Contact, Master, Report};
use crate::store::Outcome;
use crate::topology::{Address, Replica};

/// The replicas that someone has promoted. A node that restarted as a master, or has stayed one
/// since an earlier epoch, does not count.
pub fn promoted_replicas<'a>(situation: &Situation<'a>) -> impl Iterator<Item = Candidate<'a>> {
    let replication = situation.snapshot.replication;
    // Those who manage the nodes may have changed master more than once while nobody watched.
    let head = replication.head().filter(|_| situation.manages());
    masters(situation).filter(move |(_, report)| {
        report.has_replicated
            && !replication.descends_from(&report.replid)
            && head.is_none_or(|head| head == report.former_replid)
    })
}

fn masters<'a>(situation: &Situation<'a>) -> impl Iterator<Item = Candidate<'a>> {
    let replicas = situation.snapshot.answering().map(|(replica, report)| (&replica.address, report));
    replicas.filter(|(_, report)| report.is_master() && !report.loading)
}

/// The update that catches up with what others have done, if they have done anything.
pub fn follow(situation: &Situation) -> Option<Update> {
    let snapshot = &situation.snapshot;
    if let Some(update) = follow_sentinels(situation) {
        return Some(update);
    }
    let followed = |report: &Report| {
        let upstream = &report.link.as_ref()?.upstream;
        masters(situation)
            .find(|(address, master)| snapshot.is_at(upstream, address) || report.follows(master))
    };
    // While Sentinels answer, a promotion is theirs to announce.
    let promoted = || promoted_replicas(situation).find(|_| situation.named.is_none());
    let (address, report) = match snapshot.master() {
        Master::Serving(_) => None,
        Master::Demoted(report) => followed(report).or_else(promoted),
        Master::Replaced(report) => followed(report).filter(|_| !situation.manages()).or_else(promoted),
        Master::Unreachable => promoted().filter(|_| situation.is_voted_down()),
    }?;
    Some(adopt(situation, address, report, "someone else has promoted it"))
}

fn follow_sentinels(situation: &Situation) -> Option<Update> {
    let (snapshot, named) = (&situation.snapshot, situation.named?);
    // A Sentinel that has slept through a failover still names the old master.
    if named.epoch < snapshot.replication.sentinel_epoch && matches!(snapshot.master(), Master::Serving(_)) {
        return None;
    }
    let Some(address) = snapshot.member_at(&named.master) else {
        let mut nodes = snapshot.record.topology.shards.iter().flat_map(|shard| shard.nodes());
        let mut update = Update::of(snapshot);
        update.shard.replicas.push(Replica { address: named.master.clone(), upstream: None });
        let note = Note::info("replica", format!("{} has joined: the Sentinels name it", named.master));
        // Until it is known where a listed name leads, it may be this very node.
        let is_located = |address| match snapshot.node(address) {
            node if node.contact == Contact::Unresolved => node.is_silent_for(situation.settings.down_after),
            node => node.contact != Contact::Untried,
        };
        let is_new = nodes.all(|node| is_located(node) && !snapshot.is_at(&named.master, node));
        return is_new.then(|| update.noting(note));
    };
    let (address, report) = masters(situation).find(|(master, _)| *master == address)?;
    let mut update = adopt(situation, address, report, "the Sentinels name it");
    update.replication.sentinel_epoch = named.epoch;
    Some(update)
}

/// Goes on with a master that has restarted, unless that would serve an empty one in place of the data.
pub fn accept_restart(situation: &Situation, report: &Report) -> Option<Update> {
    let snapshot = &situation.snapshot;
    let address = &snapshot.shard.master;
    if !report.is_master() || report.loading || snapshot.stranger(address).is_some() {
        return None;
    }
    let mut update = Update::of(snapshot);
    update.set_master(address, report, situation.unix_time);
    update.mark_out_of_sync_unless(|_| false);
    let message = format!("{address} has restarted, and is served with the {} keys that it has", report.keys);
    (!election::is_emptied(snapshot, report)).then(|| update.noting(Note::warning("node", message)))
}

fn adopt(situation: &Situation, address: &Address, report: &Report, why: &str) -> Update {
    let snapshot = &situation.snapshot;
    let mut update = Update::of(snapshot);
    update.set_master(address, report, situation.unix_time);
    update.mark_out_of_sync_unless(|replica| {
        snapshot.member(replica).is_some_and(|replica| replica.follows(report))
    });
    update.end_change(Outcome::Done(json!({ "master": address })));
    let message = format!("{address} is the master in place of {}: {why}", snapshot.shard.master);
    update.noting(Note::warning("failover", message))
}
