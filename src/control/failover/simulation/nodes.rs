//! A shard's Redis processes, reduced to what replication does with their data.

use std::time::Duration;

use fastrand::Rng;

use crate::control::failover::step::Order;
use crate::control::health::{Followers, Link, Report};
use crate::topology::Address;

/// In ticks: a replica that fails to reach its upstream tries again a second later.
const REDIAL: u32 = 20;
/// What heartbeats leave in a log. Clients' writes count from 1.
pub const HEARTBEAT: u32 = 0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Life {
    #[default]
    Running,
    Frozen,
    Dead,
}

#[derive(Clone, Debug, Default)]
pub struct Node {
    pub life: Life,
    pub run_id: String,
    pub priority: u32,
    pub upstream: Option<usize>,
    pub linked: bool,
    /// Its link carries nothing, though neither end is told.
    pub stalled: bool,
    pub log: Vec<u32>,
    /// What its slow log adds up to.
    pub busy: Duration,
    /// Orders that wait in its sockets while it is frozen.
    pub inbox: Vec<Order>,
    replid: String,
    former_replid: String,
    has_synced: bool,
    has_replicated: bool,
    redial_in: u32,
    saved_upstream: Option<usize>,
}

#[derive(Debug)]
pub struct Nodes {
    pub all: Vec<Node>,
    ids: u32,
}

pub fn address(index: usize) -> Address {
    Address { host: "127.0.0.1".to_owned(), port: 7000 + index as u16 }
}

pub fn index(address: &Address) -> usize {
    usize::from(address.port - 7000)
}

impl Nodes {
    /// Node 0 is the master of the others.
    pub fn new(priorities: &[u32]) -> Nodes {
        let node = |(index, &priority)| Node {
            priority,
            saved_upstream: (index > 0).then_some(0),
            ..Node::default()
        };
        let mut nodes = Nodes { all: priorities.iter().enumerate().map(node).collect(), ids: 0 };
        (0..priorities.len()).for_each(|index| nodes.restart(index, 0));
        nodes
    }

    fn new_id(&mut self) -> String {
        self.ids += 1;
        self.ids.to_string()
    }

    pub fn kill(&mut self, index: usize) {
        (self.all[index].life, self.all[index].linked) = (Life::Dead, false);
        self.unlink_followers(index, REDIAL);
    }

    /// Starts a new process, in the role of its config file, with the first `saved` entries of its log.
    pub fn restart(&mut self, index: usize, saved: usize) {
        self.kill(index);
        let old = self.all[index].clone();
        let (run_id, new_replid) = (self.new_id(), self.new_id());
        let (replid, former_replid) = match (saved, old.saved_upstream) {
            (0, _) => (new_replid, String::new()),
            (_, None) => (new_replid, old.replid),
            (_, Some(_)) => (old.replid, String::new()),
        };
        self.all[index] = Node {
            run_id,
            replid,
            former_replid,
            priority: old.priority,
            upstream: old.saved_upstream,
            saved_upstream: old.saved_upstream,
            log: old.log[..saved.min(old.log.len())].to_vec(),
            ..Node::default()
        };
    }

    pub fn thaw(&mut self, index: usize) {
        self.all[index].life = Life::Running;
        std::mem::take(&mut self.all[index].inbox).iter().for_each(|order| self.obey(index, order));
    }

    pub fn obey(&mut self, at: usize, order: &Order) {
        let new_replid = self.new_id();
        let node = &mut self.all[at];
        let upstream = match order {
            Order::Promote => None,
            Order::Detach | Order::Leave(_) => Some(at),
            Order::Follow(upstream) => Some(index(upstream)),
            Order::Redial => return (node.linked, node.redial_in) = (false, 0),
            Order::Save => return node.saved_upstream = node.upstream,
            Order::PauseWrites | Order::Unpause => return,
        };
        if upstream == node.upstream {
            return;
        }
        if upstream.is_none() {
            node.former_replid = std::mem::replace(&mut node.replid, new_replid);
            node.has_synced = false;
        }
        (node.upstream, node.linked, node.redial_in) = (upstream, false, 0);
        self.unlink_followers(at, 0);
    }

    fn unlink_followers(&mut self, index: usize, redial_in: u32) {
        for follower in self.all.iter_mut().filter(|node| node.upstream == Some(index) && node.linked) {
            (follower.linked, follower.redial_in) = (false, redial_in);
        }
    }

    /// One tick: each replica dials its upstream, or receives some of what that has.
    pub fn replicate(&mut self, rng: &mut Rng) {
        for index in 0..self.all.len() {
            let Some(Ok([node, source])) =
                self.all[index].upstream.map(|at| self.all.get_disjoint_mut([index, at]))
            else {
                continue;
            };
            node.redial_in = node.redial_in.saturating_sub(1);
            if node.life != Life::Running || node.stalled || source.life == Life::Frozen {
                continue;
            }
            if node.linked {
                let missing = &source.log[node.log.len()..];
                node.log.extend(&missing[..rng.usize(missing.len() / 2..=missing.len())]);
            } else if node.redial_in > 0 {
                continue;
            } else if source.life == Life::Running && (source.upstream.is_none() || source.linked) {
                let continues = node.replid == source.former_replid && source.log.starts_with(&node.log);
                if node.replid != source.replid {
                    let former = std::mem::replace(&mut node.replid, source.replid.clone());
                    node.former_replid = if continues { former } else { String::new() };
                }
                node.log = source.log.clone();
                (node.linked, node.has_synced, node.has_replicated) = (true, true, true);
                self.unlink_followers(index, 0);
            } else {
                node.redial_in = REDIAL;
            }
        }
    }

    pub fn followers(&self, index: usize) -> impl Iterator<Item = &Node> {
        self.all.iter().filter(move |node| node.upstream == Some(index) && node.linked)
    }

    pub fn report(&self, index: usize) -> Report {
        let node = &self.all[index];
        let online = self.followers(index).count();
        Report {
            run_id: node.run_id.clone(),
            link: node.upstream.map(|upstream| Link {
                upstream: address(upstream),
                up: node.linked,
                has_synced: node.has_synced,
                priority: node.priority,
            }),
            replid: node.replid.clone(),
            former_replid: node.former_replid.clone(),
            offset: node.log.len() as u64,
            has_backlog: true,
            has_replicated: node.has_replicated,
            followers: Followers { connected: online, online },
            keys: node.log.iter().any(|&entry| entry != HEARTBEAT).into(),
            ..Report::default()
        }
    }
}
