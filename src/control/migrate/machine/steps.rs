//! The order of a move's steps, and what follows when one fails. No I/O.
//!
//! A machine always starts at [`Change::Release`] and works out the rest from the record. So a
//! crash, a new leader and a lost link all take the same path: the unflipped slots start over.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::change::{self, Change, Tenures};
use crate::control::migrate::course::{Course, owners};
use crate::control::migrate::fault::Fault;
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
    Rest,
    /// Makes sure that no target has a key of the moving slots, and readies a joining shard.
    Check,
    /// Settles, then kills the links of earlier attempts, whose copies may still be on their way.
    Fence,
    /// Removes what earlier attempts copied, lest keys that were deleted since come back.
    Purge,
    /// Starts to track changes, then copies every moving key once.
    Copy,
    /// Copies changed keys until few are left. Yields the next [`Batch`].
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
    pub patient: bool,
}

/// What a step that succeeded has to say.
#[derive(Clone, Debug, PartialEq)]
pub enum Yield {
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
    patience: Duration,
    relied_on: Tenures,
    batch: Option<Batch>,
    targets_are_clean: bool,
    must_rest: bool,
    /// The sweep has failed for too long, and may skip the shards that it can do without.
    lenient: bool,
    troubled_since: Option<Instant>,
    restarts: u32,
}

impl Machine {
    pub fn new(patience: Duration) -> Machine {
        Machine {
            step: Step::Commit(Change::Release),
            patience,
            relied_on: Tenures::default(),
            batch: None,
            targets_are_clean: false,
            must_rest: false,
            lenient: false,
            troubled_since: None,
            restarts: 0,
        }
    }

    pub fn step(&self) -> &Step {
        &self.step
    }

    /// Why the running task should be dropped, now that the record reads as it does.
    pub fn interruption(&self, record: &Record) -> Option<Fault> {
        if is_cancelled(record) {
            return Some(Fault::Passing("it was cancelled".to_owned()));
        }
        // A commit that was not confirmed can turn up later.
        let expects_hold = matches!(self.step, Step::Run(Task::Finish(_)));
        if record.migration.is_none() || record.holds.flipping.is_empty() == expects_hold {
            return Some(Fault::Passing("the stored state has changed".to_owned()));
        }
        self.relied_on.check(record).err()
    }

    /// Takes the result of the step, with the record as it is afterwards.
    pub fn advance(&mut self, result: Result<Yield, Fault>, record: &Record, now: Instant) {
        let abandoning = matches!(self.step, Step::Commit(Change::Abandon(_)));
        self.step = match result {
            _ if is_cancelled(record) && !abandoning => self.abandon(Ending::Cancelled),
            Ok(yielded) => self.after(yielded, record),
            Err(fault) => self.recover(fault, record, now),
        };
    }

