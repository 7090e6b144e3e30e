//! Does the I/O for the machine's steps, on the proxy that leads.
//!
//! It commits, and waits for the proxies, on control's thread. The work on keys goes to [`bulk`].

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;

use super::attempt::Attempt;
use super::machine::change::Change;
use super::machine::steps::{Batch, Machine, Output, Step, Task, is_cancelled};
use super::situation::Situation;
use crate::control::bulk;
use crate::control::copy::fault::Fault;
use crate::control::copy::hold::{longest_hold, overran_hold};
use crate::control::copy::masters::Masters;
use crate::control::error::ControlError;
use crate::control::fleet::{CrossShardPause, Settler};
use crate::control::health::Health;
use crate::control::nodes::NodeDialer;
use crate::control::state::{Operations, Records, State};
use crate::hub::{Hub, View};
use crate::store::{OperationId, OperationState, Progress, Record};
use crate::topology::ShardId;

const BACKOFF: Duration = Duration::from_millis(200);
/// The time that requests across shards get to themselves after they have kept a flip waiting in vain.
const PAUSE_RETRY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Migrator {
    pub hub: Arc<Hub>,
    pub state: Arc<State>,
    pub records: Records,
    pub operations: Operations,
    pub health: Health,
    pub dialer: NodeDialer,
    pub settler: Arc<Settler>,
}

impl Migrator {
    /// Runs each migration in the record to its end. It may be dropped at any point.
    pub async fn lead(self) {
        let mut records = self.records.subscribe();
        loop {
            let operation =
                records.borrow_and_update().migration.as_ref().map(|migration| migration.operation);
            match operation {
                Some(operation) => Driver::new(self.clone(), operation).run().await,
                None if records.changed().await.is_err() => return,
                None => {}
            }
        }
    }
}

struct Driver {
    migrator: Migrator,
    operation: OperationId,
    /// Lives from the copy until the last flip, or the first fault.
    attempt: Option<Attempt>,
    /// Lives from just before a hold until every proxy knows how it ended.
    paused: Option<CrossShardPause>,
    last_fault: Option<Fault>,
    /// Whether a [`Fault::Suspect`] has been retried since the last flip.
    has_retried: bool,
}

impl Driver {
    fn new(migrator: Migrator, operation: OperationId) -> Driver {
        Driver { migrator, operation, attempt: None, paused: None, last_fault: None, has_retried: false }
    }

    async fn run(mut self) {
        let mut machine = Machine::new(self.timeout());
        while self.is_current(&self.migrator.records.latest()) {
            let result = match machine.step() {
                Step::Commit(change) => self.commit(change).await,
                Step::Run(Task::Backoff) => self.perform(&Task::Backoff).await,
                Step::Run(task) => {
                    let records = self.migrator.records.clone();
                    tokio::select! {
                        biased;
                        fault = interruption(&records, &machine) => Err(fault),
                        result = self.perform(task) => result,
                    }
                }
            };
            let result = result.map_err(|fault| match fault {
                Fault::Suspect(reason) if !std::mem::replace(&mut self.has_retried, true) => {
                    Fault::Transient(reason)
                }
                fault => fault,
            });
            if !matches!(machine.step(), Step::Commit(_) | Step::Run(Task::Backoff)) {
                self.report_obstacle(result.as_ref().err());
            }
            if let Err(fault) = &result {
                self.attempt = None;
                self.note(fault);
            }
            machine.advance(result, &self.migrator.records.latest(), Instant::now());
        }
        self.announce_end();
    }

    /// Time enough for a failover, and for one that goes badly.
    fn timeout(&self) -> Duration {
        let failover = &self.migrator.hub.settings().config.failover;
        failover.down_after + 2 * failover.hold
    }

    fn is_current(&self, record: &Record) -> bool {
        record.migration.as_ref().is_some_and(|migration| migration.operation == self.operation)
    }

