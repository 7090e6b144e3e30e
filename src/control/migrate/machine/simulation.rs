//! Drives the machine over modelled nodes and clients, with a crash at every step.
//!
//! The model has what makes each step necessary: proxies that act on old records until they settle,
//! copies that land after their copier has died, replicas that lag, and masters that are replaced.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::{from_value, json};

use super::change::Change;
use super::steps::{Batch, Machine, Output, Step, Task};
use crate::control::copy::fault::Fault;
use crate::control::migrate::diff::LayoutDiff;
use crate::control::migrate::plan::goal::{self, Goal};
use crate::store::migration::{Migration, Stage};
use crate::store::{OperationId, OperationState, Record};
use crate::topology::{
    Algorithm, Epoch, Layout, Placement, Router, Shard, ShardId, Share, SlotSet, Topology,
};

const KEYS: u8 = 40;
const RETRY_TIMEOUT: Duration = Duration::from_secs(20);

type Data = BTreeMap<u8, u64>;

#[derive(Default)]
struct Nodes {
    master: Data,
    replica: Data,
}

/// What a copier has in memory.
#[derive(Default)]
struct Copier {
    dirty: BTreeSet<u8>,
    /// Shards whose former master it is still linked to.
    deceived_by: BTreeSet<ShardId>,
}

struct World {
    rng: Rng,
    now: Instant,
    record: Record,
    diff: LayoutDiff,
    /// The records that some proxy may still act on, each with its router.
    views: Vec<(Record, Rc<Router>)>,
    nodes: BTreeMap<ShardId, Nodes>,
    /// What clients have been told.
    truth: Data,
    copier: Option<Copier>,
    /// Writes of dead copiers, which wait in a node's socket.
    in_flight: Vec<(ShardId, u8, Option<u64>)>,
    down: Option<ShardId>,
}

fn name(key: u8) -> Vec<u8> {
    format!("key:{key}").into_bytes()
}

fn put(data: &mut Data, key: u8, value: Option<u64>) {
    match value {
        Some(value) => data.insert(key, value),
        None => data.remove(&key),
    };
}

fn topology(algorithm: Algorithm) -> Topology {
    let shard = |id: u32| Shard {
        id: ShardId(id),
        name: format!("s{id}"),
        master: format!("node{id}:1").parse().unwrap(),
        master_run_id: None,
        in_cluster: false,
        master_since: Epoch(1),
        replicas: Vec::new(),
    };
    let share =
        |id| Share { shard: ShardId(id), weight: 1, ring_name: format!("s{id}"), slots: SlotSet::default() };
    let placement = Placement { algorithm, ..Placement::default() };
    let mut layout = Layout { placement, pins: Vec::new(), shares: (0..2).map(share).collect() };
    layout.deal_slots();
    Topology {
        id: "test".to_owned(),
        epoch: Epoch(1),
        moved_at: Epoch(1),
        shards: (0..2).map(shard).collect(),
        next_shard_id: ShardId(2),
        layout,
        transition: None,
        cross_shard: Default::default(),
    }
}

fn adding(algorithm: Algorithm) -> (Topology, Goal) {
    let topology = topology(algorithm);
    let goal = goal::add_shard(&topology, &from_value(json!({"name": "s2", "master": "node2:1"})).unwrap());
    (topology, goal.unwrap())
}

fn changing(algorithm: Algorithm, request: serde_json::Value) -> (Topology, Goal) {
    let topology = topology(algorithm);
    let goal = goal::change_placement(&topology, &from_value(request).unwrap());
    (topology, goal.unwrap())
}

impl World {
    fn new((topology, goal): &(Topology, Goal), seed: u64) -> World {
        let mut record = Record::first(topology.clone());
        let operation = record.begin_operation(goal.kind, "");
        let stage = Stage::Checking { next: goal.next.clone(), joining: goal.joining.clone().map(Box::new) };
        record.migration = Some(Migration::new(operation, None, stage));
        let mut world = World {
            rng: Rng::with_seed(seed),
            now: Instant::now(),
            diff: LayoutDiff::new(&goal.enlarge(topology), &goal.next),
            views: vec![(record.clone(), Rc::new(Router::new(topology)))],
            record,
            nodes: (0..3).map(|id| (ShardId(id), Nodes::default())).collect(),
            truth: Data::new(),
            copier: None,
            in_flight: Vec::new(),
            down: None,
        };
        (0..20).for_each(|_| world.traffic());
        world
    }

