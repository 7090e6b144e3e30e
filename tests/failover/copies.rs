//! The best copy of a shard's data is never synced away unasked.

use serde_json::json;

use crate::site::*;
use crate::support::*;

/// Redis's own delay before a full sync, which the harness otherwise turns off.
const SYNC_DELAY: &str = "repl-diskless-sync-delay 5";

/// A shard in which `k` is "new", and "old" in the master's snapshot.
fn site_with_old_snapshot(replica_config: &str, config: &str) -> Deployment {
    let master = Node::start();
    let replica = Node::builder().config(replica_config).replica_of(&master);
    master.add_config(SYNC_DELAY);
    let site = shard_of(master, vec![replica], config);
    put(&site, "k", "old");
    site.shards[0].master.save();
    put(&site, "k", "new");
    site
}

fn assert_recovers_on(site: &Deployment, node: &Node) {
    wait_for_master(&site.keyway, node);
    assert_eq!(site.client().call("GET k"), "new");
}

#[test]
fn a_master_that_loads_an_old_snapshot_under_a_freeze_wipes_nothing() {
    let site = site_with_old_snapshot("", "");
    let (master, replica) = pair(&site);
    site.keyway.post("/freeze", json!({})).ok();
    master.restart();
    wait_for_problem(&site.keyway, &replica.address(), "is detached");
    site.keyway.post("/unfreeze", json!({})).ok();
    assert_recovers_on(&site, replica);
}

#[test]
fn a_master_that_loads_an_old_snapshot_while_etcd_is_down_wipes_nothing() {
    let etcd = Etcd::start();
    let site = site_with_old_snapshot("", &format!("state.etcd = [{:?}]", etcd.url()));
    let (master, replica) = pair(&site);
    etcd.kill();
    master.restart();
    wait_for_problem(&site.keyway, &replica.address(), "is detached");
    etcd.restart();
    assert_recovers_on(&site, replica);
}

#[test]
fn force_alone_does_not_wipe_a_better_copy_with_priority_zero() {
    for restart in [Node::restart_empty, Node::restart] {
        let site = site_with_old_snapshot("replica-priority 0", "");
        let (master, replica) = pair(&site);
        restart(master);
        let advice = format!("--to {}", replica.address());
        wait_for_event(&site.keyway, &advice);
        site.keyway.post("/shards/a/switchover", json!({ "force": true })).ok();
        wait_until("it fails with advice", || site.keyway.get("/operations").to_string().contains(&advice));
        site.keyway.operate("/shards/a/switchover", json!({ "to": replica.address(), "force": true }));
        assert_recovers_on(&site, replica);
    }
}

#[test]
fn an_empty_master_waits_for_a_dead_replica_that_has_the_data_on_disk() {
    for is_frozen in [false, true] {
        let site = site_with_old_snapshot("appendonly yes\nappendfsync always", "");
        let (master, replica) = pair(&site);
        wait_until("its log is written, and keyway has seen its key", || {
            ["aof_rewrite_in_progress", "aof_rewrite_scheduled"]
                .iter()
                .all(|field| replica.info(field) == "0")
                && status(&site.keyway, &replica.address())["keys"] == 1
        });
        if is_frozen {
            site.keyway.post("/freeze", json!({})).ok();
        }
        site.keyway.freeze();
        replica.kill();
        master.restart_empty();
        site.keyway.thaw();
        wait_for_problem(&site.keyway, &replica.address(), "refuses connections");
        wait_for_event(&site.keyway, "cannot show it yet");
        replica.restart();
        wait_for_problem(&site.keyway, &replica.address(), "is detached");
        site.keyway.operate("/shards/a/switchover", json!({ "force": true }));
        assert_recovers_on(&site, replica);
    }
}

#[test]
fn a_listed_node_with_unknown_keys_outlasts_a_master_that_is_down_at_the_first_start() {
    let (master, full) = (Node::start(), Node::start());
    full.call("SET precious 1");
    master.kill();
    let keyway = Keyway::builder().shard("a", &master, &[&full]).start();
    wait_for_event(&keyway, "no replica is promoted");
    master.restart_empty();
    wait_for_event(&keyway, "is empty and would wipe");
    keyway.operate("/shards/a/switchover", json!({ "to": master.address(), "force": true }));
    wait_for_event(&keyway, "holds keys of unknown origin");
    assert_eq!(full.calls_of("replicaof"), 0);
    assert_eq!(full.call("GET precious"), "1");
}

#[test]
fn a_replica_that_is_up_before_its_master_at_the_first_start_is_attached_again() {
    let master = Node::start();
    master.call("SET k v");
    let replica = Node::replica_of(&master);
    for node in [&master, &replica] {
        node.save();
        node.kill();
    }
    replica.restart();
    let keyway = Keyway::builder().shard("a", &master, &[&replica]).start();
    wait_for_problem(&keyway, &replica.address(), "is detached");
    master.restart();
    wait_until_healthy(&keyway);
    assert_eq!(keyway.client().call("GET k"), "v");
}
