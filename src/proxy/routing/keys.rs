//! Finds the shard of a request's keys.

use super::Routing;
use crate::command::{Action, Command, Key, KeyList, Keys};
use crate::hub::{Gate, HotKeys, RequestKind};
use crate::proxy::rules::{Attempt, Reply, Stop, Wait, cross_slot, reply};
use crate::resp::Args;

/// Per worker, command and tick. Enough to see every shape, too few to slow a request down.
const RECORDS_PER_TICK: u8 = 32;

impl Routing {
    /// The shard of one key, unless the key is locked or moving.
    #[inline(always)]
    pub fn locate(&mut self, db: u32, key: &[u8]) -> Result<usize, Wait> {
        if self.locked.is_active {
            self.pass_lock(key)?;
        }
        self.locate_unless_moving(db, key)
    }

    #[inline(always)]
    pub fn locate_unless_moving(&mut self, db: u32, key: &[u8]) -> Result<usize, Wait> {
        let shard = self.view.router.shard(db, key);
        if self.gates[shard].gate == Gate::Flipping && self.is_held(db, key) {
            return Err(Wait::Shard(shard));
        }
        match self.until_sample.checked_sub(1) {
            Some(left) => self.until_sample = left,
            None => self.sample(db, key, shard),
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
        if matches!(command.keys, Keys::Unnamed) || keys.iter().any(|key| key.pattern) {
            self.pass_slot_locks(&keys)?;
        }
        Ok(self.locate_all(&keys)?)
    }

    /// Whether the keys lie on one shard now, if in several slots.
    pub fn share_shard(&self, keys: &[Key]) -> bool {
        let shard = |key: &Key| self.view.router.shard(key.db, key.name);
        self.shards() == 1 || keys.iter().all(|key| !key.pattern && shard(key) == shard(&keys[0]))
    }

    /// Under "atomic", hands a request whose keys span shards to a program. Under "refuse", refuses one whose
    /// keys span slots, unless there is only one shard. Either way it is recorded for `keyway advise`.
    pub fn keep_together(&mut self, command: &Command, db: u32, keys: &[Key]) -> Attempt<()> {
        let Some(pair) = cross_slot::apart(&self.view, keys) else {
            self.record_together(command, db, keys, false);
            return Ok(());
        };
        if self.is_atomic() && !self.share_shard(keys) {
            return Err(Stop::CrossShard);
        }
        self.record_cross_slot(command, db, keys, false);
        if self.shards() > 1 && !self.is_atomic() {
            Err(self.refusal(cross_slot::refusal(&self.view, keys, pair, false)).into())
        } else {
            Ok(())
        }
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
        if self.may_record(command, false) {
            self.record(
                RequestKind { command: &command.name, db, splittable, together: false, pin: None },
                keys,
            );
        }
    }

    /// Notes keys that share a slot, so that a change of pins can tell what it would break.
    #[inline]
    pub fn record_together(&mut self, command: &Command, db: u32, keys: &[Key], splittable: bool) {
        // A script may rely on its key's pin for others that it does not declare.
        let is_script = matches!(command.action, Action::Script(_));
        if keys.len() + usize::from(is_script) < 2 || !self.may_record(command, true) {
            return;
        }
        let pin = self.view.router.pin(keys[0].db, keys[0].name).map(|pin| pin.name.as_str());
        if keys.len() > 1 || pin.is_some() {
            self.record(RequestKind { command: &command.name, db, splittable, together: true, pin }, keys);
        }
    }

    #[inline]
    fn may_record(&mut self, command: &Command, together: bool) -> bool {
        let family = usize::from(command.family.0);
        self.recorded.resize(self.recorded.len().max(family + 1), [0; 2]);
        let recorded = &mut self.recorded[family][usize::from(together)];
        *recorded = recorded.saturating_add(1);
        *recorded <= RECORDS_PER_TICK
    }

    #[inline(never)]
    fn record(&self, kind: RequestKind, keys: &[Key]) {
        let named = keys.iter().filter(|key| key.name != cross_slot::ANY_KEY);
        self.hub.cross_slot.note(kind, named.map(|key| (key.db, key.name)));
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
    fn sample(&mut self, db: u32, key: &[u8], shard: usize) {
        // At random, since a fixed stride could fall in step with an application's loop.
        self.until_sample = fastrand::u32(..2 * HotKeys::SAMPLE - 1);
        let topology = &self.view.topology;
        self.hub.hot_keys.record(db, key, topology.shards[shard].id, topology.moved_at);
    }
}
