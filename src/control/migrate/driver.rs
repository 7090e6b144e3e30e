//! Does the I/O for the machine's steps, on the proxy that leads.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};

use super::check::{newcomer, targets};
use super::copy::Attempt;
use super::copy::ledger::Ledger;
use super::copy::meter::Meter;
use super::course::{Course, Ends, Leg};
use super::fault::Fault;
use super::machine::change::Change;
use super::machine::steps::{Machine, Step, Task, Yield};
use super::node::functions;
use super::node::link::Masters;
use super::sweep;
use crate::control::api::ApiError;
use crate::control::context::Context;
use crate::store::migration::{Migration, Stage};
use crate::store::{OperationId, OperationState, Record};
use crate::topology::{ShardId, SlotSet};

const REST: Duration = Duration::from_millis(200);

/// Sees each migration in the record through. It may be dropped at any point.
pub async fn lead(context: Arc<Context>) {
    let mut records = context.records();
    loop {
        let operation = records.borrow_and_update().migration.as_ref().map(|migration| migration.operation);
        match operation {
            Some(operation) => Driver::new(&context, operation).run().await,
            None if records.changed().await.is_err() => return,
            None => {}
        }
    }
}

struct Driver {
    context: Arc<Context>,
    operation: OperationId,
    /// Lives from the copy until the last flip, or the first fault.
    attempt: Option<Attempt>,
    last_fault: Option<Fault>,
}

/// What a task works from.
struct Situation {
    masters: Masters,
    course: Course,
    flipped: SlotSet,
    /// The slots that have yet to flip, and their shards.
    open: SlotSet,
    ends: Ends,
    migration: Migration,
}

impl Driver {
    fn new(context: &Arc<Context>, operation: OperationId) -> Driver {
        Driver { context: context.clone(), operation, attempt: None, last_fault: None }
    }

    async fn run(mut self) {
        let failover = &self.context.hub.settings().config.failover;
        // Time enough for a failover, and for one that goes badly.
        let mut machine = Machine::new(failover.down_after + 2 * failover.hold);
        while self.is_current(&self.context.record()) {
            let result = match machine.step() {
                Step::Commit(change) => self.commit(change).await,
                Step::Run(Task::Rest) => self.perform(&Task::Rest).await,
                Step::Run(task) => {
                    let context = self.context.clone();
                    tokio::select! {
                        biased;
                        fault = interruption(&context, &machine) => Err(fault),
                        result = self.perform(task) => result,
                    }
                }
            };
            if let Err(fault) = &result {
                self.attempt = None;
                self.note(fault);
            }
            machine.advance(result, &self.context.record(), Instant::now());
        }
        self.announce_end();
    }

    fn is_current(&self, record: &Record) -> bool {
        record.migration.as_ref().is_some_and(|migration| migration.operation == self.operation)
    }

    async fn commit(&mut self, change: &Change) -> Result<Yield, Fault> {
        let apply = |record: &mut Record| {
            change.apply(record).map_err(|fault| ApiError::Unavailable(fault.to_string()))
        };
        self.context.commit(apply).await?;
        if let (Change::Flip { slots, .. }, Some(attempt)) = (change, &mut self.attempt) {
            attempt.flipped(slots);
        }
        Ok(Yield::Nothing)
    }

    async fn perform(&mut self, task: &Task) -> Result<Yield, Fault> {
        match task {
            Task::Rest => tokio::time::sleep(REST).await,
            Task::Check => self.begin("checking")?.check().await?,
            Task::Fence => self.begin("preparing")?.fence().await?,
            Task::Purge => self.begin("preparing")?.purge().await?,
            Task::Copy => {
                let Situation { masters, course, open, migration, .. } = self.begin("copying")?;
                let meter = Meter::start(&self.context, &migration, &open);
                let attempt = Attempt::start(masters.writing(), course, open, meter).await?;
                self.attempt.insert(attempt).copy(migration.max_keys_per_second).await?;
            }
            Task::CatchUp { stalled } => return self.attempt()?.catch_up(*stalled).await.map(Yield::Batch),
            Task::Finish(batch) => return self.attempt()?.finish(batch).await,
            Task::Confirm(receivers) => {
                // A link is refused unless the recorded process answers, as a master.
                let masters = Masters::new(&self.context, self.context.record().topology.clone());
                try_join_all(receivers.iter().map(|&id| masters.link(id))).await?;
            }
            Task::Sweep { shards, expendable } => {
                let ledgers = self.attempt.take().map(Attempt::into_ledgers).unwrap_or_default();
                self.begin("cleaning up")?.sweep(shards, expendable, ledgers).await?;
            }
        }
        Ok(Yield::Nothing)
    }

    /// Starts a task that owes nothing to an attempt.
    fn begin(&mut self, phase: &str) -> Result<Situation, Fault> {
        self.attempt = None;
        self.context.report(self.operation, |progress| {
            phase.clone_into(&mut progress.phase);
            progress.seconds_left = None;
        });
        Situation::of(&self.context).ok_or_else(|| Fault::Final("the topology was replaced".to_owned()))
    }

    fn attempt(&mut self) -> Result<&mut Attempt, Fault> {
        self.attempt.as_mut().ok_or_else(|| Fault::Passing("the copy was interrupted".to_owned()))
    }

