//! Finds the claims that conflict with a claim, without looking at the others.

use std::collections::BTreeSet;

use bytes::Bytes;
use foldhash::HashMap;
use smallvec::SmallVec;

use super::claim::{Claim, ClaimId, Rank, Scope};
use crate::journal::ProgramId;

/// In the order of the claims.
type Queue = SmallVec<[ClaimId; 2]>;

#[derive(Default)]
pub(super) struct Queues {
    by_key: HashMap<Bytes, Queue>,
    by_recovery: HashMap<ProgramId, Queue>,
    /// The claims on some keys.
    narrow: BTreeSet<ClaimId>,
    /// Those that conflict with each other and with all the narrow ones.
    wide: Queue,
}

impl Queues {
    pub fn insert(&mut self, claim: &Claim) {
        let join = |queue: &mut Queue| {
            if let Err(position) = queue.binary_search(&claim.id) {
                queue.insert(position, claim.id);
            }
        };
        match &claim.scope {
            Scope::Keys(keys) => {
                self.narrow.insert(claim.id);
                keys.iter().for_each(|(_, name)| join(self.by_key.entry(name.clone()).or_default()));
            }
            Scope::Everything | Scope::Pause => join(&mut self.wide),
            Scope::Recovery(program) => join(self.by_recovery.entry(*program).or_default()),
        }
    }

    pub fn remove(&mut self, claim: &Claim) {
        let leaves_empty = |queue: &mut Queue| {
            queue.retain(|own| *own != claim.id);
            queue.is_empty()
        };
        match &claim.scope {
            Scope::Keys(keys) => {
                self.narrow.remove(&claim.id);
                for (_, name) in keys {
                    if self.by_key.get_mut(name).is_some_and(leaves_empty) {
                        self.by_key.remove(name);
                    }
                }
                if self.by_key.is_empty() {
                    self.by_key.shrink_to(1024);
                }
            }
            Scope::Everything | Scope::Pause => _ = leaves_empty(&mut self.wide),
            Scope::Recovery(program) => {
                if self.by_recovery.get_mut(program).is_some_and(leaves_empty) {
                    self.by_recovery.remove(program);
                }
            }
        }
    }

    /// Whether `wanted` holds for any claim that conflicts with this one, itself included.
    pub fn any_rival(&self, claim: &Claim, wanted: impl Fn(ClaimId) -> bool) -> bool {
        let is_wide = matches!(claim.scope, Scope::Everything | Scope::Pause);
        self.queues_of(claim).flatten().any(|&id| wanted(id))
            || (is_wide && self.narrow.iter().any(|&id| wanted(id)))
    }

    /// The claims that may have waited for this one alone.
    pub fn successors(&self, claim: &Claim) -> SmallVec<[ClaimId; 4]> {
        let mut found = SmallVec::new();
        for queue in self.queues_of(claim) {
            // The first that is in turn holds up all behind it.
            let first_in_turn = queue.iter().position(|id| id.rank == Rank::InTurn);
            found.extend_from_slice(&queue[..first_in_turn.map_or(queue.len(), |position| position + 1)]);
        }
        if matches!(claim.scope, Scope::Everything | Scope::Pause) {
            found.extend(self.narrow.iter().copied());
        }
        found
    }

    fn queues_of(&self, claim: &Claim) -> impl Iterator<Item = &Queue> {
        let other = match &claim.scope {
            Scope::Recovery(program) => self.by_recovery.get(program),
            _ => Some(&self.wide),
        };
        claim.keys().iter().filter_map(|(_, name)| self.by_key.get(name)).chain(other)
    }
}
