//! What is done to the nodes and the proxies.
//!
//! Each shard and the group of proxies suffer independently, so their faults overlap in every way.
//! A shard is made whole between two faults: a write that two nodes have survives the loss of one.

use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::RwLock;
use serde_json::{Value as Json, json};

use crate::site::{Site, describe};
use crate::support::{Client, Node, Process, Shard, wait_for};

#[derive(Clone, Copy, Debug)]
pub enum ShardFault {
    KillMaster,
    /// It is back, with no data or with old data, before anyone could time it out.
    BounceMaster,
    /// For a random time, which may end at any step of the failover.
    FreezeMaster,
    FreezeMasterUntilReplaced,
    FreezeReplicaThenKillMaster,
    CutReplicasOffThenKillMaster,
    /// The same, and an operator insists on a successor even if keyway has seen the replicas lag.
    CutReplicasOffThenForceFailover,
    KillReplica,
    FreezeReplica,
    Switchover,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProxyFault {
    Kill,
    Restart,
    Freeze,
    /// Freezes the store of a fleet.
    FreezeEtcd,
}

impl ShardFault {
    /// Those that must lose no write.
    pub const SURVIVABLE: &[ShardFault] = &[
        ShardFault::KillMaster,
        ShardFault::BounceMaster,
        ShardFault::FreezeMaster,
        ShardFault::FreezeMasterUntilReplaced,
        ShardFault::FreezeReplicaThenKillMaster,
        ShardFault::CutReplicasOffThenKillMaster,
        ShardFault::KillReplica,
        ShardFault::FreezeReplica,
        ShardFault::Switchover,
    ];
}

impl ProxyFault {
    pub const ALL: &[ProxyFault] =
        &[ProxyFault::Kill, ProxyFault::Restart, ProxyFault::Freeze, ProxyFault::FreezeEtcd];
}

/// The part of a round in which faults start.
pub struct Storm<'a> {
    pub site: &'a Site,
    length: Duration,
    start: Instant,
    /// Locked for writing while the proxies may be unable to act.
    control: RwLock<()>,
}

impl<'a> Storm<'a> {
    pub fn new(site: &'a Site, length: Duration) -> Storm<'a> {
        Storm { site, length, start: Instant::now(), control: RwLock::new(()) }
    }

    /// Pauses for up to `longest`, and says whether the storm still lasts.
    pub fn lasts_after_lull(&self, rng: &mut Rng, longest: Duration) -> bool {
        sleep(longest.mul_f64(rng.f64()));
        self.start.elapsed() < self.length
    }

    /// Mostly around the timeouts, and now and then longer than a lease or a slow script's grace.
    fn span(&self, rng: &mut Rng) -> Duration {
        let longest = rng.choice([300, 1_000, 1_000, 3_000, 3_000, 9_000]).unwrap();
        Duration::from_millis(rng.u64(longest / 3..longest)).min(self.length / 2)
    }

    pub fn strike_shard(&self, shard: &Shard, faults: &[ShardFault], mut rng: Rng) {
        while self.lasts_after_lull(&mut rng, Duration::from_millis(1_500)) {
            let (fault, span, empty) = (*rng.choice(faults).unwrap(), self.span(&mut rng), rng.bool());
            let master = self.site.wait_until_whole(shard);
            let replicas: Vec<_> = shard.nodes().filter(|node| node.port() != master.port()).collect();
            let replica = replicas[rng.usize(..replicas.len())];
            let strike = Strike { site: self.site, shard, master, replica, span, empty };
            // With nobody to detach them, Redis's replicas copy a master that came back empty.
            let _watched = matches!(fault, ShardFault::BounceMaster).then(|| self.control.read());
            self.site.evidence.note(format!(
                "shard {}: {fault:?} for {span:?}, master {}, replica {}, restart empty: {empty}",
                shard.name,
                master.port(),
                replica.port(),
            ));
            strike.deal(fault);
            self.site.evidence.note(format!("shard {}: {fault:?} is over", shard.name));
        }
    }

    /// The process of the first proxy outlives the storm if `spare_first`.
    pub fn strike_proxies(&self, faults: &[ProxyFault], spare_first: bool, mut rng: Rng) {
        while !faults.is_empty() && self.lasts_after_lull(&mut rng, self.length / 2) {
            let (fault, span) = (*rng.choice(faults).unwrap(), self.span(&mut rng));
            let anyone = rng.usize(..self.site.proxies.len());
            let _unwatched = self.control.write();
            let index = if rng.bool() { self.site.wait_for_leader() } else { anyone };
            let fault = match fault {
                ProxyFault::Kill | ProxyFault::Restart if spare_first && index == 0 => ProxyFault::Freeze,
                ProxyFault::FreezeEtcd if self.site.etcd.is_none() => ProxyFault::Freeze,
                fault => fault,
            };
            self.site.evidence.note(format!("proxy {index}: {fault:?} for {span:?}"));
            let proxy = &self.site.proxies[index];
            match (fault, &self.site.etcd) {
                (ProxyFault::Kill, _) => {
                    proxy.kill();
                    sleep(span / 3);
                    proxy.restart();
                }
                (ProxyFault::Restart, _) => {
                    assert!(proxy.stop().success(), "proxy {index} did not exit with 0");
                    proxy.restart();
                }
                (ProxyFault::FreezeEtcd, Some(etcd)) => freeze_for(etcd, span),
                _ => freeze_for(proxy, span),
            }
            self.site.wait_for_leader();
            self.site.evidence.note(format!("proxy {index}: {fault:?} is over"));
        }
    }
}

fn freeze_for(process: &Process, span: Duration) {
    process.freeze();
    sleep(span);
    process.thaw();
}

/// The victims and the dice of one fault.
struct Strike<'a> {
    site: &'a Site,
    shard: &'a Shard,
    master: &'a Node,
    replica: &'a Node,
    span: Duration,
    /// Whether a killed node comes back with no data, or with that of its last full sync.
    empty: bool,
}

