//! The order of a move's steps, and what follows when one fails. No I/O.
//!
//! A machine always starts at [`Change::Release`] and works out the rest from the record. So a
//! crash, a new leader and a lost link all take the same path: the unflipped slots start over.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::change::{self, Change};
use crate::control::copy::epochs::MasterEpochs;
use crate::control::copy::fault::Fault;
use crate::control::migrate::diff::LayoutDiff;
use crate::store::Record;
use crate::store::migration::{Ending, Migration, Stage};
use crate::topology::{ShardId, SlotSet, Transition};

/// Copies that were cut short with no flip in between. More would suggest that none will finish.
const MAX_RESTARTS: u32 = 20;

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Commit(Change),
    Run(Task),
}

/// Work on the nodes. Any of it may be dropped halfway.
#[derive(Clone, Debug, PartialEq)]
pub enum Task {
    /// Pauses after a failure.
    Backoff,
    /// Makes sure that no target has a key of the moving slots, and readies a joining shard.
    Check,
    /// Settles, then kills the links of earlier attempts, whose copies may still be on their way.
    Fence,
    /// Removes what earlier attempts copied, or keys that were deleted since would come back.
    Purge,
    /// Starts to track changes, then copies every moving key once.
    Copy,
    /// Copies changed keys until few are left. Returns the next [`Batch`].
    CatchUp { stalled: bool },
    /// Under the hold: settles, copies the rest, and waits for the targets' replicas.
    Finish(Batch),
    /// Makes sure that the recorded masters of the shards that got keys are still there.
    Confirm(BTreeSet<ShardId>),
    /// Fences, then removes the copies that nobody owns. It may skip an `expendable` shard that fails.
    Sweep { shards: BTreeSet<ShardId>, expendable: BTreeSet<ShardId> },
}

/// Slots to be held together.
#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    pub slots: SlotSet,
    /// The hold lasts until they are all ready. Otherwise those that take long are left for later.
    pub until_ready: bool,
}

/// The result of a step that succeeded.
#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    Nothing,
    Batch(Batch),
    /// The held slots that are equal on both sides, and how many keys were copied for them.
    Ready {
        slots: SlotSet,
        keys: u64,
    },
}

pub struct Machine {
    step: Step,
    /// How long a failure may last before the operation gives up.
    timeout: Duration,
    relied_on: MasterEpochs,
    batch: Option<Batch>,
    targets_are_clean: bool,
    must_back_off: bool,
    /// The sweep has failed for too long, and may skip the shards that it can do without.
    lenient: bool,
    failing_since: Option<Instant>,
    restarts: u32,
}

impl Machine {
    pub fn new(timeout: Duration) -> Machine {
        Machine {
            step: Step::Commit(Change::Release),
            timeout,
            relied_on: MasterEpochs::default(),
            batch: None,
            targets_are_clean: false,
            must_back_off: false,
            lenient: false,
            failing_since: None,
            restarts: 0,
        }
    }

    pub fn step(&self) -> &Step {
        &self.step
    }

    /// Why the running task should be dropped, now that the record reads as it does.
    pub fn interruption(&self, record: &Record) -> Option<Fault> {
        if is_cancelled(record) {
            return Some(Fault::Transient("it was cancelled".to_owned()));
        }
        // A commit that was not confirmed can turn up later.
        let expects_hold = matches!(self.step, Step::Run(Task::Finish(_)));
        if record.migration.is_none() || record.holds.flipping.is_empty() == expects_hold {
            return Some(Fault::Transient("the stored state has changed".to_owned()));
        }
        self.relied_on.check(record).err()
    }

    /// Takes the result of the step, with the record as it is afterwards.
    pub fn advance(&mut self, result: Result<Output, Fault>, record: &Record, now: Instant) {
        let abandoning = matches!(self.step, Step::Commit(Change::Abandon(_)));
        self.step = match result {
            _ if is_cancelled(record) && !abandoning => self.abandon(Ending::Cancelled),
            Ok(output) => self.after(output, record),
            Err(fault) => self.recover(fault, record, now),
        };
    }

    fn after(&mut self, output: Output, record: &Record) -> Step {
        use Step::{Commit, Run};
        match (&self.step, output) {
            (Commit(Change::Release | Change::Report { .. }), _) if self.must_back_off => self.back_off(),
            (Run(Task::Backoff), _) => Commit(Change::Release),
            (Run(Task::Check), _) => {
                self.targets_are_clean = true;
                Commit(Change::Begin)
            }
            (Run(Task::Fence), _) if !self.targets_are_clean => Run(Task::Purge),
            (Run(Task::Fence | Task::Purge), _) => {
                (self.targets_are_clean, self.failing_since) = (false, None);
                Run(Task::Copy)
            }
            (Run(Task::Copy), _) => Run(Task::CatchUp { stalled: false }),
            (Run(Task::CatchUp { .. }), Output::Batch(batch)) => {
                let sources = diff(record).map(|(diff, _)| diff.ends(&batch.slots).sources);
                let slots = self.batch.insert(batch).slots.clone();
                Commit(Change::Hold { slots, sources: sources.unwrap_or_default() })
            }
            (Commit(Change::Hold { .. }), _) if let Some(batch) = self.batch.take() => {
                Run(Task::Finish(batch))
            }
            (Run(Task::Finish(_)), Output::Ready { slots, keys }) => {
                Commit(Change::Flip { slots, keys, relied_on: self.relied_on.clone() })
            }
            (Commit(Change::Flip { slots, .. }), _) if stage(record) == Some(&Stage::Moving) => {
                self.restarts = 0;
                Run(Task::CatchUp { stalled: slots.is_empty() })
            }
            (Run(Task::Confirm(_)), _) => self.sweep(record),
            (Run(Task::Sweep { .. }), _) => Commit(Change::Close { relied_on: self.relied_on.clone() }),
            _ => self.resume(record),
        }
    }

