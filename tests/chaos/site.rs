//! The servers of a chaos run, and how to tell that they have recovered.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value as Json, json};

use crate::evidence::Evidence;
use crate::support::{Client, EtcdCluster, Keyway, Network, Node, Shard, http, wait_for, wait_until};
use crate::tally::Tally;

/// Short enough for a freeze of a second or two to run into each of them.
const TIMEOUTS: &str = r#"
failover.down_after = "600ms"
failover.hold = "2s"
"#;
pub const BACKEND_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    File,
    Etcd,
}

pub struct Site {
    pub proxies: Vec<Keyway>,
    /// Also those that have left, or have yet to join.
    pub shards: Vec<Shard>,
    /// For each shard by name, held during a fault.
    turns: HashMap<String, Mutex<()>>,
    /// The one with the highest epoch that any proxy has shown.
    topology: Mutex<Json>,
    /// For each shard by name, a replica that keyway is not told of.
    pub unlisted: HashMap<String, Node>,
    pub etcd: Option<EtcdCluster>,
    /// By shard, a proxy whose packets do not reach the master, and since when.
    pub muted: Mutex<HashMap<String, (usize, Duration)>>,
    pub evidence: Evidence,
    pub tally: Tally,
    pub network: Network,
}

impl Site {
    pub fn start(state: State, durability: &str, evidence: Evidence) -> Site {
        let network = Network::isolate();
        evidence.note(format!("partitions by {:?}", network.mechanism()));
        let start = |(name, replicas)| Shard::start(name, replicas, &Node::builder());
        let shards = Vec::from([("a", 2), ("b", 2), ("c", 1), ("d", 1)].map(start));
        let turns = shards.iter().map(|shard| (shard.name.clone(), Mutex::default())).collect();
        let unlisted =
            shards.iter().map(|shard| (shard.name.clone(), Node::replica_of(&shard.master))).collect();
        let etcd = (state == State::Etcd).then(EtcdCluster::start);
        let builder = Keyway::builder()
            .shards(&shards[..3])
            .config(TIMEOUTS)
            .config(format!("backend.timeout = \"{BACKEND_TIMEOUT:?}\""))
            .config(format!("failover.durability = {durability:?}"));
        let proxies = match &etcd {
            None => vec![builder.start()],
            Some(etcd) => {
                let builder = builder.config(etcd.config());
                (0..3).map(|_| builder.start()).collect()
            }
        };
        let (topology, muted, tally) =
            (Mutex::new(proxies[0].get("/topology")), Mutex::default(), Tally::default());
        Site { proxies, shards, turns, topology, unlisted, etcd, muted, evidence, tally, network }
    }

