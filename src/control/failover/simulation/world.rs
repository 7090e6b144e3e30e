//! A proxy on a virtual clock: its probes, its workers, its store, and the real machine.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::nodes::{HEARTBEAT, Life, Nodes, address, index};
use crate::config::{self, Durability};
use crate::control::failover::machine::Machine;
use crate::control::failover::step::{Command, Order, Situation, Step};
use crate::control::failover::switchover;
use crate::control::health::{self, Contact, GateInputs, Observation, Observations, ShardSnapshot};
use crate::control::state::Tally;
use crate::hub::{Endpoint, Gate};
use crate::store::Record;
use crate::store::failover::Request;
use crate::topology::{Epoch, Layout, Placement, Replica, Shard, ShardId, Topology};

pub const TICK: Duration = Duration::from_millis(50);

pub struct World {
    pub rng: Rng,
    pub nodes: Nodes,
    pub record: Record,
    /// The node that the proxy's own path does not reach.
    pub unreachable: Option<usize>,
    /// The workers keep the view that they have.
    pub workers_lag: bool,
    /// The writes that clients were told are done.
    pub acknowledged: Vec<u32>,
    /// Counts each store and each order twice: just before it and just after.
    pub moments: usize,
    pub crash_at: Option<usize>,
    pub events: Vec<String>,
    settings: config::Failover,
    began: Instant,
    now: Instant,
    writes: u32,
    /// The process that took writes in each epoch.
    writers: BTreeMap<Epoch, String>,
    proxy: Proxy,
}

/// What a crash loses.
#[derive(Default)]
struct Proxy {
    machine: Machine,
    seen: Observations,
    /// Where the workers send writes, which lags the record until they settle.
    route: Option<Route>,
    /// Each with its place in the master's log.
    unacknowledged: Vec<(u32, usize)>,
}

#[derive(Clone)]
struct Route {
    epoch: Epoch,
    node: usize,
    run_id: Option<String>,
    gate: Gate,
    witnesses: Vec<Endpoint>,
    replid: String,
}

impl World {
    /// A shard of one master and its replicas, with these priorities.
    pub fn new(rng: Rng, durability: Durability, priorities: &[u32]) -> World {
        let nodes = Nodes::new(priorities);
        let shard = Shard {
            id: ShardId(0),
            name: "a".to_owned(),
            master: address(0),
            master_run_id: Some(nodes.all[0].run_id.clone()),
            in_cluster: false,
            master_since: Epoch(1),
            replicas: (1..priorities.len())
                .map(|at| Replica { address: address(at), upstream: None })
                .collect(),
        };
        let record = Record::first(Topology {
            id: "simulated".to_owned(),
            epoch: Epoch(1),
            moved_at: Epoch(1),
            shards: vec![shard],
            next_shard_id: ShardId(1),
            layout: Layout { placement: Placement::default(), pins: Vec::new(), shares: Vec::new() },
            transition: None,
            cross_shard: Default::default(),
        });
        let settings = config::Failover {
            enabled: true,
            sentinels: Vec::new(),
            sentinel_credentials: None,
            down_after: Duration::from_millis(600),
            hold: Duration::from_secs(2),
            durability,
            min_replicas: 0,
            require_full_coverage: false,
            rewrite_config: config::RewriteConfig::Auto,
        };
        let (unreachable, acknowledged, moments, crash_at, events, writes, writers, proxy) =
            Default::default();
        let now = Instant::now();
        World {
            rng,
            nodes,
            record,
            unreachable,
            workers_lag: false,
            acknowledged,
            moments,
            crash_at,
            events,
            settings,
            began: now,
            now,
            writes,
            writers,
            proxy,
        }
    }

    pub fn shard(&self) -> &Shard {
        &self.record.topology.shards[0]
    }

    pub fn master(&self) -> usize {
        index(&self.shard().master)
    }

