//! Which replicas confirm writes under `durability = "replicated"`.
//!
//! Every acknowledged write is on a replica that an election waits for. So a replica becomes a
//! witness by one stored step, before any worker counts it, and stops being one by three:
//!
//! 1. It is stored as leaving. Workers stop counting it, and an election still waits for it.
//! 2. Every proxy settles on that, or is fenced off the master. The master's next offset is then
//!    beyond every write that the replica can have confirmed.
//! 3. Another witness reaches that offset, and the replica is stored as exempt or out of sync.

use std::collections::HashMap;

use super::update::Update;
use crate::control::health::{Report, ShardSnapshot};
use crate::store::failover::{SyncState, Witness};
use crate::topology::{Address, Replica};

/// What the latest reports show of a replica, where they show anything.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    KeepsUp,
    Behind,
}

/// Takes each replica one step toward the part that it should have.
/// `bound` is the offset of step 2, once it is known.
pub fn review(
    snapshot: &ShardSnapshot,
    paces: &HashMap<&Address, Pace>,
    bound: Option<u64>,
    update: &mut Update,
) {
    let pace = |replica: &Replica| paces.get(&replica.address).copied();
    let working: Vec<_> =
        snapshot.witnesses().filter(|(replica, _)| pace(replica) != Some(Pace::Behind)).collect();
    let has_direct = working.iter().any(|(replica, _)| replica.upstream.is_none());
    let is_covered = bound.is_some_and(|bound| working.iter().any(|(_, report)| report.offset >= bound));
    for replica in &snapshot.shard.replicas {
        let address = &replica.address;
        // A replica of a replica confirms later, so it counts only while no direct replica does.
        let is_eligible = !snapshot.node(address).report.as_ref().is_some_and(Report::priority_is_zero)
            && (replica.upstream.is_none() || !has_direct);
        let has_other_witness = working.iter().any(|(other, _)| other.address != *address);
        let (keeps_up, is_behind) =
            (pace(replica) == Some(Pace::KeepsUp), pace(replica) == Some(Pace::Behind));
        let next = match snapshot.replication.witness(replica) {
            Witness::Exempt if keeps_up && is_eligible => Witness::Counted,
            Witness::Counted if has_other_witness && (is_behind || !is_eligible) => Witness::Leaving,
            Witness::Leaving if is_eligible && (keeps_up || !has_other_witness) => Witness::Counted,
            Witness::Leaving if is_covered => {
                if is_eligible {
                    update.replication.replicas.insert(address.clone(), SyncState::OutOfSync);
                }
                Witness::Exempt
            }
            Witness::Removing if is_covered => {
                update.drop_replica(address);
                continue;
            }
            unchanged => unchanged,
        };
        update.replication.set_witness(replica, next);
    }
}
