//! What the tests of failover share.

use std::time::Duration;

use serde_json::Value;

use crate::support::*;

/// Long enough for a loaded machine, short enough to wait out.
pub const QUICK: &str = r#"failover.down_after = "1s""#;
/// More than [`QUICK`] and the verdict that follows it.
pub const PAST_DOWN_AFTER: Duration = Duration::from_millis(2200);

/// One shard `a` whose replicas keyway has seen in sync.
pub fn one_shard(replicas: usize, config: &str) -> Deployment {
    ready(Deployment::start(1, replicas, config))
}

/// One shard `a` of these nodes.
pub fn shard_of(master: Node, replicas: Vec<Node>, config: &str) -> Deployment {
    ready(Deployment::over(vec![Shard { name: "a".to_owned(), master, replicas }], config))
}

pub fn ready(site: Deployment) -> Deployment {
    wait_until_healthy(&site.keyway);
    site
}

/// The first shard's master and first replica, as they started.
pub fn pair(site: &Deployment) -> (&Node, &Node) {
    (&site.shards[0].master, &site.shards[0].replicas[0])
}

pub fn wait_until_healthy(keyway: &Keyway) {
    wait_until("every node is healthy", || nodes(keyway).iter().all(|node| node["healthy"] == true));
}

pub fn nodes(keyway: &Keyway) -> Vec<Value> {
    keyway.get("/nodes").as_array().unwrap().clone()
}

/// The entry of `address` in `/nodes`.
pub fn status(keyway: &Keyway, address: &str) -> Value {
    nodes(keyway).into_iter().find(|node| node["address"] == address).expect("no such node")
}

pub fn wait_for_problem(keyway: &Keyway, address: &str, text: &str) {
    wait_until(&format!("{address} {text}"), || {
        status(keyway, address)["problem"].as_str().is_some_and(|problem| problem.contains(text))
    });
}

pub fn wait_for_master(keyway: &Keyway, node: &Node) {
    wait_until("the node is the master of shard a", || {
        keyway.master_of("a") == node.address()
            && status(keyway, &node.address())["healthy"] == true
            && keyway.metric("keyway_shard_up", &[("shard", "a")]) == 1.0
    });
}

pub fn wait_for_event(keyway: &Keyway, text: &str) {
    wait_until(&format!("an event says {text:?}"), || keyway.get("/events").to_string().contains(text));
}

pub fn epoch(keyway: &Keyway) -> u64 {
    keyway.get("/topology")["epoch"].as_u64().unwrap()
}

/// Checks that not even the first step of a failover is taken for `period`.
pub fn assert_undisturbed(keyway: &Keyway, since: u64, period: Duration) {
    holds_for(period, "the topology stays as it is", || epoch(keyway) == since);
}

/// Writes `key` through keyway, and waits until the replicas of shard `a` have it.
pub fn put(site: &Deployment, key: &str, value: &str) {
    site.client().ok(["SET", key, value]);
    let master = site.current_master("a");
    for node in
        site.shards[0].nodes().filter(|node| node.exit_status().is_none() && node.port() != master.port())
    {
        node.wait_until_synced_with(master);
    }
}

/// A replica whose link to `master` a test can stall.
pub fn relayed_replica(master: &Node, config: &str) -> (Node, Relay) {
    let relay = Relay::to(&master.address());
    let replica = Node::builder().config(format!("replicaof 127.0.0.1 {}\n{config}", relay.port())).start();
    replica.wait_until_synced_with(master);
    (replica, relay)
}

/// Whether the state file says of any replica that it has fallen behind.
pub fn is_any_out_of_sync(keyway: &Keyway) -> bool {
    std::fs::read_to_string(keyway.dir().join("keyway.state.json")).unwrap().contains("lapsed")
}
