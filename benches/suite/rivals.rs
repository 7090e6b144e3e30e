//! One master with two replicas, kept available by Sentinel, by Redis Cluster or by keyway.

use serde_json::json;

use crate::contestant::keyway;
use crate::peers::{Cluster, Peer};
use crate::support::{Client, Keyway, Node, Reply, Shard, wait_until};

/// The timeout of every rival but the tuned Sentinel.
pub const DOWN_AFTER_MS: u32 = 2_000;
pub const TUNED_DOWN_AFTER_MS: u32 = 500;
/// Its slot is the first master's in a Cluster.
pub const TAG: &str = "{b}";

pub enum Rival {
    Sentinel(Vec<Peer>, Shard),
    Cluster(Cluster),
    Keyway(Box<Keyway>, Shard),
}

/// Where a client that has lost its connection learns whom to dial.
#[derive(Clone)]
pub enum Directory {
    Sentinel(String),
    /// A node of the Cluster, which answers or redirects.
    Redirection(String),
    Fixed(String),
}

impl Directory {
    pub fn look_up(&self) -> Option<String> {
        let ask = |address, request: &str| Client::try_connect(address).ok()?.try_call(request).ok();
        match self {
            Directory::Sentinel(address) => {
                Some(ask(address, "SENTINEL GET-MASTER-ADDR-BY-NAME a")?.texts().join(":"))
            }
            Directory::Redirection(address) => match ask(address, &format!("EXISTS {TAG}"))? {
                Reply::Error(error) => Some(error.strip_prefix("MOVED ")?.split_once(' ')?.1.to_owned()),
                _ => Some(address.clone()),
            },
            Directory::Fixed(address) => Some(address.clone()),
        }
    }
}

impl Rival {
    pub fn sentinel(down_after_ms: u32) -> Rival {
        let shard = Shard::start("a", 2, &Node::builder());
        let sentinels: Vec<_> = (0..3).map(|_| Peer::sentinel(&shard.master, down_after_ms)).collect();
        wait_until("each Sentinel knows the others and the replicas", || {
            sentinels.iter().all(|sentinel| {
                let master = Client::connect(&sentinel.address()).ok("SENTINEL MASTER a");
                *master.field("num-other-sentinels") == "2" && *master.field("num-slaves") == "2"
            })
        });
        Rival::Sentinel(sentinels, shard)
    }

    pub fn cluster() -> Rival {
        let cluster = Cluster::start(5, DOWN_AFTER_MS);
        cluster.replicate_first();
        Rival::Cluster(cluster)
    }

    pub fn keyway(durability: &str) -> Rival {
        let shard = Shard::start("a", 2, &Node::builder());
        let config = format!("[failover]\ndown_after = \"{DOWN_AFTER_MS}ms\"\ndurability = {durability:?}");
        let keyway = keyway().shards(std::slice::from_ref(&shard)).config(config).start();
        Rival::Keyway(Box::new(keyway), shard)
    }

    /// The shard's nodes, with the one that started as its master first.
    pub fn nodes(&self) -> Vec<&Node> {
        match self {
            Rival::Sentinel(_, shard) | Rival::Keyway(_, shard) => shard.nodes().collect(),
            Rival::Cluster(cluster) => cluster.nodes[..1].iter().chain(&cluster.nodes[3..]).collect(),
        }
    }

    pub fn directory(&self) -> Directory {
        match self {
            Rival::Sentinel(sentinels, _) => Directory::Sentinel(sentinels[0].address()),
            Rival::Cluster(_) => Directory::Redirection(self.nodes()[1].address()),
            Rival::Keyway(keyway, _) => Directory::Fixed(keyway.address()),
        }
    }

    /// Starts a planned change of master.
    pub fn switch_over(&self) {
        match self {
            Rival::Sentinel(sentinels, _) => wait_until("Sentinel has a replica to promote", || {
                Client::connect(&sentinels[0].address()).call("SENTINEL FAILOVER a") == "OK"
            }),
            Rival::Cluster(_) => drop(self.nodes()[1].call("CLUSTER FAILOVER")),
            Rival::Keyway(keyway, _) => drop(keyway.operate("/shards/a/switchover", json!({}))),
        }
    }
}
