//! What is done to the nodes and the proxies.
//!
//! Each shard and the group of proxies suffer independently, so their faults overlap in every way.
//! A shard is made whole between two faults: a write that two nodes have survives the loss of one.

use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::RwLock;
use serde_json::{Value as Json, json};

use crate::evidence::now;
use crate::site::{BACKEND_TIMEOUT, Site, describe};
use crate::support::{Client, Node, Party, Process, Shard, wait_for};

/// Long enough for keyway to see that a replica has fallen behind.
const OUT_OF_SYNC_AFTER: Duration = Duration::from_millis(1_500);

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
    PartitionProxyFromMaster,
    /// Until the proxy has given up on writes, which the kernel may still send afterwards.
    PartitionProxyFromMasterPastTimeout,
    PartitionReplicaFromMaster,
    /// Only the replica that keyway does not list gets the last writes.
    PartitionReplicasThenKillMaster,
    /// From the proxies and the listed replicas.
    PartitionMasterUntilReplaced,
}

/// Whose packets a partition between two parties drops.
#[derive(Clone, Copy, Debug)]
enum Direction {
    Both,
    FromFirst,
    FromSecond,
}

impl Direction {
    fn choose(rng: &mut Rng) -> Direction {
        rng.choice([Direction::Both, Direction::Both, Direction::FromFirst, Direction::FromSecond]).unwrap()
    }

    /// Keeps the two apart while `meanwhile` runs.
    fn partition(self, site: &Site, first: &impl Party, second: &impl Party, meanwhile: impl FnOnce()) {
        match self {
            Direction::Both => site.network.cut(first, second),
            Direction::FromFirst => site.network.cut_one_way(first, second),
            Direction::FromSecond => site.network.cut_one_way(second, first),
        }
        meanwhile();
        site.network.heal_between(first, second);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProxyFault {
    /// If possible in the middle of a request across shards, which a random moment seldom is.
    Kill,
    Restart,
    Freeze,
    /// Freezes every member of a fleet's store.
    FreezeEtcd,
    PartitionFromEtcd,
    PartitionFromEtcdMember,
    /// From the other members. The proxies still reach it.
    PartitionEtcdMember,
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
        ShardFault::PartitionProxyFromMaster,
        ShardFault::PartitionProxyFromMasterPastTimeout,
        ShardFault::PartitionReplicaFromMaster,
        ShardFault::PartitionReplicasThenKillMaster,
        ShardFault::PartitionMasterUntilReplaced,
    ];

    pub const PARTITIONS: &[ShardFault] = ShardFault::SURVIVABLE.last_chunk::<5>().unwrap();
}

impl ProxyFault {
    pub const ALL: &[ProxyFault] = &[
        ProxyFault::Kill,
        ProxyFault::Restart,
        ProxyFault::Freeze,
        ProxyFault::FreezeEtcd,
        ProxyFault::PartitionFromEtcd,
        ProxyFault::PartitionFromEtcdMember,
        ProxyFault::PartitionEtcdMember,
    ];

    pub const PARTITIONS: &[ProxyFault] = ProxyFault::ALL.last_chunk::<3>().unwrap();
    pub const WITHOUT_ETCD: &[ProxyFault] = &[ProxyFault::Kill, ProxyFault::Restart, ProxyFault::Freeze];
}

/// The part of a round in which faults start.
pub struct Storm<'a> {
    pub site: &'a Site,
    pub length: Duration,
    start: Instant,
    /// The longest pause between two faults of a shard.
    lull: Duration,
    /// Locked for writing while the proxies may be unable to act.
    control: RwLock<()>,
}

