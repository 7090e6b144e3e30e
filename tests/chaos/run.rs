//! A run is a series of rounds: a storm of faults under traffic, the recovery, and an audit.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use fastrand::Rng;

use crate::audit::{Auditor, Footprint, Histories};
use crate::backups::{self, Backup};
use crate::books::{Books, Notes, ROLES};
use crate::evidence::{Evidence, now};
use crate::faults::{ProxyFault, ShardFault, Storm};
use crate::lanes::Lanes;
use crate::moves::{self, Mover};
use crate::site::{Site, State};
use crate::subscribers::Subscriber;
use crate::writers::{Kind, Writer};
use crate::{caches, members, pins};

const LONGEST_STORM: Duration = Duration::from_secs(15);
/// The longest pause between two faults of a shard. A move or a backup needs all its shards at once,
/// which is rare with the first, so a long run has lighter storms too.
const LULLS: [Duration; 3] = [Duration::from_millis(1_500), Duration::from_secs(10), Duration::from_secs(30)];
/// In a run of this length every kind of move and backup must succeed at least once.
const LONG_RUN: Duration = Duration::from_secs(600);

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
    pub backs_up: bool,
}

/// What the clients of one round did.
#[derive(Default)]
struct Round {
    histories: Histories,
    backups: Vec<Backup>,
    findings: Vec<String>,
}

impl Plan {
    pub fn short(name: &'static str, state: State) -> Plan {
        let shard_faults = ShardFault::SURVIVABLE;
        let proxy_faults = if state == State::Etcd { ProxyFault::ALL } else { ProxyFault::WITHOUT_ETCD };
        let length = Duration::from_secs(6);
        Plan {
            name,
            state,
            seed: 1,
            length,
            durability: "replicated",
            shard_faults,
            proxy_faults,
            backs_up: true,
        }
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
            let pids: Vec<_> = site.proxies.iter().map(|proxy| proxy.pid()).collect();
            // A leak shows only in a process that lives long.
            let spare_first = number > 0 && (self.state == State::Etcd || start.elapsed() > self.length / 2);
            let Round { histories, backups, mut findings } =
                self.round(&site, number, spare_first, rng.fork());
            for mut backup in backups {
                backup.report(auditor.audit_backup(&histories, &backup));
                findings.extend(backup.close(&site));
            }
            findings.extend(auditor.audit(&histories, &site.wait_until_calm()));
            let footprints: Vec<_> = site.proxies.iter().map(|proxy| Footprint::of(proxy)).collect();
            // One that started during the round may not have opened its links yet.
            for now in footprints.iter().filter(|now| pids.contains(&now.pid)) {
                let first = first_footprints.entry(now.pid).or_insert(*now);
                if now.has_outgrown(first) {
                    findings.push(format!("a proxy grew from {first:?} to {now:?}"));
                }
            }
            let requests: usize = histories.values().map(Vec::len).sum();
            site.tally.add("requests checked", requests);
            let summary = format!("round {number}: {requests} requests checked, {footprints:?}");
            println!("{} {summary}", self.name);
            site.evidence.note(summary);
            if !findings.is_empty() {
                return self.conclude(&site, findings);
            }
        }
        let kinds = [&moves::KINDS[..], &members::KINDS, &pins::KINDS, &backups::KINDS].concat();
        let missing = kinds.iter().filter(|kind| self.length >= LONG_RUN && site.tally.count(kind) == 0);
        self.conclude(&site, missing.map(|kind| format!("the run had no {kind}")).collect())
    }

    fn conclude(&self, site: &Site, findings: Vec<String>) -> Vec<String> {
        println!("{} with seed {}, in all:\n{}", self.name, self.seed, site.tally);
        if findings.is_empty() {
            fs::remove_dir_all(site.evidence.dir()).unwrap();
        } else {
            findings.iter().for_each(|finding| site.evidence.note(format!("finding: {finding}")));
            site.keep_logs();
        }
        findings
    }

    fn round(&self, site: &Site, number: usize, spare_first: bool, mut rng: Rng) -> Round {
        let length = (self.length / 2).min(LONGEST_STORM);
        let lull = if length < LONGEST_STORM { LULLS[0] } else { rng.choice(LULLS).unwrap() };
        let storm = &Storm::new(site, length, lull);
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

            let mut round = self.rage(storm, number, lanes, spare_first, rng);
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
            let mut notes: Vec<_> = clerks.into_iter().map(|clerk| clerk.join().unwrap()).collect();
            round.findings.extend(notes.iter_mut().flat_map(|own| own.findings.drain(..)));
            let acknowledged = notes.iter().map(Notes::acknowledged).sum();
            assert!(acknowledged > 2, "the clerks were never served");
            site.tally.add("transfers and jobs acknowledged", acknowledged);

            round.findings.extend(pins::audit(site, &site.wait_until_tidy()));
            let close = |mut client, moment: &_| {
                caches::clear(&mut client);
                books.close(&mut client, &notes, moment)
            };
            round.findings.extend(close(site.proxies[0].client(), &(now()..now())));
            for backup in &mut round.backups {
                backup.report(close(backup.client(), &backup.moment));
            }
            round
        })
    }

    /// Deals out faults, moves and backups side by side, and returns once each has been undone or has ended.
    fn rage(&self, storm: &Storm, number: usize, lanes: &Lanes, spare_first: bool, mut rng: Rng) -> Round {
        thread::scope(|scope| {
            for shard in &storm.site.shards {
                let rng = rng.fork();
                scope.spawn(move || storm.strike_shard(shard, self.shard_faults, rng));
            }
            let proxies_rng = rng.fork();
            scope.spawn(move || storm.strike_proxies(self.proxy_faults, spare_first, proxies_rng));
            // Moves are refused during a backup, so they get every other storm to themselves.
            let (backs_up, backups_rng) = (self.backs_up && number % 2 == 1, rng.fork());
            let backups =
                backs_up.then(|| scope.spawn(move || backups::keep_backing_up(storm, number, backups_rng)));
            let findings = Mover { site: storm.site, rng, findings: Vec::new() }.keep_moving(storm, lanes);
            let backups = backups.map(|thread| thread.join().unwrap()).unwrap_or_default();
            Round { backups, findings, ..Round::default() }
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