    async fn commit(&mut self, change: &Change) -> Result<Output, Fault> {
        let apply = |record: &mut Record| {
            if let (Change::Flip { .. } | Change::Close { .. }, Some(paused)) = (change, &self.paused) {
                paused.check()?;
            }
            change.apply(record).map_err(|fault| ControlError::Unavailable(fault.to_string()))
        };
        self.migrator.state.commit(apply).await?;
        if let Change::Flip { slots, .. } = change
            && let Some(mut attempt) = self.attempt.take()
        {
            self.has_retried &= slots.is_empty();
            let slots = slots.clone();
            // The flip stands even if this fails. The slots that are left then start over.
            self.attempt =
                bulk::run(async move { attempt.flipped(&slots).await.map(|()| attempt) }).await.ok();
        }
        if !matches!(change, Change::Hold { .. })
            && let Some(paused) = self.paused.take()
        {
            self.migrator.settler.resume_cross_shard(paused).await;
        }
        Ok(Output::Nothing)
    }

    async fn perform(&mut self, task: &Task) -> Result<Output, Fault> {
        match task.clone() {
            Task::Backoff => tokio::time::sleep(BACKOFF).await,
            Task::Check => bulk::run(self.begin("checking")?.check()).await?,
            Task::Fence => {
                let situation = self.begin("preparing")?;
                // After this, a former leader cannot open new links either.
                self.migrator.settler.settle().await?;
                situation.kill_writers().await?;
            }
            Task::Purge => bulk::run(self.begin("preparing")?.purge()).await?,
            Task::Copy => self.attempt = Some(bulk::run(self.begin("copying")?.copy()).await?),
            Task::CatchUp { stalled } => loop {
                // A proxy that is silent is fenced now, and not while requests wait.
                self.migrator.settler.settle().await?;
                let mut attempt = self.take_attempt()?;
                let sources = attempt.sources();
                let work = async move { attempt.catch_up(stalled).await.map(|batch| (attempt, batch)) };
                let (attempt, batch) = bulk::run(work).await?;
                self.attempt = Some(attempt);
                self.paused = self.migrator.settler.pause_cross_shard(sources).await;
                if self.paused.is_some() {
                    return Ok(Output::Batch(batch));
                }
                self.migrator.operations.report_phase(self.operation, "waiting for locks");
                tokio::time::sleep(PAUSE_RETRY).await;
            },
            Task::Finish(batch) => return self.finish(batch).await,
            Task::Confirm(receivers) => {
                // A link is refused unless the recorded process answers, as a master.
                let masters = Masters::new(
                    &self.migrator.hub,
                    &self.migrator.dialer,
                    self.migrator.records.latest().topology.clone(),
                );
                try_join_all(receivers.iter().map(|&id| masters.link(id))).await?;
            }
            Task::Sweep { shards, expendable } => {
                let key_logs = self.attempt.take().map(Attempt::into_key_logs).unwrap_or_default();
                let situation = self.begin("cleaning up")?;
                // No proxy may still read from an old owner when its copies go.
                self.migrator.settler.settle().await?;
                let (leaving, swept) = (situation.leaving(), &shards - &expendable);
                bulk::run(async move { situation.sweep(&shards, &expendable, key_logs).await }).await?;
                if !leaving.is_empty() {
                    self.vacate(&leaving, &leaving & &swept).await?;
                }
            }
        }
        Ok(Output::Nothing)
    }

    /// Pauses the requests across shards until the shards that leave are dropped, and deletes the journals of
    /// `to_clean`. Such a request may use a shard that owns no key, and would stop halfway if that left.
    async fn vacate(
        &mut self,
        leaving: &BTreeSet<ShardId>,
        to_clean: BTreeSet<ShardId>,
    ) -> Result<(), Fault> {
        // The scan can be long, so it comes before the pause.
        let keys = bulk::run(self.begin("cleaning up")?.find_internal_keys(to_clean)).await?;
        let mut last_served = Instant::now();
        let paused = loop {
            if let Some(paused) = self.migrator.settler.pause_cross_shard([]).await {
                break paused;
            } else if leaving.iter().all(|&id| self.takes_writes(id)) {
                last_served = Instant::now();
            } else if last_served.elapsed() > self.timeout() {
                // A request that waits for a leaving shard which takes no writes ends only once that is dropped.
                return Ok(());
            }
            self.begin("waiting for locks")?;
            tokio::time::sleep(PAUSE_RETRY).await;
        };
        self.paused.insert(paused).check()?;
        let (situation, limit) = (self.begin("cleaning up")?, longest_hold(&self.migrator.hub));
        let cleaning = tokio::time::timeout(limit, bulk::run(situation.remove_internal_keys(keys)));
        cleaning.await.map_err(|_| overran_hold("deleting the journal of a shard that leaves"))?
    }

