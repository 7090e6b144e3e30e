//! Finds the shard of a request's keys.

use super::Routing;
use crate::command::{Command, Key, KeyList, Keys};
use crate::hub::{Gate, HotKeys};
use crate::proxy::rules::{Attempt, Reply, Wait, cross_slot, reply};
use crate::resp::Args;

/// Per worker, command and tick. Enough to see every shape, too few to slow a request down.
const RECORDS_PER_TICK: u8 = 32;

impl Routing {
    /// The shard of one key, unless the key is moving.
    #[inline(always)]
    pub fn locate(&mut self, db: u32, key: &[u8]) -> Result<usize, Wait> {
        let shard = self.view.router.shard(db, key);
        if self.gates[shard].gate == Gate::Flipping && self.is_held(db, key) {
            return Err(Wait::Shard(shard));
        }
        match self.until_sample.checked_sub(1) {
            Some(left) => self.until_sample = left,
            None => self.sample(db, key),
        }
        Ok(shard)
    }

    /// The shard of keys that are together; `None` if there are no keys.
    pub fn locate_all(&mut self, keys: &[Key]) -> Result<Option<usize>, Wait> {
        keys.iter().try_fold(None, |_, key| self.locate(key.db, cross_slot::stem(key)).map(Some))
    }

    /// The one shard of all a request's keys; `None` if any shard will do.
    #[inline(never)]
    pub fn place(&mut self, command: &Command, args: Args, db: u32) -> Attempt<Option<usize>> {
        self.require_named_keys(command, db)?;
        let mut keys = KeyList::new();
        if !command.keys.find(args, db, &mut keys) {
            // Any node has the right error for it.
            keys.clear();
        }
        self.keep_together(command, db, &keys)?;
        Ok(self.locate_all(&keys)?)
    }

    /// Refuses keys that span slots. With one shard they pass. Either way `advise` learns of them.
    pub fn keep_together(&mut self, command: &Command, db: u32, keys: &[Key]) -> Result<(), Reply> {
        let Some((a, b)) = cross_slot::apart(&self.view, keys) else { return Ok(()) };
        self.record_cross_slot(command, db, keys, false);
        if self.shards() > 1 { Err(self.refusal(cross_slot::refusal(a, b, false))) } else { Ok(()) }
    }

    /// Refuses a command whose keys no argument names. With one shard it passes. Either way `advise` learns of it.
    pub fn require_named_keys(&mut self, command: &Command, db: u32) -> Result<(), Reply> {
        const REASON: &str =
            "it does not name its keys, so with several shards it would see only a part of them";
        if !matches!(command.keys, Keys::Unnamed) {
            return Ok(());
        }
        self.record_cross_slot(command, db, &[], false);
        if self.shards() > 1 { Err(self.refusal(reply::not_served(command, REASON))) } else { Ok(()) }
    }

    pub fn record_cross_slot(&mut self, command: &Command, db: u32, keys: &[Key], splittable: bool) {
        let family = usize::from(command.family.0);
        self.recorded.resize(self.recorded.len().max(family + 1), 0);
        if self.recorded[family] < RECORDS_PER_TICK {
            self.recorded[family] += 1;
            self.hub.cross_slot.record(cross_slot::record(&command.name, db, keys, splittable));
        }
    }

    /// Whether a request that is blocked on `shard` would have to wait if it were sent now.
    pub fn would_hold(&self, shard: usize, args: Args, db: u32) -> bool {
        let mut keys = KeyList::new();
        if let Some(command) = self.command(args) {
            command.keys.find(args, db, &mut keys);
        }
        let holds_all = self.gates[shard].gate == Gate::Held;
        keys.iter().any(|key| holds_all || self.is_held(key.db, key.name))
    }

    fn is_held(&self, db: u32, key: &[u8]) -> bool {
        self.view.held_slots.contains(self.view.router.route(db, key).slot)
    }

    #[cold]
    fn sample(&mut self, db: u32, key: &[u8]) {
        // At random, since a fixed stride could fall in step with an application's loop.
        self.until_sample = fastrand::u32(..2 * HotKeys::SAMPLE - 1);
        self.hub.hot_keys.record(db, key);
    }
}