    fn after(&mut self, yielded: Yield, record: &Record) -> Step {
        use Step::{Commit, Run};
        match (&self.step, yielded) {
            (Commit(Change::Release | Change::Report { .. }), _) if self.must_rest => self.rest(),
            (Run(Task::Rest), _) => Commit(Change::Release),
            (Run(Task::Check), _) => {
                self.targets_are_clean = true;
                Commit(Change::Begin)
            }
            (Run(Task::Fence), _) if !self.targets_are_clean => Run(Task::Purge),
            (Run(Task::Fence | Task::Purge), _) => {
                (self.targets_are_clean, self.troubled_since) = (false, None);
                Run(Task::Copy)
            }
            (Run(Task::Copy), _) => Run(Task::CatchUp { stalled: false }),
            (Run(Task::CatchUp { .. }), Yield::Batch(batch)) => {
                let sources = course(record).map(|(course, _)| course.ends(&batch.slots).sources);
                let slots = self.batch.insert(batch).slots.clone();
                Commit(Change::Hold { slots, sources: sources.unwrap_or_default() })
            }
            (Commit(Change::Hold { .. }), _) if let Some(batch) = self.batch.take() => {
                Run(Task::Finish(batch))
            }
            (Run(Task::Finish(_)), Yield::Ready { slots, keys }) => {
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
        let (Some(stage @ (Stage::Moving | Stage::Closing(_))), Some((course, flipped))) =
            (stage(record), course(record))
        else {
            return Step::Run(Task::Check);
        };
        if *stage == Stage::Moving {
            let open = course.ends(&course.remaining(flipped));
            self.relied_on = Tenures::of(topology, &open.sources | &open.targets);
            return Step::Run(Task::Fence);
        }
        let doubted = record.migration.as_ref().map(Migration::doubted).unwrap_or_default();
        let receivers = &course.ends(flipped).targets - &doubted;
        self.relied_on = Tenures::of(topology, receivers.clone());
        Step::Run(Task::Confirm(receivers))
    }

    /// The sweep relies on the receivers that were just confirmed, too.
    fn sweep(&mut self, record: &Record) -> Step {
        let topology = &record.topology;
        let (Some(Stage::Closing(ending)), Some((course, flipped))) = (stage(record), course(record)) else {
            return self.resume(record);
        };
        let shards = &course.ends(flipped).sources | &course.ends(&course.remaining(flipped)).targets;
        let mut expendable = BTreeSet::new();
        if self.lenient {
            // A shard that will own nothing may never return, and must not block what comes next.
            let mut closed = topology.clone();
            change::close(&mut closed, ending);
            if closed.transition.is_none() {
                expendable = &shards - &owners(&closed.layout);
            }
        }
        self.relied_on.add(Tenures::of(topology, &shards - &expendable));
        Step::Run(Task::Sweep { shards, expendable })
    }

    fn recover(&mut self, fault: Fault, record: &Record, now: Instant) -> Step {
        let was_copying = matches!(
            self.step,
            Step::Run(Task::Copy | Task::CatchUp { .. } | Task::Finish(_))
                | Step::Commit(Change::Hold { .. } | Change::Flip { .. })
        );
        self.restarts += u32::from(was_copying);
        self.troubled_since.get_or_insert(now);
        self.relied_on = Tenures::default();
        if matches!(self.step, Step::Commit(Change::Release | Change::Report { .. } | Change::Abandon(_))) {
            return self.rest();
        }
        let reason = match fault {
            Fault::Final(reason) => Some(reason),
            Fault::Passing(reason) if self.is_out_of_patience(now) => {
                Some(format!("gave up after {} s: {reason}", self.patience.as_secs()))
            }
            Fault::Passing(reason) if self.restarts > MAX_RESTARTS => {
                Some(format!("gave up after starting over {MAX_RESTARTS} times: {reason}"))
            }
            Fault::Passing(_) => None,
        };
        match (reason, stage(record)) {
            (Some(reason), Some(Stage::Checking { .. } | Stage::Moving)) => {
                self.abandon(Ending::Failed(reason))
            }
            (reason, _) => {
                self.must_rest = true;
                // The operation is reported only if the sweep fails with leniency too.
                let hopeless = reason.is_some() && std::mem::replace(&mut self.lenient, true);
                let unconfirmed = reason.filter(|_| matches!(self.step, Step::Run(Task::Confirm(_))));
                Step::Commit(if hopeless { Change::Report { unconfirmed } } else { Change::Release })
            }
        }
    }

    fn abandon(&mut self, ending: Ending) -> Step {
        (self.relied_on, self.restarts) = (Tenures::default(), 0);
        Step::Commit(Change::Abandon(ending))
    }

    fn rest(&mut self) -> Step {
        self.must_rest = false;
        Step::Run(Task::Rest)
    }

    fn is_out_of_patience(&self, now: Instant) -> bool {
        self.troubled_since.is_some_and(|since| now.duration_since(since) >= self.patience)
    }
}

fn stage(record: &Record) -> Option<&Stage> {
    record.migration.as_ref().map(|migration| &migration.stage)
}

/// The transition's course, and the slots that have flipped.
fn course(record: &Record) -> Option<(Course, &SlotSet)> {
    let Transition { next, flipped } = record.topology.transition.as_ref()?;
    Some((Course::new(&record.topology, next), flipped))
}

/// Whether a cancel was asked for and can still make a difference.
fn is_cancelled(record: &Record) -> bool {
    record.migration.as_ref().is_some_and(|migration| {
        !matches!(migration.stage, Stage::Closing(_))
            && record.operation(migration.operation).is_none_or(|operation| operation.cancelling)
    })
}
