//! Runs one [`Machine`] for each shard, and does its I/O.

use std::collections::HashMap;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{OptionFuture, join_all};
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::machine::{Machine, Phase};
use super::orders;
use super::sentinels::{self, Answers};
use super::step::{Situation, Step, unix_time};
use super::update::Update;
use crate::control::fleet::Settler;
use crate::control::health::{Health, schedule};
use crate::control::nodes::NodeDialer;
use crate::control::state::{Records, Roster, State};
use crate::hub::Hub;
use crate::store::failover::SyncState;
use crate::store::{Hold, Outcome, Record};
use crate::topology::{Replica, ShardId};

/// Offsets and the time change without notice. They are looked at this often for a lone node,
const LONE_MASTER_INTERVAL: Duration = Duration::from_millis(400);
/// this often while every replica is in sync,
const IN_SYNC_INTERVAL: Duration = Duration::from_millis(200);
/// this often while one is not or the master is sought,
const TROUBLE_INTERVAL: Duration = Duration::from_millis(25);
/// and this often while requests are held for a planned change.
const URGENT_INTERVAL: Duration = Duration::from_millis(1);
const RETRY: Duration = Duration::from_millis(100);

/// Keeps one driver running for each shard of the topology.
#[derive(Clone)]
pub struct Supervisor {
    pub hub: Arc<Hub>,
    pub state: Arc<State>,
    pub roster: Roster,
    pub health: Health,
    pub dialer: NodeDialer,
    pub settler: Arc<Settler>,
}

impl Supervisor {
    /// Runs while this proxy leads, and is dropped when it stops leading.
    pub async fn lead(self, records: &Records) {
        let answers = watch::Sender::default();
        tokio::join!(sentinels::run(&self.hub, records, &answers), self.run_drivers(&answers));
    }

    async fn run_drivers(&self, answers: &watch::Sender<Answers>) {
        let mut records = self.state.records();
        let mut drivers = HashMap::new();
        loop {
            let record = records.borrow_and_update().clone();
            drivers.retain(|&id, _| record.topology.shard(id).is_some());
            for shard in &record.topology.shards {
                drivers.entry(shard.id).or_insert_with(|| {
                    let Supervisor { hub, state, roster, health, dialer, settler } = self.clone();
                    let driver = Driver {
                        hub,
                        state,
                        roster,
                        health,
                        dialer,
                        settler,
                        shard: shard.id,
                        answers: answers.subscribe(),
                    };
                    AbortOnDropHandle::new(tokio::spawn(driver.run()))
                });
            }
            if record.failover.shards.keys().any(|id| !drivers.contains_key(id)) {
                // If this fails, the next record brings another try.
                let _ = self.state.commit(forget_removed_shards).await;
            }
            let _ = records.changed().await;
        }
    }
}

fn forget_removed_shards<E>(record: &mut Record) -> Result<(), E> {
    let Record { failover, topology, .. } = record;
    let removed: Vec<_> = failover.shards.extract_if(.., |&id, _| topology.shard(id).is_none()).collect();
    let failovers = removed.iter().map(|(_, replication)| replication.failovers).sum::<u64>();
    failover.failovers_of_removed =
        NonZeroU64::new(failover.failovers_of_removed.map_or(0, NonZeroU64::get) + failovers);
    for (_, replication) in removed {
        let requested = replication.change.and_then(|change| change.request).map(|request| request.operation);
        for operation in replication.joining.into_values().chain(requested) {
            record.finish_operation(operation, Outcome::Failed("the shard was removed".to_owned()));
        }
    }
    Ok(())
}

struct Driver {
    hub: Arc<Hub>,
    state: Arc<State>,
    roster: Roster,
    health: Health,
    dialer: NodeDialer,
    settler: Arc<Settler>,
    shard: ShardId,
    answers: watch::Receiver<Answers>,
}

