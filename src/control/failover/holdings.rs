//! Which replicas have held the shard's data, so that an empty master is kept from wiping one that is
//! down. It is stored, since whatever takes the nodes down may take the proxy too.

use super::step::Situation;
use super::update::Update;
use crate::control::health::{Contact, Report, ShardSnapshot};
use crate::store::failover::{Holding, SyncState};
use crate::topology::{Address, Replica};

/// Notes what the nodes hold now. A note is not taken back when the last key goes, or a shard that
/// is often empty would be stored again and again.
pub fn review(snapshot: &ShardSnapshot, update: &mut Update) {
    let holdings = &mut update.standing.holdings;
    holdings.retain(|address, _| snapshot.shard.nodes().any(|node| node == address));
    let fed = snapshot.answering().filter(|(replica, _)| snapshot.follows_master(&replica.address));
    // The master is probed more often, and its keys are on their way to its replicas.
    let coming = snapshot.master_report().filter(|master| master.keys > 0).map(|_| Holding::Keys);
    for (Replica { address, .. }, _) in fed {
        holdings.extend(holding(snapshot, address).max(coming).map(|held| (address.clone(), held)));
    }
}

fn holding(snapshot: &ShardSnapshot, address: &Address) -> Option<Holding> {
    let last = snapshot.node(address).report.as_ref().filter(|last| last.keys > 0);
    let seen = last.map(|last| if last.persists { Holding::Saved } else { Holding::Keys });
    seen.max(snapshot.standing.holdings.get(address).copied())
}

/// Why a restarted master must wait for a replica that cannot show its data, if it must.
pub fn awaited(situation: &Situation, master: &Report) -> Option<String> {
    let snapshot = &situation.snapshot;
    let may_know_better = |Replica { address, .. }: &&Replica| {
        let (node, held) = (snapshot.node(address), holding(snapshot, address));
        let is_in_sync = snapshot.standing.sync_state(address) == Some(SyncState::InSync);
        // A dead process has only its disk, which is still better than nothing. A full sync or a
        // shutdown leaves a snapshot there without any report showing it.
        let may_return_with_more = master.keys == 0
            && (held == Some(Holding::Saved)
                || (is_in_sync && (held.is_some() || situation.is_replicated())));
        let is_hidden = node.current().is_none_or(|report| report.loading);
        is_hidden && (may_return_with_more || (is_in_sync && node.contact != Contact::Refused))
    };
    let awaited = &snapshot.shard.replicas.iter().find(may_know_better)?.address;
    Some(format!("{awaited} may have data that {} has lost, and cannot show it yet", snapshot.shard.master))
}