    /// The first task of the record's stage.
    fn resume(&mut self, record: &Record) -> Step {
        let topology = &record.topology;
        let (Some(stage @ (Stage::Moving | Stage::Closing(_))), Some((diff, flipped))) =
            (stage(record), diff(record))
        else {
            return Step::Run(Task::Check);
        };
        if *stage == Stage::Moving {
            let open = diff.ends(&diff.remaining(flipped));
            self.relied_on = MasterEpochs::of(topology, &open.sources | &open.targets);
            return Step::Run(Task::Fence);
        }
        let doubted = record.migration.as_ref().map(Migration::doubted).unwrap_or_default();
        let receivers = &diff.ends(flipped).targets - &doubted;
        self.relied_on = MasterEpochs::of(topology, receivers.clone());
        Step::Run(Task::Confirm(receivers))
    }

    /// The sweep relies on the receivers that were just confirmed, too.
    fn sweep(&mut self, record: &Record) -> Step {
        let topology = &record.topology;
        let (Some(Stage::Closing(ending)), Some((diff, flipped))) = (stage(record), diff(record)) else {
            return self.resume(record);
        };
        let shards = &diff.ends(flipped).sources | &diff.ends(&diff.remaining(flipped)).targets;
        let mut expendable = BTreeSet::new();
        if self.lenient {
            // A shard that will own nothing may never return, and must not block what comes next.
            let mut closed = topology.clone();
            change::close(&mut closed, ending);
            if closed.transition.is_none() {
                expendable = &shards - &closed.layout.owners();
            }
        }
        self.relied_on.add(MasterEpochs::of(topology, &shards - &expendable));
        Step::Run(Task::Sweep { shards, expendable })
    }

    fn recover(&mut self, fault: Fault, record: &Record, now: Instant) -> Step {
        let was_copying = matches!(
            self.step,
            Step::Run(Task::Copy | Task::CatchUp { .. } | Task::Finish(_))
                | Step::Commit(Change::Hold { .. } | Change::Flip { .. })
        );
        self.restarts += u32::from(was_copying);
        self.failing_since.get_or_insert(now);
        self.relied_on = MasterEpochs::default();
        if matches!(self.step, Step::Commit(Change::Release | Change::Report { .. } | Change::Abandon(_))) {
            return self.back_off();
        }
        let reason = match fault {
            Fault::Fatal(reason) | Fault::Suspect(reason) => Some(reason),
            Fault::Transient(reason) if self.has_timed_out(now) => {
                Some(format!("gave up after {} s: {reason}", self.timeout.as_secs()))
            }
            Fault::Transient(reason) if self.restarts > MAX_RESTARTS => {
                Some(format!("gave up after starting over {MAX_RESTARTS} times: {reason}"))
            }
            Fault::Transient(_) => None,
        };
        match (reason, stage(record)) {
            (Some(reason), Some(Stage::Checking { .. } | Stage::Moving)) => {
                self.abandon(Ending::Failed(reason))
            }
            (reason, _) => {
                self.must_back_off = true;
                // The operation is ended only if the sweep also fails without the expendable shards.
                let hopeless = reason.is_some() && std::mem::replace(&mut self.lenient, true);
                let unconfirmed = reason.filter(|_| matches!(self.step, Step::Run(Task::Confirm(_))));
                Step::Commit(if hopeless { Change::Report { unconfirmed } } else { Change::Release })
            }
        }
    }

    fn abandon(&mut self, ending: Ending) -> Step {
        (self.relied_on, self.restarts) = (MasterEpochs::default(), 0);
        Step::Commit(Change::Abandon(ending))
    }

    fn back_off(&mut self) -> Step {
        self.must_back_off = false;
        Step::Run(Task::Backoff)
    }

    fn has_timed_out(&self, now: Instant) -> bool {
        self.failing_since.is_some_and(|since| now.duration_since(since) >= self.timeout)
    }
}

fn stage(record: &Record) -> Option<&Stage> {
    record.migration.as_ref().map(|migration| &migration.stage)
}

/// The transition's layout diff, and the slots that have flipped.
fn diff(record: &Record) -> Option<(LayoutDiff, &SlotSet)> {
    let Transition { next, flipped } = record.topology.transition.as_ref()?;
    Some((LayoutDiff::new(&record.topology, next), flipped))
}

/// Whether a cancel was asked for and can still make a difference.
pub fn is_cancelled(record: &Record) -> bool {
    record.migration.as_ref().is_some_and(|migration| {
        !matches!(migration.stage, Stage::Closing(_))
            && record.operation(migration.operation).is_none_or(|operation| operation.cancelling)
    })
}