    fn nodes(&mut self, shard: ShardId) -> &mut Nodes {
        self.nodes.get_mut(&shard).unwrap()
    }

    /// A few clients each check a key and then change it, and perhaps a late copy lands.
    fn traffic(&mut self) {
        for _ in 0..4 {
            let (key, value) = (self.rng.u8(..KEYS), Some(self.rng.u64(..)).filter(|value| value % 3 > 0));
            let (record, router) = &self.views[self.rng.usize(..self.views.len())];
            let route = router.route(0, &name(key));
            let shard = record.topology.shards[route.shard].id;
            if record.holds.flipping.contains(&shard) && record.holds.slots.contains(route.slot) {
                continue;
            }
            assert_eq!(self.nodes[&shard].master.get(&key), self.truth.get(&key), "key {key} on {shard:?}");
            put(&mut self.truth, key, value);
            put(&mut self.nodes(shard).master, key, value);
            put(&mut self.nodes(shard).replica, key, value);
            if let Some(copier) = self.copier.as_mut().filter(|copier| !copier.deceived_by.contains(&shard)) {
                copier.dirty.insert(key);
            }
        }
        if self.rng.u8(..100) == 0
            && let Some((shard, key, value)) = self.in_flight.pop()
        {
            put(&mut self.nodes(shard).master, key, value);
        }
    }

    fn commit(&mut self, edit: impl FnOnce(&mut Record) -> Result<(), Fault>) -> Result<Output, Fault> {
        let mut next = self.record.clone();
        edit(&mut next)?;
        if next != self.record {
            next.succeed(&self.record);
            let router = match self.views.last() {
                Some((last, router))
                    if last.topology.moved_at == next.topology.moved_at
                        && last.topology.transition == next.topology.transition =>
                {
                    router.clone()
                }
                _ => Rc::new(Router::new(&next.topology)),
            };
            self.views.push((next.clone(), router));
            self.record = next;
        }
        Ok(Output::Nothing)
    }

    fn settle(&mut self) {
        self.views.drain(..self.views.len() - 1);
    }

    fn fail_over(&mut self) {
        let position = self.rng.usize(..self.record.topology.shards.len());
        let (shard, run_id) = (self.record.topology.shards[position].id, self.rng.u64(..).to_string());
        self.nodes(shard).master = self.nodes[&shard].replica.clone();
        self.in_flight.retain(|(to, ..)| *to != shard);
        if let Some(copier) = &mut self.copier {
            copier.deceived_by.insert(shard);
        }
        let promote = |record: &mut Record| {
            record.topology.shards[position].master_run_id = Some(run_id);
            Ok(())
        };
        self.commit(promote).unwrap();
    }

    fn cancel(&mut self) {
        self.record.operation_mut(OperationId(1)).unwrap().cancelling = true;
    }

    fn flipped(&self) -> SlotSet {
        self.record.topology.transition.as_ref().map(|it| it.flipped.clone()).unwrap_or_default()
    }

    /// Copies those of `keys` that are in `slots`. If `dies`, the later ones stay in flight.
    fn copy(&mut self, keys: Vec<u8>, slots: &SlotSet, dies: bool) {
        let dies_at = if dies { self.rng.usize(..=keys.len()) } else { usize::MAX };
        for (index, key) in keys.into_iter().enumerate() {
            let Some(moved) = self.diff.key_move(0, &name(key)).filter(|moved| slots.contains(moved.slot))
            else {
                continue;
            };
            let copier = self.copier.as_mut().unwrap();
            copier.dirty.remove(&key);
            let value = self.nodes[&moved.from].master.get(&key).copied();
            if index >= dies_at {
                self.in_flight.push((moved.to, key, value));
            } else if !copier.deceived_by.contains(&moved.to) {
                put(&mut self.nodes(moved.to).master, key, value);
            }
            self.traffic();
        }
    }

    fn remove_spare_copies(&mut self, shard: ShardId, dies: bool) {
        let flipped = self.flipped();
        for key in self.nodes[&shard].master.clone().into_keys() {
            if !self.diff.is_spare_copy(shard, 0, &name(key), &flipped) {
                continue;
            } else if dies && self.rng.bool() {
                self.in_flight.push((shard, key, None));
            } else {
                self.nodes(shard).master.remove(&key);
            }
            self.traffic();
        }
        if !dies {
            self.replicate(shard);
        }
    }

