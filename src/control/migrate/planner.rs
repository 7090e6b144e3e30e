//! Plans and checks each request that moves keys, then stores it for the leader to run.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use super::check::{cluster, keys, new_shard, targets};
use super::diff::LayoutDiff;
use super::plan::goal::{self, Goal};
use super::plan::load::Load;
use super::plan::{balance, pin_changes, pins, preview, spread};
use super::request::{
    AddPin, AddShard, Answer, ChangePlacement, Measure, MovePin, MoveSlots, Rebalance, RemovePin, RemoveShard,
};
use super::sample;
use crate::control::advise::{self, Objection, Traffic};
use crate::control::bulk;
use crate::control::copy::masters::Masters;
use crate::control::error::ControlError;
use crate::control::fleet::Settler;
use crate::control::health::Health;
use crate::control::nodes::NodeDialer;
use crate::control::state::{Operations, Records, State};
use crate::hash::Slot;
use crate::hub::Hub;
use crate::node::sample::{Detail, SampledKey};
use crate::store::migration::{Migration, Stage};
use crate::store::{Operation, OperationId, Progress, Record, Switch};
use crate::topology::Router;

/// Keys weighed on each shard for a rebalance by memory. The request waits for them.
const WEIGHED: u64 = 1_000_000;
/// How long a rebalance by load watches the masters, in seconds. The request waits for that too.
const WATCH: f64 = 3.0;
const MIN_WATCH: f64 = 0.1;
const MAX_WATCH: f64 = 30.0;

pub struct Planner<'a> {
    pub hub: &'a Arc<Hub>,
    pub state: &'a Arc<State>,
    pub operations: &'a Operations,
    pub dialer: &'a NodeDialer,
    pub records: &'a Records,
    pub settler: &'a Settler,
}

