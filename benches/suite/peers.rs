//! The other programs that keyway is measured against, each started as its manual says.

use std::ffi::OsStr;
use std::fs;
use std::ops::Deref;
use std::process::Command;

use tempfile::TempDir;

use crate::machine::on_proxy_core;
use crate::support::{Client, Node, Port, Process, Server, cmd, scratch_dir, wait_until};

/// The slots of three masters, as `redis-cli --cluster create` deals them.
pub const CLUSTER_SLOTS: [(u16, u16); 3] = [(0, 5460), (5461, 10922), (10923, 16383)];

/// A server that reads one config file.
pub struct Peer {
    process: Process,
    ports: Vec<Port>,
    _dir: TempDir,
}

impl Peer {
    pub fn twemproxy(nodes: &[Node]) -> Peer {
        let (port, stats) = (Port::reserve(), Port::reserve());
        let servers: String = nodes.iter().map(|node| format!("    - {}:1\n", node.address())).collect();
        let config = format!(
            "pool:\n  listen: {}\n  redis: true\n  hash: fnv1a_64\n  distribution: ketama\n  \
             backlog: 4096\n  preconnect: true\n  servers:\n{servers}",
            port.address()
        );
        let mut command = pinned("nutcracker");
        command.args(["--stats-addr", "127.0.0.1", "--stats-port", &stats.number().to_string(), "-c"]);
        Peer::start(command, &config, &[], vec![port, stats])
    }

    pub fn predixy(program: &OsStr, nodes: &[Node]) -> Peer {
        let port = Port::reserve();
        let group = |node: &Node| format!("Group g{} {{\n+ {}\n}}\n", node.port(), node.address());
        let config = format!(
            "Bind {}\nWorkerThreads 1\nLogInfoSample 0\nLogNoticeSample 0\nStandaloneServerPool {{\n\
             Hash crc16\nHashTag \"{{}}\"\nDistribution modula\nRefreshMethod fixed\n{}}}\n",
            port.address(),
            nodes.iter().map(group).collect::<String>(),
        );
        Peer::start(pinned(program), &config, &[], vec![port])
    }

    /// One of three that watch `master` under the name `a`.
    pub fn sentinel(master: &Node, down_after_ms: u32) -> Peer {
        let port = Port::reserve();
        let config = format!(
            "port {}\nbind 127.0.0.1\nsentinel monitor a 127.0.0.1 {} 2\n\
             sentinel down-after-milliseconds a {down_after_ms}\nsentinel failover-timeout a 10000\n",
            port.number(),
            master.port(),
        );
        Peer::start(Command::new(Server::UnderTest.program()), &config, &["--sentinel"], vec![port])
    }

    /// Runs `command`, then the file's name, then `last_args`. It serves on the first of `ports`.
    fn start(mut command: Command, config: &str, last_args: &[&str], ports: Vec<Port>) -> Peer {
        let dir = scratch_dir();
        let path = dir.path().join("config");
        fs::write(&path, config).unwrap();
        command.arg(path).args(last_args).current_dir(dir.path());
        let peer = Peer { process: Process::start(command), ports, _dir: dir };
        peer.wait_until_up(|| Client::try_connect(&peer.address()).is_ok());
        peer
    }

    pub fn address(&self) -> String {
        self.ports[0].address()
    }
}

impl Deref for Peer {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

fn pinned(program: impl AsRef<OsStr>) -> Command {
    let [taskset, args @ ..] = on_proxy_core();
    let mut command = Command::new(taskset);
    command.args(args).arg(program);
    command
}

/// A Redis Cluster whose first three nodes share the slots.
pub struct Cluster {
    pub nodes: Vec<Node>,
    _bus_ports: Vec<Port>,
}

impl Cluster {
    /// The nodes beyond the third are masters with no slots.
    pub fn start(size: usize, node_timeout_ms: u32) -> Cluster {
        let bus_ports: Vec<_> = (0..size).map(|_| Port::reserve()).collect();
        let start = |bus: &Port| {
            let builder =
                Node::builder().config(format!("cluster-enabled yes\ncluster-port {}", bus.number()));
            builder.config(format!("cluster-node-timeout {node_timeout_ms}")).start()
        };
        let nodes: Vec<_> = bus_ports.iter().map(start).collect();
        for (node, (first, last)) in nodes.iter().zip(CLUSTER_SLOTS) {
            node.call(cmd!["CLUSTER", "ADDSLOTSRANGE", first, last]);
        }
        for (index, node) in nodes.iter().enumerate() {
            node.call(cmd!["CLUSTER", "SET-CONFIG-EPOCH", index + 1]);
        }
        for (index, node) in nodes.iter().enumerate() {
            for (other, bus) in nodes.iter().zip(&bus_ports).take(index) {
                node.call(cmd!["CLUSTER", "MEET", "127.0.0.1", other.port(), bus.number()]);
            }
        }
        let cluster = Cluster { nodes, _bus_ports: bus_ports };
        cluster.wait_until_all_see(" master ", size - 1);
        cluster
    }

    /// Makes the nodes beyond the third replicas of the first.
    pub fn replicate_first(&self) {
        let (master, replicas) = (&self.nodes[0], &self.nodes[3..]);
        for replica in replicas {
            replica.call(cmd!["CLUSTER", "REPLICATE", master.call("CLUSTER MYID").text()]);
            replica.wait_until_synced_with(master);
        }
        self.wait_until_all_see("slave ", replicas.len());
    }

    fn wait_until_all_see(&self, flag: &str, count: usize) {
        wait_until("the cluster's nodes agree", || {
            self.nodes.iter().all(|node| {
                node.call("CLUSTER INFO").info()["cluster_state"] == "ok"
                    && node.call("CLUSTER NODES").text().matches(flag).count() == count
            })
        });
    }
}
