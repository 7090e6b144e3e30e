//! Which replicas keep up with their master. It must be noted while the master lives, since a
//! replica cannot tell afterwards what it has missed.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::step::Situation;
use super::update::Update;
use super::witnesses::{self, Pace};
use crate::control::health::{Contact, Report};
use crate::store::failover::SyncState;
use crate::topology::Address;

/// For a replica whose link or process is plainly gone. It covers a reconnect, and a fault that
/// takes the replica a moment before it takes the master.
const UNLINKED: Duration = Duration::from_millis(250);
/// A silent or lagging replica gets `down_after`, but no less than this.
const LAGGING: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct LagTracker {
    targets: HashMap<Address, Target>,
    /// Those that the last review found behind, whether or not that could be stored.
    behind: Vec<Address>,
}

/// An offset that the master had and the replica is not known to have.
struct Target {
    offset: u64,
    since: Instant,
    unlinked_since: Option<Instant>,
}

impl LagTracker {
    /// Brings the replicas' sync state in `update` in line with the master's report of `as_of`.
    /// `bound` is as for [`witnesses::review`].
    pub fn review(
        &mut self,
        situation: &Situation,
        master: &Report,
        as_of: Instant,
        bound: Option<u64>,
        update: &mut Update,
    ) {
        let snapshot = &situation.snapshot;
        let paces = self.paces(situation, master, as_of);
        let behind = paces.iter().filter(|(_, pace)| **pace == Pace::Behind);
        self.behind = behind.map(|(&address, _)| address.clone()).collect();
        for replica in &snapshot.shard.replicas {
            let sync_state = update.replication.replicas.entry(replica.address.clone());
            match paces.get(&replica.address) {
                Some(Pace::KeepsUp) => drop(sync_state.insert_entry(SyncState::InSync)),
                // A witness has to leave first.
                Some(Pace::Behind) if situation.is_replicated() && snapshot.is_awaited(replica) => {}
                Some(Pace::Behind) => drop(sync_state.and_modify(|c| *c = SyncState::OutOfSync)),
                None => {}
            }
        }
        if situation.is_replicated() {
            witnesses::review(snapshot, &paces, bound, update);
        } else {
            update.replication.witnesses.clear();
        }
    }

    pub fn is_behind(&self, replica: &Address) -> bool {
        self.behind.contains(replica)
    }

    fn paces<'a>(
        &mut self,
        situation: &Situation<'a>,
        master: &Report,
        as_of: Instant,
    ) -> HashMap<&'a Address, Pace> {
        let mut paces = HashMap::new();
        let snapshot = &situation.snapshot;
        let limit = situation.settings.down_after.max(LAGGING);
        self.targets.retain(|address, _| snapshot.shard.nodes().any(|node| node == address));
        for replica in &snapshot.shard.replicas {
            let address = &replica.address;
            let node = snapshot.node(address);
            let new = || Target { offset: master.offset, since: as_of, unlinked_since: None };
            let target = self.targets.entry(address.clone()).or_insert_with(new);
            let offset =
                node.current().filter(|_| snapshot.follows_master(address)).map(|report| report.offset);
            if let Some(offset) = offset.filter(|&offset| offset >= target.offset) {
                if offset >= master.offset || as_of - target.since < limit {
                    paces.insert(address, Pace::KeepsUp);
                }
                self.targets.remove(address);
                continue;
            }
            let is_unlinked =
                offset.is_none() && (node.current().is_some() || node.contact == Contact::Refused);
            target.unlinked_since = is_unlinked.then(|| target.unlinked_since.unwrap_or(situation.now));
            // Just after a stall of this proxy, the replica's report may be the older one.
            let seen = if node.current().is_some() { node.as_of.unwrap_or(as_of).min(as_of) } else { as_of };
            let is_overdue =
                seen > target.since + limit || target.unlinked_since.is_some_and(|at| as_of > at + UNLINKED);
            if is_overdue {
                paces.insert(address, Pace::Behind);
            }
        }
        paces
    }
}