    fn snapshot(&self) -> ShardSnapshot<'_> {
        ShardSnapshot::new(&self.record, &self.proxy.seen, self.shard())
    }

    pub fn run(&mut self, ticks: usize) {
        for _ in 0..ticks {
            self.now += TICK;
            self.nodes.replicate(&mut self.rng);
            self.probe();
            self.decide();
            if self.rng.bool() && !self.workers_lag {
                self.settle();
            }
            self.write();
        }
    }

    /// Runs until the shard serves, with every node that lives in its place. Says whether it came to that.
    pub fn recovers(&mut self) -> bool {
        (0..300).any(|_| {
            self.run(1);
            let (snapshot, master) = (self.snapshot(), self.master());
            let is_placed = |(at, node): (usize, &super::nodes::Node)| match node.life {
                Life::Running if at == master => {
                    node.upstream.is_none() && snapshot.trouble(&address(at)).is_none()
                }
                Life::Running => {
                    node.upstream == Some(master) && node.linked && snapshot.is_healthy(&address(at))
                }
                Life::Frozen | Life::Dead => at != master,
            };
            snapshot.replication.change.is_none()
                && self.shard().master_run_id.as_ref() == Some(&self.nodes.all[master].run_id)
                && self.nodes.all.iter().enumerate().all(is_placed)
        })
    }

    /// Asks as an operator would, and says whether that was accepted.
    pub fn switch_over(&mut self, force: bool) -> bool {
        self.switch_over_to(None, force)
    }

    pub fn switch_over_to(&mut self, to: Option<usize>, force: bool) -> bool {
        let mut record = self.record.clone();
        let request =
            Request { operation: record.begin_operation("switchover", ""), to: to.map(address), force };
        let Ok(update) = switchover::begin(&self.snapshot(), &self.settings, request) else { return false };
        update.apply(&mut record);
        self.store(record);
        true
    }

    fn store(&mut self, mut record: Record) {
        record.succeed(&self.record);
        self.record = record;
    }

    fn probe(&mut self) {
        for at in 0..self.nodes.all.len() {
            let socket = Some(SocketAddr::from(([127, 0, 0, 1], address(at).port)));
            let seen =
                self.proxy.seen.entry(address(at)).or_insert(Observation { socket, ..Default::default() });
            seen.wait(self.now, TICK, || false);
            // Observations are not all of one moment.
            if self.rng.u8(..4) == 0 {
                continue;
            }
            seen.asked_at.get_or_insert(self.now);
            match self.nodes.all[at].life {
                _ if self.unreachable == Some(at) => {}
                Life::Running => drop(seen.answer(self.nodes.report(at), self.now)),
                Life::Frozen => {}
                Life::Dead => seen.contact = Contact::Refused,
            }
        }
    }

    fn decide(&mut self) {
        for _ in 0..50 {
            let snapshot =
                ShardSnapshot::new(&self.record, &self.proxy.seen, &self.record.topology.shards[0]);
            let tally = Tally { live: 1, down: snapshot.is_down(self.settings.down_after).into(), busy: 0 };
            let situation = Situation {
                now: self.now,
                unix_time: self.now - self.began,
                snapshot,
                settings: &self.settings,
                tally,
                named: None,
            };
            let step = self.proxy.machine.next(&situation);
            self.events.extend(self.proxy.machine.notes.take().into_iter().map(|note| note.message));
            match step {
                Step::Wait => return,
                Step::Settle if self.rng.bool() || self.workers_lag => return,
                Step::Settle => {
                    self.settle();
                    self.proxy.machine.handle_settled(self.now);
                }
                Step::Inquire(inquiry) => {
                    let busy = self.nodes.all[index(&inquiry.address)].busy;
                    self.proxy.machine.handle_answer(inquiry, Some(busy));
                }
                Step::Store(update) => {
                    if self.crashes() {
                        return;
                    }
                    let mut record = self.record.clone();
                    assert!(update.apply(&mut record));
                    self.store(record);
                    self.events.extend(update.note.map(|note| note.message));
                    if self.crashes() {
                        return;
                    }
                }
                Step::Send(commands) => {
                    for command in commands {
                        if self.crashes() {
                            return;
                        }
                        let outcome = self.send(&command);
                        if self.crashes() {
                            return;
                        }
                        self.proxy.machine.handle_outcome(&command, outcome, self.now);
                    }
                }
            }
        }
        panic!("the machine never waits: {:#?}", self.events);
    }

    pub fn crash(&mut self) {
        self.proxy = Proxy::default();
    }

    fn crashes(&mut self) -> bool {
        self.moments += 1;
        let crashes = self.crash_at == Some(self.moments);
        if crashes {
            self.crash();
        }
        crashes
    }

    fn send(&mut self, Command { address, run_id, order }: &Command) -> Result<(), String> {
        let at = index(address);
        if *order == Order::Promote {
            assert_eq!(Some(run_id), self.shard().master_run_id.as_ref(), "promoted before it was stored");
            let writes_elsewhere = |route: &Route| route.gate == Gate::Open && route.node != at;
            assert!(!self.proxy.route.as_ref().is_some_and(writes_elsewhere), "two masters take writes");
        }
        let node = &mut self.nodes.all[at];
        match node.life {
            _ if node.run_id != *run_id || self.unreachable == Some(at) => {}
            Life::Dead => {}
            Life::Frozen => node.inbox.push(order.clone()),
            Life::Running => {
                self.nodes.obey(at, order);
                self.proxy.seen.entry(address.clone()).or_default().answer(self.nodes.report(at), self.now);
                return Ok(());
            }
        }
        Err("no answer".to_owned())
    }

    /// The workers take up the latest view.
    fn settle(&mut self) {
        let inputs =
            GateInputs { failover: &self.settings, timeout: Duration::from_secs(10), cut_off: false };
        let view = health::shard_view(&self.snapshot(), inputs);
        let route = Route {
            epoch: self.record.topology.epoch,
            node: self.master(),
            run_id: self.shard().master_run_id.clone(),
            gate: if self.record.holds.shards.is_empty() { view.gate } else { Gate::Down },
            witnesses: view.witnesses,
            replid: view.replid,
        };
        if route.gate != Gate::Open || self.proxy.route.as_ref().is_some_and(|old| old.run_id != route.run_id)
        {
            self.proxy.unacknowledged.clear();
        }
        self.proxy.route = Some(route);
    }

    fn write(&mut self) {
        let Some(route) = self.proxy.route.clone().filter(|route| route.gate == Gate::Open) else { return };
        let node = &mut self.nodes.all[route.node];
        let is_writable = node.upstream.is_none() && route.run_id.as_ref() == Some(&node.run_id);
        if node.life != Life::Running || !is_writable || self.unreachable == Some(route.node) {
            return;
        }
        let writer = self.writers.entry(route.epoch).or_insert_with(|| node.run_id.clone());
        assert_eq!(*writer, node.run_id, "two writable masters in one epoch");
        node.log.push(HEARTBEAT);
        let is_async = self.settings.durability == Durability::Async;
        if !is_async && route.witnesses.is_empty() {
            return;
        }
        self.writes += 1;
        node.log.push(self.writes);
        self.proxy.unacknowledged.push((self.writes, node.log.len()));
        let confirms = |witness: &Endpoint, length: usize| {
            let at = index(&witness.address);
            let report = self.nodes.report(at);
            self.nodes.all[at].life == Life::Running
                && (Some(&report.run_id), &report.replid) == (witness.run_id.as_ref(), &route.replid)
                && report.offset >= length as u64
        };
        let done = self.proxy.unacknowledged.extract_if(.., |(_, length)| {
            is_async || route.witnesses.iter().any(|witness| confirms(witness, *length))
        });
        self.acknowledged.extend(done.map(|(write, _)| write));
    }

    /// Those of `writes` that the master lacks.
    pub fn lost(&self, writes: &[u32]) -> Vec<u32> {
        let log = &self.nodes.all[self.master()].log;
        writes.iter().copied().filter(|write| !log.contains(write)).collect()
    }

    pub fn failovers(&self) -> u64 {
        self.snapshot().replication.failovers
    }
}
