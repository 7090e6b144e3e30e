//! Which nodes have held the shard's data, so that an empty master is kept from wiping one that is
//! down. It is stored, since whatever takes the nodes down may take the proxy too.

use std::time::Duration;

use super::step::Situation;
use super::update::Update;
use crate::control::health::{Contact, Observation, Report, ShardSnapshot};
use crate::store::failover::{Holding, SyncState};
use crate::topology::{Address, Replica};

/// How long an empty master waits for a dead replica that is not known to save anything. A full sync
/// or a last `SAVE` may have left it a snapshot all the same, but a cache must not stay down for that.
const GRACE: Duration = Duration::from_secs(15);

/// Notes what the nodes hold now. A note is not taken back when the last key goes, or a shard that
/// is often empty would be stored again and again.
pub fn review(snapshot: &ShardSnapshot, update: &mut Update) {
    let holdings = &mut update.replication.holdings;
    holdings.retain(|address, _| snapshot.shard.nodes().any(|node| node == address));
    let fed = snapshot.answering().filter(|(replica, _)| snapshot.follows_master(&replica.address));
    // The master is probed more often, and its keys are on their way to its replicas.
    let coming = snapshot.master_report().filter(|master| master.keys > 0).map(|_| Holding::Keys);
    for (Replica { address, .. }, _) in fed {
        holdings.extend(holding(snapshot, address).max(coming).map(|held| (address.clone(), held)));
    }
    // After a failover it is a replica, and may never be seen as one.
    let master = &snapshot.shard.master;
    if !snapshot.shard.replicas.is_empty() && holding(snapshot, master) == Some(Holding::Saved) {
        holdings.insert(master.clone(), Holding::Saved);
    }
}

fn holding(snapshot: &ShardSnapshot, address: &Address) -> Option<Holding> {
    let node = snapshot.node(address);
    let last = node.report.as_ref().filter(|last| last.keys > 0);
    // With a save point, a shutdown writes a snapshot that no report shows.
    let saves = |last: &Report| last.persists || node.capabilities.has_save_points;
    let seen = last.map(|last| if saves(last) { Holding::Saved } else { Holding::Keys });
    seen.max(snapshot.replication.holdings.get(address).copied())
}

/// Why a restarted master must wait for a replica that cannot show its data, if it must.
pub fn awaited(situation: &Situation, master: &Report) -> Option<String> {
    let snapshot = &situation.snapshot;
    let may_know_better = |Replica { address, .. }: &&Replica| {
        let (node, held) = (snapshot.node(address), holding(snapshot, address));
        let is_in_sync = snapshot.replication.sync_state(address) == Some(SyncState::InSync);
        // A dead replica can bring back only what is on its disk, but that is more than an empty master has.
        let may_return_with_more = master.keys == 0
            && (held == Some(Holding::Saved)
                || (is_in_sync && (situation.is_replicated() || is_worth_a_wait(node, held, master))));
        let is_hidden = node.current().is_none_or(|report| report.loading);
        is_hidden && (may_return_with_more || (is_in_sync && node.contact != Contact::Refused))
    };
    let awaited = &snapshot.shard.replicas.iter().find(may_know_better)?.address;
    Some(format!("{awaited} may have data that {} has lost, and cannot show it yet", snapshot.shard.master))
}

/// Whether to wait still for a replica that was in sync, and is not known to have saved.
fn is_worth_a_wait(replica: &Observation, held: Option<Holding>, master: &Report) -> bool {
    // The proxy may have gone down before it could note the first keys.
    let may_have_held = held.is_some() || replica.report.is_none();
    may_have_held && replica.silence.min(Duration::from_secs(master.uptime_seconds)) < GRACE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_for_a_cache_ends_once_both_its_master_and_the_proxy_have_had_their_time() {
        let waits = |silent, uptime_seconds| {
            let replica = Observation { silence: Duration::from_secs(silent), ..Observation::default() };
            is_worth_a_wait(&replica, Some(Holding::Keys), &Report { uptime_seconds, ..Report::default() })
        };
        assert_eq!([waits(600, 1), waits(1, 600), waits(600, 600)], [true, true, false]);
    }
}
