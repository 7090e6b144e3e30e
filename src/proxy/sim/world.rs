//! Two real workers between model clients and model nodes, on a virtual clock.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Wake, Waker};
use std::time::Duration;

use fastrand::Rng;

use super::client::{Client, Operation};
use super::control::Control;
use super::network::{Connection, Sockets, Wire};
use super::node::{Node, State};
use crate::config::Config;
use crate::hub::Hub;
use crate::proxy::client::Origin;
use crate::proxy::network::Peer;
use crate::proxy::shared::Shared;
use crate::proxy::time::Timestamp;
use crate::proxy::worker::Worker;

pub struct World {
    pub rng: Rng,
    pub now: Timestamp,
    pub nodes: Vec<Node>,
    pub clients: Vec<Client>,
    pub interpreters: Vec<Wire>,
    pub control: Control,
    shared: Arc<Shared>,
    threads: Vec<Thread>,
}

/// What the runtime would be to a worker.
struct Thread {
    worker: Worker,
    sockets: Sockets,
    woken: Arc<Woken>,
    sleeps_until: Timestamp,
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// `settings` are lines of `proxy.toml`. The timeouts are short, so that a schedule needs few steps.
pub fn config(settings: &str) -> Config {
    let text = format!(
        "backend.timeout = '100ms'\nfailover.hold = '200ms'\n{settings}\n[[shard]]\nname = 'a'\nmaster = '127.0.0.1:1'"
    );
    Config::parse(&text, Path::new("proxy.toml")).unwrap()
}

impl World {
    pub fn new(seed: u64, config: &Config) -> World {
        // The core draws from this one.
        fastrand::seed(seed);
        let (hub, mut nodes) = (Hub::new(config.clone()).unwrap(), Vec::new());
        let control = Control::new(hub.clone(), &mut nodes);
        let woken = [(); 2].map(|()| Arc::<Woken>::default());
        let wakers = woken.clone().map(Waker::from);
        let shared = Arc::new(Shared::new(&wakers, || Duration::ZERO));
        let thread = |(woken, waker)| Thread {
            worker: Worker::new(hub.register_worker(waker), &hub, shared.clone(), hub.view().unwrap()),
            sockets: Sockets::default(),
            woken,
            sleeps_until: Timestamp::START,
        };
        let threads = woken.into_iter().zip(wakers).map(thread).collect();
        World {
            rng: Rng::with_seed(seed),
            now: Timestamp::START,
            nodes,
            clients: Vec::new(),
            interpreters: Vec::new(),
            control,
            shared,
            threads,
        }
    }

    /// `capacity` is how much its socket takes before it reads.
    pub fn connect(&mut self, operations: Vec<Operation>, depth: usize, capacity: usize) {
        let (wire, id) = (Connection::open(capacity), self.clients.len() as u32 + 1);
        let Thread { worker, sockets, .. } = &mut self.threads[self.shared.assign_client()];
        worker.handle_client(id.into(), Origin::Unix { path: "sim".into(), fd: 0 }, |client, _| {
            sockets.attach(Peer::Client(client), wire.clone());
            Ok(())
        });
        self.clients.push(Client::new(wire, id * 1000, operations, depth));
    }

    /// Lets everybody act once, or not, and some time pass.
    pub fn step(&mut self) {
        let World { rng, now, nodes, .. } = self;
        *now =
            *now + Duration::from_micros(if rng.u8(..4) == 0 { rng.u64(..20_000) } else { rng.u64(1..500) });
        self.clients.iter_mut().for_each(|client| client.run(*now, rng));
        for thread in &mut self.threads {
            if rng.u8(..8) > 0 {
                thread.run(*now, rng);
            }
            thread.sockets.dialled.drain(..).for_each(|(port, wire)| nodes[usize::from(port)].accept(wire));
            self.interpreters.append(&mut thread.sockets.started);
        }
        nodes.iter_mut().for_each(|node| node.run(*now, rng));
        self.control.run(nodes, rng);
    }

    /// Ends all faults, and runs until every request is answered and no node has any left to run.
    pub fn recover(&mut self) {
        let deadline = self.now + Duration::from_secs(20);
        let mut quiet_steps = 0;
        while quiet_steps < 8 {
            assert!(self.now < deadline, "hang: {:#?}", self.unanswered());
            self.heal();
            self.step();
            let is_done = self.clients.iter().all(Client::is_done) && self.control.is_idle();
            quiet_steps += usize::from(is_done);
        }
    }

    pub fn heal(&mut self) {
        for node in self.nodes.iter_mut().filter(|node| node.state != State::Dead) {
            node.state = State::Serving;
            node.connections.iter().for_each(|connection| connection.wire.borrow_mut().is_cut = false);
        }
    }

    fn unanswered(&self) -> Vec<impl std::fmt::Debug> {
        self.clients
            .iter()
            .filter_map(|client| client.exchanges.iter().find(|own| own.reply.is_none()))
            .collect()
    }

    /// Each key as its owner holds it.
    pub fn stored(&self) -> BTreeMap<String, Vec<u32>> {
        let all = self.nodes.iter().flat_map(|node| node.data.iter().map(move |entry| (node, entry)));
        let owned = all.filter(|(node, (key, _))| self.control.master_of(key) == usize::from(node.port));
        owned.map(|(_, (key, numbers))| (key.clone(), numbers.clone())).collect()
    }
}

impl Thread {
    /// One pass, if anything would have woken the thread.
    fn run(&mut self, now: Timestamp, rng: &mut Rng) {
        let mut ready = self.sockets.poll();
        if !self.woken.0.swap(false, Ordering::Relaxed) && ready.is_empty() && now < self.sleeps_until {
            return;
        }
        rng.shuffle(&mut ready);
        self.worker.begin_pass(&mut self.sockets, now);
        ready.into_iter().for_each(|peer| self.worker.handle_ready(&mut self.sockets, peer));
        if rng.u8(..8) == 0 {
            // A burst goes on.
            self.worker.write_whole_replies(&mut self.sockets);
            self.sleeps_until = now;
            return;
        }
        self.worker.end_pass(&mut self.sockets);
        self.sleeps_until = now + self.worker.timeout();
    }
}
