//! Which replicas keep up with their master. It must be noted while the master lives, since a
//! replica cannot tell afterwards what it has missed.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::step::Situation;
use super::update::Update;
use crate::control::health::{Contact, Report, Sight};
use crate::store::failover::Currency;
use crate::topology::{Address, Replica};

/// For a replica whose link or process is plainly gone. It covers a reconnect, and a fault that
/// takes the replica a moment before it takes the master.
const ASTRAY: Duration = Duration::from_millis(250);
/// A silent or lagging replica gets `down_after`, but no less than this.
const LAGGING: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Ledger {
    debts: HashMap<Address, Debt>,
}

/// An offset that the master had and the replica is not known to have.
struct Debt {
    offset: u64,
    since: Instant,
    astray_since: Option<Instant>,
    /// The master's offset when it was seen to hear nothing from the replica.
    unheard_at: Option<u64>,
}

impl Ledger {
    /// Brings the replicas' currency in `update` in line with the master's report of `as_of`.
    pub fn review(&mut self, situation: &Situation, master: &Report, as_of: Instant, update: &mut Update) {
        let sight = &situation.sight;
        let limit = situation.settings.down_after.max(LAGGING);
        self.debts.retain(|address, _| sight.shard.nodes().any(|node| node == address));
        for replica in &sight.shard.replicas {
            let address = &replica.address;
            let node = sight.node(address);
            let new = || Debt { offset: master.offset, since: as_of, astray_since: None, unheard_at: None };
            let debt = self.debts.entry(address.clone()).or_insert_with(new);
            let offset = node.current().filter(|_| sight.follows_master(address)).map(|report| report.offset);
            if let Some(offset) = offset.filter(|&offset| offset >= debt.offset) {
                if offset >= master.offset || as_of - debt.since < limit {
                    update.standing.replicas.insert(address.clone(), Currency::InSync);
                }
                self.debts.remove(address);
                continue;
            }
            let is_astray =
                offset.is_none() && (node.current().is_some() || node.contact == Contact::Refused);
            debt.astray_since = is_astray.then(|| debt.astray_since.unwrap_or(situation.now));
            // Just after a stall of this proxy, the replica's report may be the older one.
            let seen = if node.current().is_some() { node.as_of.unwrap_or(as_of).min(as_of) } else { as_of };
            let is_overdue =
                seen > debt.since + limit || debt.astray_since.is_some_and(|at| as_of > at + ASTRAY);
            let may_lapse = !situation.is_replicated() || debt.is_covered(sight, master, offset.is_some());
            if is_overdue && may_lapse {
                update.standing.replicas.entry(address.clone()).and_modify(|c| *c = Currency::Lapsed);
            }
        }
    }
}

impl Debt {
    /// Whether the replica has stopped acknowledging, and another witness has all that it did.
    fn is_covered(&mut self, sight: &Sight, master: &Report, follows: bool) -> bool {
        let following = || sight.answering().filter(|(replica, _)| is_fed(sight, replica));
        let is_unheard = !follows && master.followers.acknowledging <= following().count();
        self.unheard_at = is_unheard.then(|| self.unheard_at.unwrap_or(master.offset));
        self.unheard_at.is_some_and(|offset| {
            following().any(|(replica, report)| sight.is_witness(replica) && report.offset >= offset)
        })
    }
}

fn is_fed(sight: &Sight, replica: &Replica) -> bool {
    replica.upstream.is_none() && sight.follows_master(&replica.address)
}
