//! Migration's part of the admin API: each request is planned, checked, then stored for the leader.

use std::num::NonZeroU64;
use std::sync::Arc;

use super::check::{cluster, keys, newcomer, targets};
use super::diff::{LayoutDiff, owners};
use super::plan::goal::{self, Goal};
use super::plan::{balance, preview};
use super::request::{AddShard, Answer, ChangePlacement, Measure, MoveSlots, Rebalance, RemoveShard};
use super::sample;
use crate::control::advise;
use crate::control::bulk;
use crate::control::copy::link::Masters;
use crate::control::error::ControlError;
use crate::control::fleet::Settler;
use crate::control::health::Health;
use crate::control::nodes::NodeDialer;
use crate::control::state::{Operations, State};
use crate::hash::Slot;
use crate::hub::Hub;
use crate::node::sample::{Detail, SampledKey};
use crate::store::migration::{Migration, Stage};
use crate::store::{OperationId, Progress, Record, Switch};

/// Keys weighed on each shard for a rebalance by memory. The request waits for them.
const WEIGHED: u64 = 1_000_000;

pub struct Planner<'a> {
    pub hub: &'a Arc<Hub>,
    pub state: &'a Arc<State>,
    pub operations: &'a Operations,
    pub dialer: &'a NodeDialer,
}

impl Planner<'_> {
    pub async fn add_shard(
        &self,
        health: &Health,
        settler: &Settler,
        request: AddShard,
    ) -> Result<Answer, ControlError> {
        let record = self.idle()?;
        let mut goal = goal::add_shard(&record.topology, &request)?;
        require_no_half_done_change(&record, &goal)?;
        let mut cost = None;
        if record.topology.shards.len() == 1 && !request.force {
            cost = advise::judge_second_shard(self.hub, self.state, settler).await?;
        }
        if let Some(shard) = &mut goal.joining {
            newcomer::vet(self.hub, health, self.dialer, &record.topology, shard).await?;
        }
        let mut answer = self.submit(&record, goal, request.max_keys_per_second, request.dry_run).await?;
        match &mut answer {
            Answer::Planned(plan) => plan.notes.extend(cost),
            Answer::Started(_) => cost.into_iter().for_each(|cost| self.hub.events.info("move", None, cost)),
        }
        Ok(answer)
    }

    pub async fn remove_shard(&self, name: &str, request: RemoveShard) -> Result<Answer, ControlError> {
        let record = self.idle()?;
        let goal = goal::remove_shard(&record.topology, name)?;
        self.submit(&record, goal, request.max_keys_per_second, request.dry_run).await
    }

    pub async fn move_slots(&self, request: MoveSlots) -> Result<Answer, ControlError> {
        let record = self.idle()?;
        let goal = goal::move_slots(&record.topology, &request)?;
        self.submit(&record, goal, request.max_keys_per_second, request.dry_run).await
    }

    pub async fn rebalance(&self, request: Rebalance) -> Result<Answer, ControlError> {
        let record = self.idle()?;
        let goal = match request.by {
            Measure::Weight => goal::rebalance_by_weight(&record.topology, &request.weights)?,
            Measure::Memory => self.rebalance_by_memory(&record, &request).await?,
        };
        self.submit(&record, goal, request.max_keys_per_second, request.dry_run).await
    }

    pub async fn change_placement(&self, request: ChangePlacement) -> Result<Answer, ControlError> {
        let record = self.idle()?;
        let goal = goal::change_placement(&record.topology, &request)?;
        self.submit(&record, goal, request.max_keys_per_second, request.dry_run).await
    }

    async fn rebalance_by_memory(&self, record: &Record, request: &Rebalance) -> Result<Goal, ControlError> {
        let topology = &record.topology;
        goal::require_slots(&topology.layout, "memory can be evened out")?;
        let mut next = goal::reweighted(topology, &request.weights)?;
        let bytes = bulk::run(bytes_by_slot(Masters::new(self.hub, self.dialer, topology.clone()))).await?;
        balance::by_memory(&mut next.shares, |slot| bytes[slot.index()]);
        Ok(Goal { kind: "rebalance", summary: "rebalance by memory".to_owned(), next, joining: None })
    }

    async fn submit(
        &self,
        planned_on: &Record,
        goal: Goal,
        max_keys_per_second: Option<NonZeroU64>,
        dry_run: bool,
    ) -> Result<Answer, ControlError> {
        require_no_half_done_change(planned_on, &goal)?;
        let masters = Masters::new(self.hub, self.dialer, goal.enlarge(&planned_on.topology));
        cluster::permit(&masters.topology, &goal.next)?;
        let diff = LayoutDiff::new(&masters.topology, &goal.next);
        let flipped = masters.topology.transition.as_ref().map(|it| it.flipped.clone()).unwrap_or_default();
        let slots_total = diff.remaining(&flipped).len() as u64;
        if dry_run {
            let planning = async move {
                targets::preflight(&masters, &diff, &flipped).await?;
                let open = diff.remaining(&flipped);
                let limit = preview::SAMPLE.div_ceil(diff.ends(&open).sources.len().max(1) as u64);
                keys::can_move(&masters, &diff, &open, limit).await?;
                preview::preview(&masters, &goal).await
            };
            return Ok(Answer::Planned(bulk::run(planning).await?));
        }
        let keys_total =
            bulk::run(async move { targets::preflight(&masters, &diff, &flipped).await }).await?;
        let progress =
            Progress { phase: "checking".to_owned(), keys_total, slots_total, ..Progress::default() };
        let id = self
            .state
            .commit(|record| store(record, planned_on, &goal, max_keys_per_second, progress))
            .await?;
        self.hub.events.info("move", None, format!("operation {id} begins: {}", goal.summary));
        self.operations.get(id).map(Answer::Started)
    }

    /// The present record, unless keys are moving.
    fn idle(&self) -> Result<Arc<Record>, ControlError> {
        let record = self.state.record();
        require_idle(&record).map(|()| record)
    }
}