impl Driver {
    async fn run(self) {
        let Driver { hub, health, dialer, .. } = &self;
        let mut machine = Machine::default();
        let (mut records, mut nodes) = (self.state.records(), self.health.changes());
        let (mut fleet, mut answers) = (self.roster.changes(), self.answers.clone());
        // It goes on while the machine looks again, since the master may die before it is drained.
        let mut settling: Option<(Option<Phase>, AbortOnDropHandle<()>)> = None;
        while let Some(step) = self.decide(&mut machine) {
            settling.take_if(|(phase, _)| phase.as_ref() != machine.phase());
            match step {
                Step::Store(update) => self.store(*update).await,
                Step::Send(commands) => {
                    let outcomes =
                        join_all(commands.iter().map(|command| orders::send(hub, health, dialer, command)))
                            .await;
                    for (command, outcome) in commands.iter().zip(outcomes) {
                        machine.handle_outcome(command, outcome.map_err(|e| e.to_string()), Instant::now());
                    }
                }
                Step::Inquire(inquiry) => {
                    let busy = inquiry.ask(dialer).await;
                    machine.handle_answer(inquiry, busy);
                }
                Step::Wait | Step::Settle => {
                    if matches!(step, Step::Settle) && settling.is_none() {
                        let fenced =
                            machine.phase().is_some_and(Phase::dismisses_witnesses).then_some(self.shard);
                        let task = AbortOnDropHandle::new(tokio::spawn(settle(self.settler.clone(), fenced)));
                        settling = Some((machine.phase().cloned(), task));
                    }
                    tokio::select! {
                        Some(_) = OptionFuture::from(settling.as_mut().map(|(_, task)| task)) => {
                            settling = None;
                            machine.handle_settled(Instant::now());
                        }
                        _ = records.changed() => {}
                        _ = nodes.changed() => {}
                        _ = fleet.changed() => {}
                        Ok(()) = answers.changed() => {}
                        () = sleep_until(self.next_look()) => {}
                    }
                }
            }
        }
    }

    fn next_look(&self) -> tokio::time::Instant {
        let record = self.state.record();
        let replication = record.failover.replication(self.shard);
        let replicas = record.topology.shard(self.shard).map_or(&[][..], |shard| &shard.replicas);
        let is_in_sync =
            |replica: &Replica| replication.sync_state(&replica.address) == Some(SyncState::InSync);
        match record.holds.shards.get(&self.shard) {
            Some(Hold::Held) => tokio::time::Instant::now() + URGENT_INTERVAL,
            None if replicas.is_empty() => schedule::next_due(self.shard, LONE_MASTER_INTERVAL),
            None if replicas.iter().all(is_in_sync) => schedule::next_due(self.shard, IN_SYNC_INTERVAL),
            _ => tokio::time::Instant::now() + TROUBLE_INTERVAL,
        }
    }

    /// `None` once the shard is gone.
    fn decide(&self, machine: &mut Machine) -> Option<Step> {
        let (record, settings) = (self.state.record(), self.hub.settings());
        let shard = record.topology.shard(self.shard)?;
        let named = sentinels::newest(&self.answers.borrow(), &shard.name).filter(|_| !shard.in_cluster);
        let (settings, tally) = (&settings.config.failover, self.roster.tally(shard));
        let step = self.health.look(&record, shard, |&snapshot| {
            machine.next(&Situation {
                now: Instant::now(),
                unix_time: unix_time(),
                snapshot,
                settings,
                tally,
                named: named.as_ref(),
            })
        });
        machine.notes.take().into_iter().for_each(|note| note.emit(&self.hub.events, &shard.name));
        Some(step)
    }

    async fn store(&self, update: Update) {
        match self.state.commit(|record| Ok(update.apply(record))).await {
            Ok(true) => update.note.into_iter().for_each(|n| n.emit(&self.hub.events, &update.shard.name)),
            Ok(false) => {}
            Err(error) => {
                tracing::debug!(shard = update.shard.name, "failover cannot store its next step: {error}");
                sleep(RETRY).await;
            }
        }
    }
}

async fn settle(settler: Arc<Settler>, fenced: Option<ShardId>) {
    while let Err(error) = settler.settle_fencing(fenced).await {
        tracing::warn!("{error}");
        sleep(RETRY).await;
    }
}
