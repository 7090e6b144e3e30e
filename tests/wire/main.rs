//! What a client sees on the wire.
//!
//! With three shards, the keys `a:3` and `a:7` are in two slots of shard `a`, `b:3` and `b:7` on
//! `b`, and `c:3` and `c:7` on `c`. The pins `queues`, `jobs` and `rest` fall on `a`, `b` and `c`.

#[path = "../support/mod.rs"]
mod support;

mod blocking;
mod budgets;
mod connection;
mod cross_shard;
mod cursors;
mod discovery;
mod framing;
mod isolation;
mod keyspace;
mod lifecycle;
mod like_redis;
mod limits;
mod long_outages;
mod modules;
mod monitor;
mod outages;
mod pubsub;
mod refused_transactions;
mod routing;
mod script_proofs;
mod scripts;
mod scripts_in_keyway;
mod server;
mod settings;
mod slowlog;
mod statistics;
mod subscriptions;
mod tracking;
mod transactions;

use std::time::Duration;

use support::*;

/// Long enough for a reply that should not come to come, on a machine that is not overloaded.
const A_MOMENT: Duration = Duration::from_millis(200);

/// One key on each of three shards.
const SPREAD: [&str; 3] = ["a:3", "b:3", "c:3"];

fn three_shards(config: &str) -> Deployment {
    Deployment::start(3, 0, config)
}

/// The number of keys in database 0 of each master.
fn sizes(site: &Deployment) -> Vec<i64> {
    site.masters().map(|node| node.call("DBSIZE").int()).collect()
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

/// Waits until exactly `count` connections are in a blocking command on `node`.
#[track_caller]
fn wait_for_blocked(node: &Node, count: usize) {
    wait_until(&format!("{count} clients are blocked"), || node.info("blocked_clients") == count.to_string());
}
