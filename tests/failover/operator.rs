//! Switchovers, replicas and freezes that an operator asks for.

use serde_json::json;

use crate::site::*;
use crate::support::*;

#[test]
fn switchovers_under_writes_go_unnoticed() {
    for durability in ["async", "replicated"] {
        let site = one_shard(2, &format!("failover.durability = {durability:?}\nfailover.min_replicas = 1"));
        let writers = Writers::start(&site.keyway.address(), 2);
        for to in site.shards[0].replicas.iter().chain([&site.shards[0].master]) {
            writers.wait_for_more(20);
            let done = site.keyway.operate("/shards/a/switchover", json!({ "to": to.address() }));
            assert_eq!(done["result"]["master"], to.address());
            wait_until_healthy(&site.keyway);
        }
        writers.wait_for_more(20);
        writers.audit(&mut site.client()).assert_unnoticed();
        let full_syncs: u32 =
            site.shards[0].nodes().map(|n| n.info("sync_full").parse::<u32>().unwrap()).sum();
        assert_eq!(full_syncs, 2, "only the first syncs are full ones");
    }
}

#[test]
fn a_switchover_that_cannot_be_is_refused_with_the_reason() {
    let site = one_shard(1, "");
    let (master, replica) = pair(&site);
    let refused = |shard: &str, body, status, text: &str| {
        let answer = site.keyway.post(&format!("/shards/{shard}/switchover"), body);
        assert!(answer.status == status && answer.body.contains(text), "{} {}", answer.status, answer.body);
    };
    refused("z", json!({}), 404, "no shard");
    refused("a", json!({ "to": "nonsense" }), 400, "host:port");
    refused("a", json!({ "to": "127.0.0.1:1" }), 422, "not one of its nodes");
    refused("a", json!({ "to": master.address() }), 409, "already");
    replica.kill();
    wait_for_problem(&site.keyway, &replica.address(), "refuses");
    refused("a", json!({ "to": replica.address() }), 422, "refuses connections");
    refused("a", json!({ "force": true }), 422, "no replica");
    assert_eq!(site.keyway.get("/operations"), json!([]));
}

