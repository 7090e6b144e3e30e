//! Counts what an attempt copies, for its operation's progress and the metrics.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use crate::control::state::Operations;
use crate::hash::Slot;
use crate::hub::Hub;
use crate::store::OperationId;
use crate::store::migration::Migration;
use crate::topology::SlotSet;

pub struct Meter {
    hub: Arc<Hub>,
    operations: Operations,
    operation: OperationId,
    started: Instant,
    /// What earlier attempts have moved for good.
    earlier: u64,
    by_slot: Mutex<Vec<u64>>,
}

impl Meter {
    /// `open` are the slots that have yet to flip.
    pub fn start(hub: &Arc<Hub>, operations: &Operations, migration: &Migration, open: &SlotSet) -> Meter {
        operations.report(migration.operation, |progress| {
            progress.keys_done = migration.keys_moved;
            progress.slots_done = progress.slots_total.saturating_sub(open.len() as u64);
        });
        Meter {
            hub: hub.clone(),
            operations: operations.clone(),
            operation: migration.operation,
            started: Instant::now(),
            earlier: migration.keys_moved,
            by_slot: Mutex::new(vec![0; Slot::COUNT]),
        }
    }

    pub fn phase(&self, phase: &str) {
        self.operations.report_phase(self.operation, phase);
    }

    /// Takes the slot of each key that was copied for the first time.
    pub fn count(&self, slots: impl Iterator<Item = Slot>) {
        let mut by_slot = self.by_slot.lock();
        let keys = slots.map(|slot| by_slot[slot.index()] += 1).count() as u64;
        self.hub.metrics.control.migrated_keys.inc_by(keys);
        self.operations.report(self.operation, |progress| {
            progress.keys_done += keys;
            progress.keys_total = progress.keys_total.max(progress.keys_done);
            let copied = progress.keys_done.saturating_sub(self.earlier).max(1);
            let left = (progress.keys_total - progress.keys_done) as f64 / copied as f64;
            progress.seconds_left = Some((self.started.elapsed().as_secs_f64() * left).ceil() as u64);
        });
    }

    pub fn keys_of(&self, slots: &SlotSet) -> u64 {
        let by_slot = self.by_slot.lock();
        slots.iter().map(|slot| by_slot[slot.index()]).sum()
    }

    pub fn flipped(&self, slots: &SlotSet) {
        self.operations.report(self.operation, |progress| progress.slots_done += slots.len() as u64);
    }
}