    /// Reports a fault once, however often it is met.
    fn note(&mut self, fault: &Fault) {
        let is_cancelling =
            self.context.operation(self.operation).is_ok_and(|operation| operation.cancelling);
        if self.last_fault.replace(fault.clone()).as_ref() != Some(fault) && !is_cancelling {
            let message = format!("operation {} is interrupted: {fault}", self.operation);
            self.context.hub.events.warn("move", None, message);
        }
    }

    fn announce_end(&self) {
        let Ok(operation) = self.context.operation(self.operation) else { return };
        let (events, name) =
            (&self.context.hub.events, format!("operation {} ({})", operation.id, operation.summary));
        let keys = operation.progress.keys_done;
        match (operation.state, operation.error) {
            (_, Some(error)) => events.warn("move", None, format!("{name} failed: {error}")),
            (OperationState::Cancelled, _) => {
                events.info("move", None, format!("{name} was cancelled; {keys} keys had moved"))
            }
            _ => events.info("move", None, format!("{name} is done; {keys} keys have moved")),
        }
        if self.context.record().topology.transition.is_some() {
            events.warn("move", None, "the change of placement is half done; `keyway rebalance` finishes it");
        }
    }
}

async fn interruption(context: &Context, machine: &Machine) -> Fault {
    let mut records = context.records();
    loop {
        if let Some(fault) = machine.interruption(&records.borrow_and_update()) {
            return fault;
        }
        // The sender lives as long as `context`, so this cannot fail.
        let _ = records.changed().await;
    }
}

impl Situation {
    fn of(context: &Arc<Context>) -> Option<Situation> {
        let record = context.record();
        let migration = record.migration.as_ref()?;
        let (topology, next) = migration.heading(&record.topology)?;
        let course = Course::new(&topology, next);
        let flipped =
            topology.transition.as_ref().map(|transition| transition.flipped.clone()).unwrap_or_default();
        let open = course.remaining(&flipped);
        Some(Situation {
            masters: Masters::new(context, topology),
            ends: course.ends(&open),
            course,
            flipped,
            open,
            migration: migration.clone(),
        })
    }

    async fn check(&self) -> Result<(), Fault> {
        let Situation { masters, course, flipped, ends, .. } = self;
        try_join_all(
            ends.targets.iter().map(|&id| targets::has_no_strays(masters, id, course, flipped, usize::MAX)),
        )
        .await?;
        let joining = match &self.migration.stage {
            Stage::Checking { joining, .. } => joining.as_deref(),
            _ => None,
        };
        if let Some(shard) = joining {
            newcomer::claim(&masters.context, &masters.topology, shard).await?;
        }
        // A shard that joins is asked for functions at once, before it owns any key.
        let joining = joining.map(|shard| shard.id);
        let first = masters.topology.shards.first().map(|shard| shard.id);
        let Some(source) = ends.sources.first().copied().or(joining.and(first)) else { return Ok(()) };
        let mut source = masters.link(source).await?;
        for id in &ends.targets | &joining.into_iter().collect() {
            functions::copy(&mut source, &mut masters.writing().link(id).await?, Some(id) == joining).await?;
        }
        Ok(())
    }

    async fn fence(&self) -> Result<(), Fault> {
        // After this, a leader that was deposed cannot open new links either.
        self.masters.context.settle().await?;
        let shards = &self.ends.sources | &self.ends.targets;
        try_join_all(shards.into_iter().map(|id| sweep::kill_writers(&self.masters, id))).await.map(drop)
    }

    async fn purge(&self) -> Result<(), Fault> {
        // A target can be a source too, whose old copies are for the sweep to judge.
        let everyone = self.masters.topology.shards.iter().map(|shard| shard.id).collect();
        let purge = |&id| self.remove_spare_copies(id, &everyone, None);
        try_join_all(self.ends.targets.iter().map(purge)).await.map(drop)
    }

    /// Deletes from one shard the new copies of keys that have not flipped, and the old copies of
    /// those that have, unless they went to a shard that is `doubted`.
    async fn remove_spare_copies(
        &self,
        id: ShardId,
        doubted: &BTreeSet<ShardId>,
        ledger: Option<Ledger>,
    ) -> Result<(), Fault> {
        let may_be_last = |leg: Leg| leg.from == id && doubted.contains(&leg.to);
        let is_spare = |db: u32, key: &[u8]| {
            self.course.is_spare_copy(id, db, key, &self.flipped)
                && (doubted.is_empty() || !self.course.leg(db, key).is_some_and(may_be_last))
        };
        sweep::remove_spare_copies(&self.masters, id, is_spare, ledger).await
    }

    async fn sweep(
        &self,
        shards: &BTreeSet<ShardId>,
        expendable: &BTreeSet<ShardId>,
        mut ledgers: BTreeMap<ShardId, Ledger>,
    ) -> Result<(), Fault> {
        // No proxy may still read from an old owner when its copies go.
        self.masters.context.settle().await?;
        let sweeps = shards.iter().map(|&id| (id, ledgers.remove(&id))).map(|(id, ledger)| async move {
            let swept = async {
                sweep::kill_writers(&self.masters, id).await?;
                self.remove_spare_copies(id, &self.migration.doubted(), ledger).await
            };
            match swept.await {
                Err(fault) if expendable.contains(&id) => {
                    let message = format!("{fault}; it may keep copies, so empty it before it is used again");
                    self.masters.context.hub.events.warn("move", None, message);
                    Ok(())
                }
                result => result,
            }
        });
        join_all(sweeps).await.into_iter().collect()
    }
}