    /// Waits for the end of the shard's fault, and lets no other begin.
    pub fn spare(&self, shard: &Shard) -> MutexGuard<'_, ()> {
        self.turns[&shard.name].lock()
    }

    /// It may lag, but never goes back, though a proxy that is cut off shows an old one.
    pub fn topology(&self) -> Json {
        let shown = self.get("/topology").unwrap_or_default();
        let mut newest = self.topology.lock();
        if shown["epoch"].as_u64() > newest["epoch"].as_u64() {
            *newest = shown;
        }
        newest.clone()
    }

    pub fn listed_shards(&self) -> Vec<&Shard> {
        let topology = self.topology();
        let listed = topology["shards"].as_array().unwrap();
        self.shards.iter().filter(|shard| listed.iter().any(|entry| entry["name"] == shard.name)).collect()
    }

    fn lists(&self, shard: &Shard) -> bool {
        self.listed_shards().iter().any(|listed| listed.name == shard.name)
    }

    /// Whether a request that has just failed with `error` cannot have reached its master.
    pub fn was_dropped(&self, proxy: usize, sent: Duration, error: &str) -> bool {
        self.muted.lock().iter().any(|(shard, &(muted, since))| {
            muted == proxy && since < sent && error.contains(&format!("on shard {shard:?}"))
        })
    }

    /// The answer of any proxy that gives one.
    pub fn get(&self, path: &str) -> Option<Json> {
        let response = fastrand::choice(&self.proxies)?.try_api("GET", path, None).ok()?;
        (response.status == 200).then(|| response.json())
    }

    /// Asks any proxy for an operation and returns it as it ended, or why it was not accepted.
    /// `route` is like `POST /moves`.
    pub fn operate(&self, route: &str, body: &Json, cancel_after: Option<Duration>) -> Result<Json, String> {
        let ask = |route: &str, body: &Json| {
            let (method, path) = route.split_once(' ').unwrap();
            let proxy = &self.proxies[fastrand::usize(..self.proxies.len())];
            let response = proxy.try_api(method, path, Some(body)).map_err(|error| error.to_string())?;
            if response.status < 300 { Ok(response.json()) } else { Err(response.body) }
        };
        let path = format!("/operations/{}", ask(route, body)?["id"].to_string().trim_matches('"'));
        if let Some(delay) = cancel_after {
            sleep(delay);
            // It may be over already, or the proxy may be the one that is down.
            let _ = ask(&format!("POST {path}/cancel"), &json!({}));
        }
        let mut phases = Vec::new();
        Ok(wait_for(&format!("{path} ends"), || {
            let now = self.get(&path)?;
            if !phases.contains(&now["phase"]) {
                phases.push(now["phase"].clone());
                self.evidence.note(format!("{path} is {}", now["phase"]));
            }
            Some(now).filter(|now| now["state"] != "running")
        }))
    }

    /// Waits until all proxies serve and one of them leads, and returns which.
    pub fn wait_for_leader(&self) -> usize {
        self.proxies.iter().for_each(Keyway::wait_until_ready);
        wait_for("a proxy leads", || {
            self.proxies.iter().position(|proxy| proxy.metric("keyway_leader", &[]) == 1.0)
        })
    }

    /// Waits until every node of `shard` has all that was written so far, and returns the master.
    /// Until then a second fault could destroy the only copy of a write. `None` if the shard is not listed.
    pub fn wait_until_whole<'s>(&self, shard: &'s Shard) -> Option<&'s Node> {
        let mut goal = None;
        wait_for(&format!("shard {} has one master and every replica follows it", shard.name), || {
            if !self.lists(shard) {
                return Some(None);
            }
            let reports: Vec<_> = shard.nodes().map(replication).collect::<Option<_>>()?;
            let (master, report) = shard.nodes().zip(&reports).find(|(_, info)| info["role"] == "master")?;
            let offset = |info: &HashMap<String, String>| info["master_repl_offset"].parse::<u64>().unwrap();
            let goal = goal.get_or_insert((master.port(), offset(report)));
            if goal.0 != master.port() {
                *goal = (master.port(), offset(report));
            }
            let follows = |info: &&HashMap<String, String>| {
                info.get("master_port") == Some(&master.port().to_string())
                    && info["master_link_status"] == "up"
                    && offset(info) >= goal.1
            };
            let whole = reports.iter().filter(follows).count() == shard.replicas.len();
            (whole && self.is_seen_whole(shard, master)).then_some(Some(master))
        })
    }

    /// keyway promotes only a replica that it has seen in sync.
    fn is_seen_whole(&self, shard: &Shard, master: &Node) -> bool {
        let Some(Json::Array(nodes)) = self.get("/nodes") else { return false };
        let mut own = nodes.iter().filter(|node| node["shard"] == shard.name).peekable();
        own.peek().is_some()
            && own.all(|node| {
                node["healthy"] == true && (node["role"] == "master") == (node["address"] == master.address())
            })
    }

    /// Waits until a node of `shard` other than `absent` is a master, or the shard has left.
    pub fn wait_for_another_master(&self, shard: &Shard, absent: &Node) {
        wait_until(&format!("shard {} has a master besides {}", shard.name, absent.address()), || {
            let others = shard.nodes().filter(|node| node.port() != absent.port());
            others.filter_map(replication).any(|info| info["role"] == "master") || !self.lists(shard)
        });
    }

    /// Waits until nothing is left to repair or to move, and returns the masters of the listed shards.
    pub fn wait_until_calm(&self) -> Vec<&Node> {
        self.wait_for_leader();
        wait_until("no operation runs", || {
            let operations = self.get("/operations").unwrap_or_default();
            // A move that has failed may still wait to clean up, and then drops a shard that was joining.
            let is_over = |one: &Json| one["state"] != "running" && one["waiting_for"].is_null();
            operations.as_array().is_some_and(|all| all.iter().all(is_over))
        });
        wait_until("every proxy has the newest topology", || {
            let newest = self.topology();
            self.proxies.iter().all(|proxy| proxy.get("/topology")["epoch"] == newest["epoch"])
        });
        self.shards.iter().filter_map(|shard| self.wait_until_whole(shard)).collect()
    }

    /// Waits until every request across shards is finished, and its journal is deleted. Returns the masters.
    pub fn wait_until_tidy(&self) -> Vec<&Node> {
        let masters = self.wait_until_calm();
        wait_until("keyway's own keys are gone", || {
            masters.iter().all(|master| master.call("KEYS __keyway__:*").items().is_empty())
        });
        masters
    }

    /// Returns as soon as a journal shows a new step of a script that runs in keyway, or after a second.
    pub fn await_step_of_script(&self) {
        let nodes = self.shards.iter().flat_map(Shard::nodes);
        let mut clients: Vec<_> =
            nodes.filter_map(|node| Client::try_connect(&node.address()).ok()).collect();
        // A node may be frozen.
        clients.iter().for_each(|client| client.set_timeout(Duration::from_millis(50)));
        let mut steps = || {
            let mut fields = HashSet::new();
            clients.retain_mut(|client| match client.try_call("HKEYS __keyway__:journal") {
                Ok(names) if !names.is_error() => {
                    fields.extend(names.texts().into_iter().filter(|name| name.ends_with("/r")));
                    true
                }
                _ => false,
            });
            fields
        };
        let (old, start) = (steps(), Instant::now());
        while start.elapsed() < Duration::from_secs(1) && steps().is_subset(&old) {
            sleep(Duration::from_micros(100));
        }
    }

    pub fn keep_logs(&self) {
        for (index, proxy) in self.proxies.iter().enumerate() {
            self.evidence.keep_file(&format!("proxy-{index}.log"), &proxy.log_path());
            if let Ok(metrics) = http(&proxy.admin_address(), "GET", "/metrics", &[], "") {
                fs::write(self.evidence.dir().join(format!("proxy-{index}.metrics")), metrics.body).unwrap();
            }
            self.evidence.keep_file("state.json", &proxy.dir().join("keyway.state.json"));
        }
        for shard in &self.shards {
            for node in shard.nodes().chain([&self.unlisted[&shard.name]]) {
                self.evidence
                    .keep_file(&format!("node-{}-{}.log", shard.name, node.port()), &node.log_path());
            }
        }
        eprintln!("the schedule, logs and histories are in {}", self.evidence.dir().display());
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.keep_logs();
        }
    }
}

/// `None` if the node is down, or if a change of role closed the connection.
fn replication(node: &Node) -> Option<HashMap<String, String>> {
    let reply = Client::try_connect(&node.address()).ok()?.try_call("INFO replication").ok()?;
    (!reply.is_error()).then(|| reply.info())
}

pub fn describe(operation: &Json) -> String {
    format!("operation {} ended as {} with error {}", operation["id"], operation["state"], operation["error"])
}