    fn replicate(&mut self, shard: ShardId) {
        self.nodes(shard).replica = self.nodes[&shard].master.clone();
    }

    fn run(&mut self, task: &Task, dies: bool) -> Result<Output, Fault> {
        let open = self.diff.remaining(&self.flipped());
        let dirty = self.copier.iter().flat_map(|copier| copier.dirty.clone()).collect();
        let needs = |shard: ShardId| match task {
            Task::Backoff | Task::Check => false,
            Task::Confirm(receivers) => receivers.contains(&shard),
            Task::Sweep { shards, expendable } => shards.contains(&shard) && !expendable.contains(&shard),
            _ => true,
        };
        if self.down.is_some_and(needs) {
            return Err(Fault::Transient("a shard is down".to_owned()));
        }
        match task {
            Task::Backoff => self.now += Duration::from_secs(4),
            Task::Check | Task::Confirm(_) => {}
            Task::Fence => {
                self.settle();
                self.in_flight.clear();
            }
            Task::Purge => {
                self.diff.ends(&open).targets.into_iter().for_each(|id| self.remove_spare_copies(id, dies))
            }
            Task::Copy => {
                self.copier = Some(Copier::default());
                self.copy(self.truth.keys().copied().collect(), &open, dies);
            }
            Task::CatchUp { stalled } => {
                self.copy(dirty, &open, dies);
                let mut slots = open;
                if self.rng.bool() {
                    // Leaves the slots of some keys for a later batch.
                    let legs = (0..KEYS / 2).filter_map(|key| self.diff.key_move(0, &name(key)));
                    let later: SlotSet = legs.map(|moved| moved.slot).collect();
                    if slots.intersection(&later) != slots {
                        slots.remove_all(&later);
                    }
                }
                return Ok(Output::Batch(Batch { slots, until_ready: *stalled }));
            }
            Task::Finish(batch) => {
                self.settle();
                if !batch.until_ready && self.rng.u8(..6) == 0 {
                    return Ok(Output::Ready { slots: SlotSet::default(), keys: 0 });
                }
                self.copy(dirty, &batch.slots, dies);
                self.diff.ends(&batch.slots).targets.into_iter().for_each(|id| self.replicate(id));
                return Ok(Output::Ready { slots: batch.slots.clone(), keys: 0 });
            }
            Task::Sweep { shards, expendable } => {
                self.settle();
                self.in_flight.retain(|(to, ..)| !shards.contains(to));
                (shards - expendable).into_iter().for_each(|id| self.remove_spare_copies(id, dies));
            }
        }
        Ok(Output::Nothing)
    }

    /// Runs one step. A crash comes in the middle of a task, and before or after a commit.
    fn step(&mut self, machine: &mut Machine, crashes: bool) {
        self.traffic();
        // A task may finish before its driver has seen the record that would have interrupted it.
        let interruption = machine.interruption(&self.record).filter(|_| self.rng.bool());
        let result = match (machine.step(), interruption) {
            (Step::Commit(_), _) if crashes && self.rng.bool() => Ok(Output::Nothing),
            (Step::Commit(change), _) => self.commit(|record| change.apply(record)),
            (Step::Run(task), Some(fault)) if *task != Task::Backoff => Err(fault),
            (Step::Run(task), _) => self.run(task, crashes),
        };
        if crashes || result.is_err() {
            self.copier = None;
        }
        if crashes {
            *machine = Machine::new(RETRY_TIMEOUT);
        } else {
            machine.advance(result, &self.record, self.now);
        }
    }

    fn state(&self) -> OperationState {
        self.record.operations[0].state
    }

    /// Every key is on its owner and that one's replica, and nowhere else.
    fn assert_settled(&mut self) {
        self.settle();
        self.record.topology.check().unwrap();
        assert_eq!(self.record.holds, Default::default());
        for (shard, key, value) in std::mem::take(&mut self.in_flight) {
            put(&mut self.nodes(shard).master, key, value);
        }
        let (topology, router) = (&self.record.topology, &self.views[0].1);
        for (&shard, nodes) in self.nodes.iter().filter(|(shard, _)| Some(**shard) != self.down) {
            let mut owned = self.truth.clone();
            owned.retain(|&key, _| topology.shards[router.shard(0, &name(key))].id == shard);
            assert_eq!((&nodes.master, &nodes.replica), (&owned, &owned), "{shard:?}");
        }
    }
}