    fn takes_writes(&self, id: ShardId) -> bool {
        let Migrator { hub, health, .. } = &self.migrator;
        let has_replicas = |view: Arc<View>| {
            view.position(id)
                .is_some_and(|at| view.shards[at].has_replicas_for(&hub.settings().config.failover))
        };
        health.master_takes_writes(id) && hub.view().is_some_and(has_replicas)
    }

    /// The work under a hold.
    async fn finish(&mut self, batch: Batch) -> Result<Output, Fault> {
        self.migrator.operations.report_phase(self.operation, "flipping");
        let limit = tokio::time::Instant::now() + longest_hold(&self.migrator.hub);
        let settling = tokio::time::timeout_at(limit, self.migrator.settler.settle());
        settling.await.map_err(|_| overran_hold("draining the sources"))??;
        let mut attempt = self.take_attempt()?;
        let work = async move { attempt.finish(&batch, limit).await.map(|ready| (attempt, ready)) };
        let (attempt, ready) = bulk::run(work).await?;
        self.attempt = Some(attempt);
        Ok(ready)
    }

    /// Ends the present attempt, if any, and reads from the record what the next task needs.
    fn begin(&mut self, phase: &str) -> Result<Situation, Fault> {
        self.attempt = None;
        self.migrator.operations.report(self.operation, |progress| {
            phase.clone_into(&mut progress.phase);
            progress.seconds_left = None;
        });
        let Migrator { hub, dialer, records, operations, health, .. } = &self.migrator;
        Situation::of(hub, dialer, records, operations, health)
            .ok_or_else(|| Fault::Fatal("the topology was replaced".to_owned()))
    }

    fn take_attempt(&mut self) -> Result<Attempt, Fault> {
        self.attempt.take().ok_or_else(|| Fault::Transient("the copy was interrupted".to_owned()))
    }

    /// Shows with the operation why its last task failed, until one succeeds.
    fn report_obstacle(&self, fault: Option<&Fault>) {
        let record = self.migrator.records.latest();
        // A cancel ends the task under way with a fault, and is no obstacle.
        let fault = fault.filter(|_| !is_cancelled(&record));
        let report = |progress: &mut Progress| progress.waiting_for = fault.map(Fault::to_string);
        self.migrator.operations.report(self.operation, report);
    }

    /// Reports a fault once, however often it is met.
    fn note(&mut self, fault: &Fault) {
        let is_cancelling =
            self.migrator.operations.get(self.operation).is_ok_and(|operation| operation.cancelling);
        if self.last_fault.replace(fault.clone()).as_ref() != Some(fault) && !is_cancelling {
            let message = format!("operation {} is interrupted: {fault}", self.operation);
            self.migrator.hub.events.warn("move", None, message);
        }
    }

    fn announce_end(&self) {
        let Ok(operation) = self.migrator.operations.get(self.operation) else { return };
        let (events, name) =
            (&self.migrator.hub.events, format!("operation {} ({})", operation.id, operation.summary));
        let keys = operation.progress.keys_done;
        match (operation.state, operation.error) {
            (_, Some(error)) => events.warn("move", None, format!("{name} failed: {error}")),
            (OperationState::Cancelled, _) => {
                events.info("move", None, format!("{name} was cancelled; {keys} keys had moved"))
            }
            _ => events.info("move", None, format!("{name} is done; {keys} keys have moved")),
        }
        if self.migrator.records.latest().topology.transition.is_some() {
            events.warn("move", None, "the change of placement is half done; `keyway rebalance` finishes it");
        }
    }
}

async fn interruption(records: &Records, machine: &Machine) -> Fault {
    let mut records = records.subscribe();
    loop {
        if let Some(fault) = machine.interruption(&records.borrow_and_update()) {
            return fault;
        }
        // The sender lives as long as the driver, so this cannot fail.
        let _ = records.changed().await;
    }
}