impl Strike<'_> {
    fn deal(&self, fault: ShardFault) {
        let Strike { site, shard, master, replica, span, .. } = *self;
        match fault {
            ShardFault::KillMaster => self.kill(master),
            ShardFault::KillReplica => self.kill(replica),
            ShardFault::FreezeMaster => freeze_for(master, span),
            ShardFault::FreezeReplica => freeze_for(replica, span),
            ShardFault::BounceMaster => {
                // Redis overwrites the replicas after 5 s, which a busy machine may not meet.
                master.add_config("repl-diskless-sync-delay 60");
                self.restart(master);
                master.add_config("repl-diskless-sync-delay 0");
                site.wait_for_another_master(shard, master);
                tell(master, "CONFIG SET repl-diskless-sync-delay 0");
            }
            ShardFault::FreezeMasterUntilReplaced => {
                master.freeze();
                site.wait_for_another_master(shard, master);
                master.thaw();
            }
            ShardFault::FreezeReplicaThenKillMaster => {
                replica.freeze();
                sleep(span / 2);
                master.kill();
                sleep(span / 2);
                replica.thaw();
                self.kill(master);
            }
            ShardFault::CutReplicasOffThenKillMaster => {
                self.cut_replicas_off();
                self.kill(master);
            }
            ShardFault::CutReplicasOffThenForceFailover => {
                self.cut_replicas_off();
                master.kill();
                self.switch_over(&json!({"force": true}));
                self.kill(master);
            }
            ShardFault::Switchover => self.switch_over(&json!({})),
        }
    }

    /// Leaves the master time to take writes that no replica gets.
    fn cut_replicas_off(&self) {
        tell(self.master, "ACL SETUSER default -psync -sync");
        tell(self.master, "CLIENT KILL TYPE replica");
        sleep(Duration::from_millis(250));
    }

    fn switch_over(&self, body: &Json) {
        let name = &self.shard.name;
        let outcome = self.site.operate(&format!("/shards/{name}/switchover"), body, None);
        let outcome = outcome.map_or_else(|refusal| refusal, |operation| describe(&operation));
        self.site.evidence.note(format!("shard {name}: {outcome}"));
    }

    /// A node that was taken for a replica may have been promoted since, so every node stays away
    /// until the shard has another master.
    fn kill(&self, node: &Node) {
        node.kill();
        sleep(self.span / 3);
        self.site.wait_for_another_master(self.shard, node);
        self.restart(node);
    }

    fn restart(&self, node: &Node) {
        if self.empty {
            node.restart_empty()
        } else {
            node.restart()
        }
        // keyway's `CONFIG REWRITE` may have saved the rule that cut the replicas off.
        tell(node, "ACL SETUSER default +@all");
    }
}

/// Repeats the request if a change of role closes the connection.
fn tell(node: &Node, request: &str) {
    let call = || Client::try_connect(&node.address())?.try_call(request);
    let reply = wait_for(&format!("the node answers {request}"), || call().ok());
    assert!(!reply.is_error(), "{request} answered {reply:?}");
}
