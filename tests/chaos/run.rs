//! A run is a series of rounds: a storm of faults under traffic, the recovery, and an audit.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use fastrand::Rng;

use crate::audit::{Auditor, Footprint};
use crate::books::{Books, ROLES};
use crate::caches;
use crate::evidence::Evidence;
use crate::faults::{ProxyFault, ShardFault, Storm};
use crate::history::Op;
use crate::lanes::Lanes;
use crate::moves::keep_moving;
use crate::site::{Site, State};
use crate::subscribers::Subscriber;
use crate::writers::{Kind, Writer};

const LONGEST_STORM: Duration = Duration::from_secs(15);

/// With the lanes that they keep to.
const WRITERS: [(Kind, Option<usize>); 15] = [
    (Kind::Plain, Some(0)),
    (Kind::Plain, Some(0)),
    (Kind::Plain, Some(1)),
    (Kind::Scripted, Some(1)),
    (Kind::Plain, Some(2)),
    (Kind::Transactional, Some(2)),
    (Kind::Watching, Some(3)),
    (Kind::Watching, Some(3)),
    (Kind::Producing, Some(4)),
    (Kind::Blocking, Some(4)),
    (Kind::Producing, Some(5)),
    (Kind::Blocking, Some(5)),
    (Kind::Mixed, None),
    (Kind::Mixed, None),
    (Kind::Surveying, None),
];

pub struct Plan {
    pub name: &'static str,
    pub state: State,
    /// Chooses the faults, their lengths and the requests. How they interleave is up to the machine.
    pub seed: u64,
    /// No round starts after this, except the second.
    pub length: Duration,
    pub durability: &'static str,
    pub shard_faults: &'static [ShardFault],
    pub proxy_faults: &'static [ProxyFault],
}

/// What the clients of one round did.
#[derive(Default)]
struct Round {
    histories: BTreeMap<String, Vec<Op>>,
    findings: Vec<String>,
}

impl Plan {
    pub fn short(name: &'static str, state: State) -> Plan {
        let shard_faults = ShardFault::SURVIVABLE;
        let proxy_faults = if state == State::Etcd { ProxyFault::ALL } else { ProxyFault::WITHOUT_ETCD };
        let length = Duration::from_secs(6);
        Plan { name, state, seed: 1, length, durability: "replicated", shard_faults, proxy_faults }
    }

    pub fn from_environment(name: &'static str, state: State) -> Plan {
        let mut plan = Plan::short(name, state);
        if let Ok(seed) = env::var("KEYWAY_CHAOS_SEED") {
            plan.seed = seed.parse().expect("KEYWAY_CHAOS_SEED must be a whole number");
        }
        if let Ok(length) = env::var("KEYWAY_CHAOS_LENGTH") {
            plan.length = humantime::parse_duration(&length).expect("KEYWAY_CHAOS_LENGTH must be like 30m");
        }
        plan
    }

    /// Stops after the first round that has findings, and returns them.
    pub fn run(&self) -> Vec<String> {
        let evidence = Evidence::collect(&format!("chaos-{}-{}", self.name, self.seed));
        evidence.note(format!("seed {}, length {:?}", self.seed, self.length));
        let site = Site::start(self.state, self.durability, evidence);
        site.wait_until_calm();
        let mut auditor = Auditor::new(&site);
        let mut first_footprints = HashMap::new();
        let (start, mut rng) = (Instant::now(), Rng::with_seed(self.seed));
        for number in (0..).take_while(|&number| number < 2 || start.elapsed() < self.length) {
            site.evidence.note(format!("round {number}"));
            // A leak shows only in a process that lives long.
            let spare_first = number > 0 && (self.state == State::Etcd || start.elapsed() > self.length / 2);
            let Round { histories, mut findings } = self.round(&site, number, spare_first, rng.fork());
            findings.extend(auditor.audit(&histories, &site.wait_until_calm()));
            let footprints: Vec<_> = site.proxies.iter().map(|proxy| Footprint::of(proxy)).collect();
            for now in &footprints {
                let first = first_footprints.entry(now.pid).or_insert(*now);
                if now.has_outgrown(first) {
                    findings.push(format!("a proxy grew from {first:?} to {now:?}"));
                }
            }
            let requests: usize = histories.values().map(Vec::len).sum();
            let summary = format!("round {number}: {requests} requests checked, {footprints:?}");
            println!("{} {summary}", self.name);
            site.evidence.note(summary);
            if !findings.is_empty() {
                findings.iter().for_each(|finding| site.evidence.note(format!("finding: {finding}")));
                site.keep_logs();
                return findings;
            }
        }
        fs::remove_dir_all(site.evidence.dir()).unwrap();
        Vec::new()
    }

    fn round(&self, site: &Site, number: usize, spare_first: bool, mut rng: Rng) -> Round {
        let storm = &Storm::new(site, (self.length / 2).min(LONGEST_STORM));
        let (lanes, stop) = (&Lanes::new(number), &AtomicBool::new(false));
        let subscribers = &Subscriber::all_kinds();
        let books = &Books::open(site, number);
        thread::scope(|scope| {
            let stopper = StopOnDrop(stop);
            let mut writers = Vec::new();
            for (index, (kind, home)) in WRITERS.into_iter().enumerate() {
                let writer = Writer::new(site, lanes, format!("{kind:?}{index}"), home, rng.fork());
                writers.push((kind, scope.spawn(move || writer.run(kind, stop))));
            }
            let clerks = Vec::from_iter((0..ROLES.len()).map(|number| {
                let rng = rng.fork();
                scope.spawn(move || books.work(number, rng, stop))
            }));
            let listeners = subscribers.each_ref().map(|one| scope.spawn(move || one.listen(site, stop)));
            let cache_writer = scope.spawn(move || caches::write(site, stop));
            let caches = caches::MODES.map(|mode| scope.spawn(move || caches::read(site, mode, stop)));

            let mut round = Round { findings: self.rage(storm, lanes, spare_first, rng), ..Round::default() };
            for master in site.wait_until_calm() {
                subscribers.iter().for_each(|subscriber| subscriber.wait_until_hearing(master));
            }
            drop(stopper);

            for (kind, writer) in writers {
                let notes = writer.join().expect("a writer got a reply of the wrong type");
                assert!(notes.successes > 2, "the {kind:?} writer was never served");
                round.findings.extend(notes.findings);
                for (key, op) in notes.ops {
                    round.histories.entry(key).or_default().push(op);
                }
            }
            round.findings.extend(listeners.into_iter().flat_map(|listener| listener.join().unwrap()));
            round.findings.extend(caches.into_iter().flat_map(|cache| cache.join().unwrap()));
            cache_writer.join().unwrap();
            let notes = clerks.into_iter().map(|clerk| clerk.join().unwrap()).collect();
            site.wait_until_tidy();
            caches::clear(site);
            round.findings.extend(books.close(notes));
            round
        })
    }

    /// Deals out faults and moves side by side, and returns once each has been undone or has ended.
    fn rage(&self, storm: &Storm, lanes: &Lanes, spare_first: bool, mut rng: Rng) -> Vec<String> {
        thread::scope(|scope| {
            for shard in &storm.site.shards {
                let rng = rng.fork();
                scope.spawn(move || storm.strike_shard(shard, self.shard_faults, rng));
            }
            let proxies_rng = rng.fork();
            scope.spawn(move || storm.strike_proxies(self.proxy_faults, spare_first, proxies_rng));
            keep_moving(storm, lanes, rng)
        })
    }
}

/// Ends the clients also when a wait for recovery panics.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