impl Planner<'_> {
    pub async fn add_shard(&self, health: &Health, request: AddShard) -> Result<Answer, ControlError> {
        let record = self.idle()?;
        let mut goal = goal::add_shard(&record.topology, &request)?;
        require_no_half_done_change(&record, &goal)?;
        let objection = match record.topology.shards.len() {
            1 => {
                let (traffic, layout) = (self.traffic(&record).await?, record.topology.layout.clone());
                bulk::run(async move { Ok::<_, ControlError>(traffic.on_a_second_shard(&layout)) }).await?
            }
            _ => None,
        };
        require_force(objection.as_ref(), request.force, "To add the shard")?;
        if let Some(shard) = &mut goal.joining {
            new_shard::check(self.hub, health, self.dialer, &record.topology, shard).await?;
        }
        let answer = self.submit(&record, goal, request.max_keys_per_second, request.dry_run).await?;
        Ok(self.warn(answer, objection, request.force))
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
            Measure::Load => return self.rebalance_by_load(&record, &request).await,
            _ if request.seconds.is_some() => {
                return Err(ControlError::Malformed("only a rebalance by load takes `seconds`".to_owned()));
            }
            Measure::Weight => goal::rebalance_by_weight(&record.topology, &request.weights)?,
            Measure::Memory => self.rebalance_by_memory(&record, &request).await?,
        };
        self.submit(&record, goal, request.max_keys_per_second, request.dry_run).await
    }

    pub async fn change_placement(&self, request: ChangePlacement) -> Result<Answer, ControlError> {
        let record = self.idle()?;
        let goal = goal::change_placement(&record.topology, &request)?;
        self.regroup(record, goal, request.force, request.max_keys_per_second, request.dry_run).await
    }

    pub async fn add_pin(&self, request: AddPin) -> Result<Answer, ControlError> {
        let record = self.idle()?;
        let goal = pins::add(&record.topology, &request)?;
        self.regroup(record, goal, request.force, request.max_keys_per_second, request.dry_run).await
    }

    pub async fn remove_pin(&self, name: &str, request: RemovePin) -> Result<Answer, ControlError> {
        let record = self.idle()?;
        let goal = pins::remove(&record.topology, name)?;
        self.regroup(record, goal, request.force, request.max_keys_per_second, request.dry_run).await
    }

    pub async fn move_pin(&self, name: &str, request: MovePin) -> Result<Answer, ControlError> {
        let record = self.idle()?;
        let goal = pins::move_to(&record.topology, name, &request.to)?;
        self.submit(&record, goal, request.max_keys_per_second, request.dry_run).await
    }

    /// Submits a goal that may change which keys stay together.
    async fn regroup(
        &self,
        record: Arc<Record>,
        mut goal: Goal,
        force: bool,
        max_keys_per_second: Option<NonZeroU64>,
        dry_run: bool,
    ) -> Result<Answer, ControlError> {
        let (topology, next) = (record.topology.clone(), goal.next.clone());
        if (&topology.layout.pins, topology.layout.placement.hash_tag)
            == (&next.pins, next.placement.hash_tag)
        {
            return self.submit(&record, goal, max_keys_per_second, dry_run).await;
        }
        // One shard serves any request, and the check before a second one goes by the same records.
        let traffic = if topology.shards.len() > 1 { Some(self.traffic(&record).await?) } else { None };
        let review = bulk::run(async move {
            let objection = traffic.and_then(|traffic| traffic.under_other_pins(&topology.layout, &next));
            Ok::<_, ControlError>((pin_changes::clause(&pin_changes::compare(&topology, &next)), objection))
        });
        let (losses, objection) = review.await?;
        let comma = if losses.is_empty() { "" } else { "," };
        require_force(objection.as_ref(), force || dry_run, &format!("To make this change{losses}{comma}"))?;
        goal.summary += &losses;
        let answer = self.submit(&record, goal, max_keys_per_second, dry_run).await?;
        Ok(self.warn(answer, objection, force))
    }

    async fn traffic(&self, record: &Record) -> Result<Traffic, ControlError> {
        Ok(Traffic {
            recorded: self.settler.cross_slot_requests().await?,
            split_transactions: self.hub.settings().config.clients.split_transactions.to_vec(),
            cross_shard: record.topology.cross_shard,
        })
    }

    /// Puts `objection` into the plan, or into the events if the operation has begun.
    fn warn(&self, mut answer: Answer, objection: Option<Objection>, force: bool) -> Answer {
        let breaks = matches!(objection, Some(Objection::Breaks(_)));
        let Some(Objection::Breaks(text) | Objection::Warns(text)) = objection else { return answer };
        match &mut answer {
            Answer::Planned(plan) => {
                plan.needs_force = breaks && !force;
                plan.warnings.push(text);
            }
            Answer::Started(operation) => {
                self.hub.events.warn("move", None, format!("operation {}: {text}", operation.id))
            }
        }
        answer
    }

    async fn rebalance_by_load(&self, record: &Record, request: &Rebalance) -> Result<Answer, ControlError> {
        let (topology, seconds) = (&record.topology, request.seconds.unwrap_or(WATCH));
        if !(MIN_WATCH..=MAX_WATCH).contains(&seconds) {
            return Err(ControlError::Malformed(format!(
                "`seconds`: it must be from {MIN_WATCH} to {MAX_WATCH}"
            )));
        }
        goal::require_slots(&topology.layout, "load can be evened out")?;
        let mut next = goal::reweighted(topology, &request.weights)?;
        let (hub, records, dialer) = (self.hub.clone(), self.records.clone(), self.dialer.clone());
        let watch =
            advise::measure_load(hub, records, dialer, topology.clone(), Duration::from_secs_f64(seconds));
        let load = Load::estimate(&topology.layout, &bulk::run(watch).await?);
        match &load {
            Some(load) => load.even_out(&mut next.shares),
            None => spread::all_pins(&mut next),
        }
        let basis = if load.is_some() { "" } else { " (the nodes were idle, so each pin counts the same)" };
        let summary = format!("rebalance by load{basis}");
        let goal = Goal { kind: "rebalance", summary, next: next.clone(), joining: None };
        let mut answer = self.submit(record, goal, request.max_keys_per_second, request.dry_run).await?;
        if let (Answer::Planned(plan), Some(load)) = (&mut answer, load) {
            for ((shard, before), after) in
                plan.shards.iter_mut().zip(&topology.layout.shares).zip(&next.shares)
            {
                [shard.load_before, shard.load] =
                    [before, after].map(|share| Some(preview::rounded(load.of(&share.slots))));
            }
        }
        Ok(answer)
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
        let warnings = cluster::direct_clients(&masters, &diff.ends(&diff.remaining(&flipped)).sources).await;
        if dry_run {
            let planning = async move {
                targets::preflight(&masters, &diff, &flipped).await?;
                let open = diff.remaining(&flipped);
                let limit = preview::SAMPLE.div_ceil(diff.ends(&open).sources.len().max(1) as u64);
                keys::can_move(&masters, &diff, &open, limit).await?;
                preview::preview(&masters, &goal).await
            };
            let mut plan = bulk::run(planning).await?;
            plan.notes.extend(warnings);
            return Ok(Answer::Planned(plan));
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
        warnings.into_iter().for_each(|warning| self.hub.events.warn("move", None, warning));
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
    let router = Router::new(&masters.topology);
    let weigh = |_, key: SampledKey| {
        bytes[Slot::of(router.tag(key.db, &key.name)).index()] += key.weight * key.size.unwrap_or(0) as f64;
    };
    sample::take(&masters, layout.owners(), WEIGHED, Detail::Size, weigh).await?;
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

/// Refuses a change that breaks requests, unless forced. `action` starts the last sentence of the error.
fn require_force(objection: Option<&Objection>, force: bool, action: &str) -> Result<(), ControlError> {
    match objection {
        Some(Objection::Breaks(reason)) if !force => Err(ControlError::Conflict(format!(
            "{reason}. {action} regardless, use --force (\"force\": true)"
        ))),
        _ => Ok(()),
    }
}

pub(super) fn require_idle(record: &Record) -> Result<(), ControlError> {
    if let Some(Switch { operation, to, .. }) = record.switch {
        return Err(ControlError::Conflict(format!(
            "operation {operation} is switching cross_shard to {to}; wait for it, or cancel it"
        )));
    }
    if let Some(Operation { id, summary, .. }) = record.running().find(|operation| operation.uses_files()) {
        let reason =
            format!("operation {id} ({summary}) needs the keys where they are; wait for it, or cancel it");
        return Err(ControlError::Conflict(reason));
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