/// For each step in turn, runs schedules that crash there and have other trouble at random.
fn crash_everywhere(scenario: (Topology, Goal)) {
    const STEPS: u64 = 16;
    let mut endings = BTreeSet::new();
    for seed in 0..STEPS * 4 {
        let (mut world, mut machine) = (World::new(&scenario, seed), Machine::new(RETRY_TIMEOUT));
        let cancel_at = (seed >= STEPS * 3).then(|| world.rng.u64(..STEPS));
        for step in 0.. {
            assert!(step < 500, "seed {seed} makes no progress");
            if Some(step) == cancel_at {
                world.cancel();
            }
            if seed >= STEPS && step < 40 && world.rng.u8(..12) == 0 {
                world.fail_over();
            }
            let crashes = step == seed % STEPS || (seed >= STEPS * 2 && step < 40 && world.rng.u8(..15) == 0);
            world.step(&mut machine, crashes);
            if world.record.migration.is_none() {
                break;
            }
        }
        world.assert_settled();
        match world.state() {
            OperationState::Done => assert_eq!(world.record.topology.layout, scenario.1.next),
            state => {
                assert!(state == OperationState::Cancelled && cancel_at.is_some(), "seed {seed}: {state:?}")
            }
        }
        endings.insert(world.state() == OperationState::Done);
    }
    assert_eq!(endings.len(), 2, "some schedules complete and some are cancelled");
}

#[test]
fn a_shard_joins_through_any_crash() {
    crash_everywhere(adding(Algorithm::Slots));
}

#[test]
fn a_shard_leaves_through_any_crash() {
    let topology = topology(Algorithm::Slots);
    let goal = goal::remove_shard(&topology, "s0").unwrap();
    crash_everywhere((topology, goal));
}

#[test]
fn a_modulo_ring_grows_through_any_crash() {
    crash_everywhere(adding(Algorithm::Modulo));
}

#[test]
fn a_ring_becomes_slots_through_any_crash() {
    crash_everywhere(changing(Algorithm::Modulo, json!({"algorithm": "slots"})));
}

#[test]
fn pins_change_through_any_crash() {
    crash_everywhere(changing(Algorithm::Slots, json!({"pins": [{"name": "p", "keys": ["key:[12]*"]}]})));
}

/// Runs until the first hold, in which `shard` goes down, and then until the operation ends.
fn lose_in_the_hold(scenario: (Topology, Goal), shard: ShardId) -> (World, Machine) {
    let (mut world, mut machine) = (World::new(&scenario, 1), Machine::new(RETRY_TIMEOUT));
    while world.state() == OperationState::Running {
        if matches!(machine.step(), Step::Commit(Change::Hold { .. })) {
            world.down = Some(shard);
        }
        let was_held = !world.record.holds.flipping.is_empty();
        let was_committing = matches!(machine.step(), Step::Commit(_));
        world.step(&mut machine, false);
        assert!(!(was_held && was_committing) || world.record.holds.flipping.is_empty(), "a hold is stuck");
    }
    assert_eq!(world.state(), OperationState::Failed);
    (world, machine)
}

#[test]
fn a_new_shard_that_stays_down_is_dropped() {
    let (mut world, _) = lose_in_the_hold(adding(Algorithm::Slots), ShardId(2));
    assert_eq!((world.record.topology.shards.len(), &world.record.migration), (2, &None));
    world.assert_settled();
}

#[test]
fn copies_on_a_shard_that_is_down_are_removed_when_it_returns() {
    let scenario = changing(Algorithm::Modulo, json!({"algorithm": "slots"}));
    let (mut world, mut machine) = lose_in_the_hold(scenario, ShardId(1));
    assert!(world.record.migration.is_some());
    world.down = None;
    while world.record.migration.is_some() {
        world.step(&mut machine, false);
    }
    world.assert_settled();
}

#[test]
fn the_sources_keep_their_copies_while_a_shard_that_got_the_keys_is_down() {
    let (mut world, mut machine) = (World::new(&adding(Algorithm::Slots), 1), Machine::new(RETRY_TIMEOUT));
    while world.state() == OperationState::Running {
        assert!(!matches!(machine.step(), Step::Run(Task::Sweep { .. })));
        if world.diff.remaining(&world.flipped()).is_empty() {
            world.down = Some(ShardId(2));
        }
        world.step(&mut machine, false);
    }
    assert_eq!(world.state(), OperationState::Failed);
    world.down = None;
    while world.record.migration.is_some() {
        world.step(&mut machine, false);
    }
    world.assert_settled();
}
