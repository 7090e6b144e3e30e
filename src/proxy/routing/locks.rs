//! Keeps ordinary requests off the keys that a program has locked. While none has, that costs one comparison.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;

use super::Routing;
use crate::command::{Key, KeyList};
use crate::hash::Slot;
use crate::hub::locks::{Claim, ClaimId, Scope};
use crate::proxy::rules::{Reply, Wait, reply};
use crate::proxy::time::Timestamp;
use crate::resp::Args;

#[derive(Default)]
pub(super) struct Locked {
    /// Whether requests have to be checked.
    pub is_active: bool,
    claims: HashMap<ClaimId, (Arc<Claim>, Timestamp)>,
    /// Each with its number of claims, and the wait for the first of those.
    keys: HashMap<Bytes, (u32, Wait)>,
    slots: HashMap<Slot, (u32, Wait)>,
    everything: Vec<(ClaimId, Wait)>,
}

impl Routing {
    /// Keeps new requests off the claim's keys.
    pub fn engage_lock(&mut self, claim: Arc<Claim>) {
        self.count_lock(&claim, self.now);
        self.locked.claims.insert(claim.id, (claim, self.now));
        self.locked.is_active = true;
    }

    fn count_lock(&mut self, claim: &Claim, since: Timestamp) {
        let (locked, wait) = (&mut self.locked, Wait::Lock { since, by_script: claim.runs_script });
        if claim.scope == Scope::Everything {
            locked.everything.push((claim.id, wait));
        }
        for (db, name) in claim.keys() {
            locked.keys.entry(name.clone()).or_insert((0, wait)).0 += 1;
            locked.slots.entry(self.view.router.route(*db, name).slot).or_insert((0, wait)).0 += 1;
        }
    }

    /// Lets requests reach the claim's keys again. False if they were never locked here.
    pub fn release_lock(&mut self, id: ClaimId) -> bool {
        fn is_last((count, _): &mut (u32, Wait)) -> bool {
            *count -= 1;
            *count == 0
        }
        let locked = &mut self.locked;
        let Some((claim, _)) = locked.claims.remove(&id) else { return false };
        locked.everything.retain(|(own, _)| *own != id);
        for (db, name) in claim.keys() {
            let slot = self.view.router.route(*db, name).slot;
            if locked.keys.get_mut(name).is_some_and(is_last) {
                locked.keys.remove(name);
            }
            if locked.slots.get_mut(&slot).is_some_and(is_last) {
                locked.slots.remove(&slot);
            }
        }
        locked.is_active = !locked.claims.is_empty();
        if !locked.is_active {
            locked.keys.shrink_to(1024);
        }
        true
    }

    /// A new view may give the locked keys other slots.
    pub(super) fn recount_locks(&mut self) {
        let Locked { is_active, claims, .. } = std::mem::take(&mut self.locked);
        claims.values().for_each(|(claim, since)| self.count_lock(claim, *since));
        (self.locked.is_active, self.locked.claims) = (is_active, claims);
    }

    /// Lets the requests that are attempted from now on pass all locks, or ends that.
    pub fn ignore_locks(&mut self, ignores: bool) {
        self.locked.is_active = !ignores && !self.locked.claims.is_empty();
    }

    #[inline(never)]
    pub(super) fn pass_lock(&self, key: &[u8]) -> Result<(), Wait> {
        self.pass_wide_locks()?;
        self.locked.keys.get(key).map_or(Ok(()), |&(_, wait)| Err(wait))
    }

    /// Passes unless a program has locked all keys.
    pub fn pass_wide_locks(&self) -> Result<(), Wait> {
        self.locked
            .everything
            .first()
            .filter(|_| self.locked.is_active)
            .map_or(Ok(()), |&(_, wait)| Err(wait))
    }

    /// Passes only if no key is locked. For a request that may see any key.
    pub fn pass_all_locks(&self) -> Result<(), Wait> {
        let claims = self.locked.claims.values().filter(|_| self.locked.is_active);
        let oldest = claims.min_by_key(|(_, since)| *since);
        oldest
            .map_or(Ok(()), |(claim, since)| Err(Wait::Lock { since: *since, by_script: claim.runs_script }))
    }

    /// For a script or a `SORT` pattern on a node, which may touch any key in the slots of `keys`, or of a lone shard.
    #[inline]
    pub fn pass_slot_locks(&self, keys: &[Key]) -> Result<(), Wait> {
        if !self.locked.is_active {
            return Ok(());
        } else if self.shards() == 1 {
            return self.pass_all_locks();
        }
        let lock_on = |key: &Key| self.locked.slots.get(&self.view.router.route(key.db, key.name).slot);
        keys.iter().find_map(lock_on).map_or(Ok(()), |&(_, wait)| Err(wait))
    }

    /// The error for a request that has been `ready` for too long while one lock was held.
    pub fn may_wait_for_lock(
        &mut self,
        since: Timestamp,
        by_script: bool,
        ready: Timestamp,
    ) -> Result<(), Reply> {
        if by_script && self.now - since < reply::BUSY_AFTER {
            return Ok(());
        }
        // A slot keeps the wait for its first claim while later ones last, so that script may have ended.
        if by_script && self.script_lock_since().is_some_and(|oldest| oldest <= since) {
            return Err(reply::busy(&self.view.facts, self.hub.script_runs.is_function()));
        }
        if self.now - since.max(ready) >= self.longest_wait() {
            Err(self.refusal(reply::LOCKED))
        } else {
            Ok(())
        }
    }

    pub fn names_locked_key(&self, args: Args) -> bool {
        let mut keys = KeyList::new();
        if let Some(command) = self.command(args) {
            command.keys.find(args, 0, &mut keys);
        }
        keys.iter().any(|key| self.pass_lock(key.name).is_err())
    }

    /// Since when the oldest script that runs in keyway has held a lock.
    pub fn script_lock_since(&self) -> Option<Timestamp> {
        self.locked.claims.values().filter(|(claim, _)| claim.runs_script).map(|&(_, since)| since).min()
    }
}
