//! The usual arrangement: some shards, and one keyway in front of them.

use super::client::Client;
use super::keyway::{Keyway, KeywayBuilder};
use super::node::{Node, NodeBuilder};

/// The line of `proxy.toml` under which keys in several slots get `CROSSSLOT`.
pub const REFUSE: &str = "placement.cross_shard = 'refuse'";

/// A shard's nodes, by the roles in which they started.
pub struct Shard {
    pub name: String,
    pub master: Node,
    pub replicas: Vec<Node>,
}

impl Shard {
    #[track_caller]
    pub fn start(name: &str, replicas: usize, node: &NodeBuilder) -> Shard {
        let master = node.start();
        let replicas = (0..replicas).map(|_| node.replica_of(&master)).collect();
        Shard { name: name.to_owned(), master, replicas }
    }

    /// Shards named `a`, `b`, `c` and so on.
    pub fn start_many(count: usize, replicas: usize, node: &NodeBuilder) -> Vec<Shard> {
        ('a'..='z').take(count).map(|name| Shard::start(&name.to_string(), replicas, node)).collect()
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        [&self.master].into_iter().chain(&self.replicas)
    }
}

impl KeywayBuilder {
    pub fn shards(self, shards: &[Shard]) -> Self {
        shards.iter().fold(self, |builder, shard| {
            builder.shard(&shard.name, &shard.master, &shard.replicas.iter().collect::<Vec<_>>())
        })
    }
}

pub struct Deployment {
    // First, so that it stops before its nodes do and its log ends where the test did.
    pub keyway: Keyway,
    pub shards: Vec<Shard>,
}

impl Deployment {
    /// `shards` shards with `replicas` replicas each, and `config` merged into `proxy.toml`.
    #[track_caller]
    pub fn start(shards: usize, replicas: usize, config: &str) -> Deployment {
        Deployment::over(Shard::start_many(shards, replicas, &Node::builder()), config)
    }

    #[track_caller]
    pub fn over(shards: Vec<Shard>, config: &str) -> Deployment {
        Deployment { keyway: Keyway::builder().shards(&shards).config(config).start(), shards }
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        self.keyway.client()
    }

    #[track_caller]
    pub fn shard(&self, name: &str) -> &Shard {
        self.shards.iter().find(|shard| shard.name == name).expect("no such shard")
    }

    /// The nodes that started as masters.
    pub fn masters(&self) -> impl Iterator<Item = &Node> {
        self.shards.iter().map(|shard| &shard.master)
    }

    /// Starts a replica of the master of `shard`, in sync, that keyway is not told of.
    #[track_caller]
    pub fn unlisted_replica(&self, shard: &str) -> Node {
        Node::replica_of(self.current_master(shard))
    }

    /// The node that keyway now takes for the master of `shard`.
    #[track_caller]
    pub fn current_master(&self, shard: &str) -> &Node {
        let address = self.keyway.master_of(shard);
        self.shards
            .iter()
            .flat_map(Shard::nodes)
            .find(|node| node.address() == address)
            .expect("no such node")
    }
}