#[test]
fn a_switchover_to_a_replica_that_does_not_catch_up_is_called_off_unless_forced() {
    let master = Node::start();
    let (replica, relay) = relayed_replica(&master, "");
    let site = shard_of(master, vec![replica], r#"failover.hold = "2s""#);
    let (master, replica) = pair(&site);
    relay.stall(Flow::Both);
    site.client().ok("SET k v");
    let ended = site.keyway.outcome(&site.keyway.post("/shards/a/switchover", json!({})).ok());
    assert!(ended["error"].as_str().unwrap().contains("did not catch up"), "{ended}");
    assert_eq!(site.client().call("SET k w"), "OK");
    assert!(master.is_master());

    site.keyway.operate("/shards/a/switchover", json!({ "force": true }));
    assert!(replica.is_master() && site.client().call("GET k").is_nil());
}

#[test]
fn replicas_and_their_replicas_are_added_and_removed() {
    let site = one_shard(0, "");
    let (keyway, master, first, second) =
        (&site.keyway, &site.shards[0].master, Node::start(), Node::start());
    site.client().ok("SET k v");
    keyway.cli(&["replica", "add", "a", &first.address()]).success();
    keyway.operate("/shards/a/replicas", json!({ "address": second.address(), "upstream": first.address() }));
    assert!(first.follows(master) && second.follows(&first));
    assert_eq!(second.call("GET k"), "v");
    assert_eq!(status(keyway, &second.address())["upstream"], first.address());

    first.kill();
    wait_until("it follows the master while its upstream is away", || second.follows(master));
    first.restart();
    wait_until("it is back behind its upstream", || second.follows(&first));

    keyway.cli(&["replica", "remove", "a", &first.address()]).success();
    assert_eq!(keyway.shard("a")["replicas"], json!([second.address()]));
    assert!(first.is_master());
    wait_until("its follower moves up", || second.follows(master));
    assert!(!keyway.metrics().contains(&first.address()));
    assert_eq!(keyway.delete(&format!("/shards/a/replicas/{}", first.address())).status, 404);
    assert_eq!(keyway.delete(&format!("/shards/a/replicas/{}", master.address())).status, 409);
}

#[test]
fn a_replica_that_left_one_shard_can_join_another() {
    let site = ready(Deployment::start(2, 1, ""));
    let node = pair(&site).1;
    put(&site, &site.keyway.key_on("a", "k"), "v");
    site.keyway.delete(&format!("/shards/a/replicas/{}", node.address())).ok();
    site.keyway.operate("/shards/b/replicas", json!({ "address": node.address(), "force": true }));
    assert!(node.follows(&site.shard("b").master));
}

#[test]
fn a_chain_of_replicas_outlives_its_master() {
    let site = one_shard(1, "");
    let ((master, replica), last) = (pair(&site), Node::start());
    site.keyway
        .operate("/shards/a/replicas", json!({ "address": last.address(), "upstream": replica.address() }));
    master.kill();
    wait_for_master(&site.keyway, replica);
    site.client().ok("SET k v");
    wait_until("the last has the write", || last.call("GET k") == "v");
}

#[test]
fn a_node_that_would_lose_keys_or_does_not_answer_is_not_added() {
    let site = one_shard(0, "");
    let (node, unused) = (Node::start(), Port::reserve());
    node.call("SET precious 1");
    let add = |body| site.keyway.post("/shards/a/replicas", body);
    assert_eq!(add(json!({ "address": site.shards[0].master.address() })).status, 409);
    assert_eq!(add(json!({ "address": unused.address() })).status, 422);
    assert_eq!(add(json!({ "address": node.address(), "upstream": unused.address() })).status, 422);
    assert!(add(json!({ "address": node.address() })).body.contains("holds 1 keys"));
    assert_eq!(node.call("GET precious"), "1");
    site.keyway.finish(&add(json!({ "address": node.address(), "force": true })).ok());
    assert!(node.call("GET precious").is_nil());
}

#[test]
fn a_freeze_outlasts_a_restart_and_stops_failover_until_it_is_lifted() {
    let site = one_shard(1, QUICK);
    let (master, replica) = pair(&site);
    site.keyway.cli(&["freeze"]).success();
    site.keyway.restart();
    let before = epoch(&site.keyway);
    master.kill();
    assert_undisturbed(&site.keyway, before, PAST_DOWN_AFTER);
    assert_eq!(replica.calls_of("replicaof"), 0);
    site.keyway.cli(&["unfreeze"]).success();
    wait_for_master(&site.keyway, replica);
}

#[test]
fn a_freeze_does_not_stop_the_operator() {
    let site = one_shard(1, "");
    let (master, replica) = pair(&site);
    site.keyway.post("/freeze", json!({})).ok();
    site.keyway.operate("/shards/a/switchover", json!({}));
    wait_until_healthy(&site.keyway);
    replica.kill();
    wait_for_problem(&site.keyway, &master.address(), "has no link");
    site.keyway.operate("/shards/a/switchover", json!({}));
    assert!(master.is_master());
}

#[test]
fn nodes_and_metrics_show_lag_and_memory() {
    let site = one_shard(1, "");
    let (master, replica) = pair(&site);
    replica.freeze();
    site.client().ok(cmd!["SET", "k", "x".repeat(10_000)]);
    let labels = [("shard", "a"), ("node", &*replica.address())];
    wait_until("the lag shows", || {
        site.keyway.metric("keyway_replication_lag_bytes", &labels) >= 10_000.0
            && site.keyway.metric("keyway_node_up", &labels) == 0.0
            && site.keyway.metric("keyway_healthy_replicas", &[]) == 0.0
    });
    let (master, replica) =
        (status(&site.keyway, &master.address()), status(&site.keyway, &replica.address()));
    assert!(master["role"] == "master" && master["keys"] == 1 && master["used_memory"].as_u64() > Some(0));
    assert!(replica["lag_bytes"].as_u64() >= Some(10_000) && replica["problem"] == "does not answer");
}

#[test]
fn a_replica_added_to_a_dead_shard_can_be_cancelled_and_can_take_over() {
    let site = one_shard(1, QUICK);
    let ((master, replica), keyway) = (pair(&site), &site.keyway);
    replica.kill();
    master.kill();
    let (cancelled, heir) = (Node::start(), Node::start());
    let add = |node: &Node| keyway.post("/shards/a/replicas", json!({ "address": node.address() })).ok();
    let id = add(&cancelled)["id"].to_string().replace('"', "");
    wait_for_event(keyway, "no replica is promoted");
    keyway.post(&format!("/operations/{id}/cancel"), json!({})).ok();
    wait_for_event(keyway, "is no longer awaited");

    let joining = add(&heir);
    wait_for_problem(keyway, &heir.address(), "is detached");
    keyway.operate("/shards/a/switchover", json!({ "to": heir.address(), "force": true }));
    keyway.finish(&joining);
    site.client().ok("SET k v");
    assert_eq!(heir.call("GET k"), "v");
}
