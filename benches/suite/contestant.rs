//! A server under load: one worker on a core of its own, with its own nodes on the other core.

use std::env;
use std::ops::Deref;

use crate::machine::{on_load_core, on_proxy_core};
use crate::peers::Peer;
use crate::support::{Authority, Client, Keyway, KeywayBuilder, Node, NodeBuilder, Process};

/// Every keyway of the benchmarks starts from here.
pub fn keyway() -> KeywayBuilder {
    let builder = Keyway::builder().config("workers = 1");
    match env::var_os("KEYWAY_BIN") {
        Some(program) => builder.program(program),
        None => builder,
    }
}

/// The older keyway that `KEYWAY_BASELINE_BIN` names.
pub fn baseline() -> Option<KeywayBuilder> {
    env::var_os("KEYWAY_BASELINE_BIN").map(|program| keyway().program(program))
}

pub fn pinned_node() -> NodeBuilder {
    Node::builder().wrapped_in(&on_load_core())
}

fn masters(count: usize) -> Vec<Node> {
    (0..count).map(|_| pinned_node().start()).collect()
}

pub struct Contestant {
    pub name: String,
    pub address: String,
    /// Issued its certificate, if it serves TLS.
    pub authority: Option<Authority>,
    server: Box<dyn Deref<Target = Process>>,
    pub nodes: Vec<Node>,
}

impl Contestant {
    /// keyway over three masters, with `config` merged into its file.
    pub fn keyway(name: &str, config: &str) -> Contestant {
        Contestant::keyway_over(name, keyway().wrapped_in(&on_proxy_core()).config(config), 3, 0)
    }

    pub fn keyway_with_shards(name: &str, config: &str, shards: usize, replicas: usize) -> Contestant {
        Contestant::keyway_over(name, keyway().wrapped_in(&on_proxy_core()).config(config), shards, replicas)
    }

    pub fn keyway_over(name: &str, mut builder: KeywayBuilder, shards: usize, replicas: usize) -> Contestant {
        let mut nodes = Vec::new();
        for (index, master) in masters(shards).into_iter().enumerate() {
            let followers: Vec<_> = (0..replicas).map(|_| pinned_node().replica_of(&master)).collect();
            builder = builder.shard(&format!("s{index}"), &master, &followers.iter().collect::<Vec<_>>());
            nodes.extend(followers.into_iter().chain([master]));
        }
        let keyway = builder.start();
        Contestant::new(name, keyway.address(), keyway, nodes)
    }

    /// TLS between clients and keyway; its nodes are reached in the clear.
    pub fn keyway_with_tls(name: &str) -> Contestant {
        let authority = Authority::generate();
        let identity = authority.issue();
        let config = format!("[clients.tls]\ncert = {:?}\nkey = {:?}", identity.cert, identity.key);
        Contestant { authority: Some(authority), ..Contestant::keyway(name, &config) }
    }

    /// keyway, twemproxy and, if `PREDIXY_BIN` names it, Predixy.
    pub fn all_proxies(shards: usize) -> Vec<Contestant> {
        let mut all =
            vec![Contestant::keyway_with_shards("keyway", "", shards, 0), Contestant::twemproxy(shards)];
        if let Some(program) = env::var_os("PREDIXY_BIN") {
            all.push(Contestant::peer("Predixy", shards, |nodes| Peer::predixy(&program, nodes)));
        }
        all
    }

    pub fn twemproxy(shards: usize) -> Contestant {
        Contestant::peer("twemproxy", shards, Peer::twemproxy)
    }

    fn peer(name: &str, shards: usize, start: impl Fn(&[Node]) -> Peer) -> Contestant {
        let nodes = masters(shards);
        let peer = start(&nodes);
        Contestant::new(name, peer.address(), peer, nodes)
    }

    /// A node with no proxy, placed as the proxies' nodes are.
    pub fn bare_node() -> Contestant {
        let node = pinned_node().start();
        Contestant::new("no proxy", node.address(), node, Vec::new())
    }

    fn new(
        name: &str,
        address: String,
        server: impl Deref<Target = Process> + 'static,
        nodes: Vec<Node>,
    ) -> Contestant {
        Contestant { name: name.to_owned(), address, authority: None, server: Box::new(server), nodes }
    }

    pub fn process(&self) -> &Process {
        &self.server
    }

    pub fn client(&self) -> Client {
        match &self.authority {
            Some(authority) => {
                Client::try_connect_tls(&self.address, &authority.client_config(None)).unwrap()
            }
            None => Client::connect(&self.address),
        }
    }

    /// The arguments that point `redis-benchmark` or `redis-cli` at it.
    pub fn tool_args(&self) -> Vec<String> {
        let (host, port) = self.address.split_once(':').unwrap();
        let mut args = Vec::from(["-h", host, "-p", port].map(str::to_owned));
        if let Some(authority) = &self.authority {
            args.extend(["--tls".to_owned(), "--cacert".to_owned(), authority.cert().display().to_string()]);
        }
        args
    }
}