impl<'a> Storm<'a> {
    pub fn new(site: &'a Site, length: Duration, lull: Duration) -> Storm<'a> {
        Storm { site, length, start: Instant::now(), lull, control: RwLock::new(()) }
    }

    /// Pauses for up to `longest`, and says whether the storm still lasts.
    pub fn lasts_after_lull(&self, rng: &mut Rng, longest: Duration) -> bool {
        sleep(longest.mul_f64(rng.f64()).min(self.length.saturating_sub(self.start.elapsed())));
        self.start.elapsed() < self.length
    }

    /// Mostly around the timeouts, and now and then longer than a lease or a slow script's grace.
    fn span(&self, rng: &mut Rng) -> Duration {
        let longest = rng.choice([300, 1_000, 1_000, 3_000, 3_000, 9_000]).unwrap();
        Duration::from_millis(rng.u64(longest / 3..longest)).min(self.length / 2)
    }

    pub fn strike_shard(&self, shard: &Shard, faults: &[ShardFault], mut rng: Rng) {
        while self.lasts_after_lull(&mut rng, self.lull) {
            let (fault, span, empty) = (*rng.choice(faults).unwrap(), self.span(&mut rng), rng.bool());
            let _turn = self.site.spare(shard);
            let Some(master) = self.site.wait_until_whole(shard) else { continue };
            let replicas: Vec<_> = shard.nodes().filter(|node| node.port() != master.port()).collect();
            let replica = replicas[rng.usize(..replicas.len())];
            let (proxy, direction) = (rng.usize(..self.site.proxies.len()), Direction::choose(&mut rng));
            let strike = Strike { site: self.site, shard, master, replica, proxy, direction, span, empty };
            // After a failover it follows a replica, or nothing.
            tell(&self.site.unlisted[&shard.name], &format!("REPLICAOF 127.0.0.1 {}", master.port()));
            // With nobody to detach them, Redis's replicas copy a master that came back empty.
            let _watched = matches!(fault, ShardFault::BounceMaster).then(|| self.control.read());
            self.site.evidence.note(format!(
                "shard {}: {fault:?} for {span:?}, master {}, replica {}, proxy {proxy}, \
                 direction {direction:?}, restart empty: {empty}",
                shard.name,
                master.port(),
                replica.port(),
            ));
            strike.deal(fault);
            self.site.tally.add(format!("faults of a shard: {fault:?}"), 1);
            self.site.evidence.note(format!("shard {}: {fault:?} is over", shard.name));
        }
    }

    /// The process of the first proxy outlives the storm if `spare_first`.
    pub fn strike_proxies(&self, faults: &[ProxyFault], spare_first: bool, mut rng: Rng) {
        while !faults.is_empty() && self.lasts_after_lull(&mut rng, self.length / 2) {
            let (fault, span) = (*rng.choice(faults).unwrap(), self.span(&mut rng));
            let anyone = rng.usize(..self.site.proxies.len());
            let (member, direction) = (rng.usize(..3), Direction::choose(&mut rng));
            let _unwatched = self.control.write();
            let index = if rng.bool() { self.site.wait_for_leader() } else { anyone };
            let fault = match fault {
                ProxyFault::Kill | ProxyFault::Restart if spare_first && index == 0 => ProxyFault::Freeze,
                fault => fault,
            };
            self.site.evidence.note(format!(
                "proxy {index}: {fault:?} for {span:?}, member {member}, direction {direction:?}"
            ));
            let proxy = &self.site.proxies[index];
            match (fault, &self.site.etcd) {
                (ProxyFault::Kill, _) => {
                    self.site.await_step_of_script();
                    proxy.kill();
                    sleep(span / 3);
                    proxy.restart();
                }
                (ProxyFault::Restart, _) => {
                    assert!(proxy.stop().success(), "proxy {index} did not exit with 0");
                    proxy.restart();
                }
                (ProxyFault::Freeze, _) | (_, None) => freeze_for(proxy, span),
                (ProxyFault::FreezeEtcd, Some(etcd)) => {
                    etcd.members.iter().for_each(|member| member.freeze());
                    sleep(span);
                    etcd.members.iter().for_each(|member| member.thaw());
                }
                (ProxyFault::PartitionFromEtcd, Some(etcd)) => {
                    direction.partition(self.site, proxy, etcd, || sleep(span));
                }
                (ProxyFault::PartitionFromEtcdMember, Some(etcd)) => {
                    direction.partition(self.site, proxy, &etcd.members[member], || sleep(span));
                }
                (ProxyFault::PartitionEtcdMember, Some(etcd)) => {
                    let member = &etcd.members[member];
                    direction.partition(self.site, member, &etcd.all_but(member), || sleep(span));
                }
            }
            self.site.wait_for_leader();
            self.site.tally.add(format!("faults of a proxy: {fault:?}"), 1);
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
    proxy: usize,
    direction: Direction,
    span: Duration,
    /// Whether a killed node comes back with no data, or with that of its last full sync.
    empty: bool,
}

impl Strike<'_> {
    fn deal(&self, fault: ShardFault) {
        let Strike { site, shard, master, replica, direction, span, .. } = *self;
        let replicas: Vec<_> = shard.nodes().filter(|node| node.port() != master.port()).collect();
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
            ShardFault::PartitionProxyFromMaster => self.partition_proxy(span),
            ShardFault::PartitionProxyFromMasterPastTimeout => {
                self.partition_proxy(BACKEND_TIMEOUT + span / 2)
            }
            ShardFault::PartitionReplicaFromMaster => {
                direction.partition(site, replica, master, || sleep(span))
            }
            ShardFault::PartitionReplicasThenKillMaster => {
                direction.partition(site, &replicas, master, || {
                    sleep(OUT_OF_SYNC_AFTER + span / 2);
                    self.kill(master);
                });
            }
            ShardFault::PartitionMasterUntilReplaced => direction.partition(site, &replicas, master, || {
                direction
                    .partition(site, &site.proxies, master, || site.wait_for_another_master(shard, master));
            }),
        }
    }

    fn partition_proxy(&self, span: Duration) {
        let Strike { site, shard, master, proxy, direction, .. } = *self;
        direction.partition(site, &site.proxies[proxy], master, || {
            if matches!(direction, Direction::Both | Direction::FromFirst) {
                site.muted.lock().insert(shard.name.clone(), (proxy, now()));
            }
            sleep(span);
            site.muted.lock().remove(&shard.name);
        });
    }

    /// Leaves the master time to take writes that no replica gets.
    fn cut_replicas_off(&self) {
        tell(self.master, "ACL SETUSER default -psync -sync");
        tell(self.master, "CLIENT KILL TYPE replica");
        sleep(Duration::from_millis(250));
    }

    fn switch_over(&self, body: &Json) {
        let name = &self.shard.name;
        let outcome = self.site.operate(&format!("POST /shards/{name}/switchover"), body, None);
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
pub fn tell(node: &Node, request: &str) {
    let call = || Client::try_connect(&node.address())?.try_call(request);
    let reply = wait_for(&format!("the node answers {request}"), || call().ok());
    assert!(!reply.is_error(), "{request} answered {reply:?}");
}
