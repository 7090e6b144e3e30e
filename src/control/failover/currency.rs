//! Which replicas keep up with their master. It must be noted while the master lives, since a
//! replica cannot tell afterwards what it has missed.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::step::Situation;
use super::update::Update;
use super::witnesses;
use crate::control::health::{Contact, Report};
use crate::store::failover::Currency;
use crate::topology::Address;

/// For a replica whose link or process is plainly gone. It covers a reconnect, and a fault that
/// takes the replica a moment before it takes the master.
const ASTRAY: Duration = Duration::from_millis(250);
/// A silent or lagging replica gets `down_after`, but no less than this.
const LAGGING: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Ledger {
    debts: HashMap<Address, Debt>,
    /// Those that the last review found behind, whether or not that could be stored.
    behind: Vec<Address>,
}

/// An offset that the master had and the replica is not known to have.
struct Debt {
    offset: u64,
    since: Instant,
    astray_since: Option<Instant>,
}

/// What the latest reports show of a replica, where they show anything.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    KeepsUp,
    Behind,
}

impl Ledger {
    /// Brings the replicas' currency in `update` in line with the master's report of `as_of`.
    /// `bound` is as for [`witnesses::review`].
    pub fn review(
        &mut self,
        situation: &Situation,
        master: &Report,
        as_of: Instant,
        bound: Option<u64>,
        update: &mut Update,
    ) {
        let sight = &situation.sight;
        let paces = self.paces(situation, master, as_of);
        let behind = paces.iter().filter(|(_, pace)| **pace == Pace::Behind);
        self.behind = behind.map(|(&address, _)| address.clone()).collect();
        for replica in &sight.shard.replicas {
            let currency = update.standing.replicas.entry(replica.address.clone());
            match paces.get(&replica.address) {
                Some(Pace::KeepsUp) => drop(currency.insert_entry(Currency::InSync)),
                // A witness has to leave first.
                Some(Pace::Behind) if situation.is_replicated() && sight.is_awaited(replica) => {}
                Some(Pace::Behind) => drop(currency.and_modify(|c| *c = Currency::Lapsed)),
                None => {}
            }
        }
        if situation.is_replicated() {
            witnesses::review(sight, &paces, bound, update);
        } else {
            update.standing.witnesses.clear();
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
        let sight = &situation.sight;
        let limit = situation.settings.down_after.max(LAGGING);
        self.debts.retain(|address, _| sight.shard.nodes().any(|node| node == address));
        for replica in &sight.shard.replicas {
            let address = &replica.address;
            let node = sight.node(address);
            let new = || Debt { offset: master.offset, since: as_of, astray_since: None };
            let debt = self.debts.entry(address.clone()).or_insert_with(new);
            let offset = node.current().filter(|_| sight.follows_master(address)).map(|report| report.offset);
            if let Some(offset) = offset.filter(|&offset| offset >= debt.offset) {
                if offset >= master.offset || as_of - debt.since < limit {
                    paces.insert(address, Pace::KeepsUp);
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
            if is_overdue {
                paces.insert(address, Pace::Behind);
            }
        }
        paces
    }
}