async fn bytes_by_slot(masters: Masters) -> Result<Vec<f64>, ControlError> {
    let (layout, mut bytes) = (&masters.topology.layout, vec![0.0; Slot::COUNT]);
    let weigh = |_, key: SampledKey| {
        bytes[Slot::of(layout.tag(key.db, &key.name)).index()] += key.weight * key.size.unwrap_or(0) as f64;
    };
    sample::take(&masters, owners(layout), WEIGHED, Detail::Size, weigh).await?;
    Ok(bytes)
}

fn store(
    record: &mut Record,
    planned_on: &Record,
    goal: &Goal,
    max_keys_per_second: Option<NonZeroU64>,
    progress: Progress,
) -> Result<OperationId, ControlError> {
    require_idle(record)?;
    if record.topology.moved_at != planned_on.topology.moved_at {
        return Err(ControlError::Conflict(
            "the shards changed while this was planned; try again".to_owned(),
        ));
    }
    let operation = record.begin_operation(goal.kind, goal.summary.clone());
    if let Some(operation) = record.operation_mut(operation) {
        operation.progress = progress;
    }
    let stage = Stage::Checking { next: goal.next.clone(), joining: goal.joining.clone().map(Box::new) };
    record.migration = Some(Migration::new(operation, max_keys_per_second, stage));
    Ok(operation)
}

pub(super) fn require_idle(record: &Record) -> Result<(), ControlError> {
    if let Some(Switch { operation, to, .. }) = record.switch {
        return Err(ControlError::Conflict(format!(
            "operation {operation} is switching cross_shard to {to}; wait for it, or cancel it"
        )));
    }
    let Some(migration) = &record.migration else { return Ok(()) };
    let id = migration.operation;
    Err(ControlError::Conflict(match record.operation(id).filter(|operation| operation.is_running()) {
        Some(operation) => {
            format!("operation {id} ({}) is moving keys; wait for it, or cancel it", operation.summary)
        }
        None => migration.why_it_lingers(),
    }))
}

fn require_no_half_done_change(record: &Record, goal: &Goal) -> Result<(), ControlError> {
    match &record.topology.transition {
        Some(transition) if transition.next != goal.next => Err(ControlError::Conflict(
            "an earlier change of placement is half done; finish it first with `keyway rebalance`".to_owned(),
        )),
        _ => Ok(()),
    }
}
