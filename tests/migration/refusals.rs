//! Requests and targets that are refused before anything changes, and the audit.

use serde_json::{Value as Json, json};

use crate::fixtures::*;
use crate::support::*;

#[track_caller]
fn assert_refused(site: &Deployment, path: &str, body: Json, status: u16, reason: &str) {
    let layout = || site.keyway.get("/topology")["shards"].clone();
    let before = layout();
    let response = site.keyway.post(path, body);
    assert!(
        response.status == status && response.body.contains(reason),
        "{} {}",
        response.status,
        response.body
    );
    assert_eq!(layout(), before);
}

fn shard_at(address: String) -> Json {
    json!({"name": "new", "master": address})
}

#[test]
fn a_node_with_keys_is_refused_and_keeps_them() {
    let (site, used, empty) = (Deployment::start(1, 0, ""), Node::start(), Node::start());
    used.client().pipeline(["SELECT 4", "SET precious 1"]);
    assert_refused(&site, "/shards", shard_at(used.address()), 422, "empty it first");
    let as_replica = with(shard_at(empty.address()), "replicas", [used.address()]);
    assert_refused(&site, "/shards", as_replica, 422, "empty it first");
    assert!(used.info("db4").starts_with("keys=1,"));
}

#[test]
fn a_known_node_is_refused_under_any_name() {
    let (site, fresh) = (Deployment::start(1, 1, ""), Node::start());
    for node in site.shards[0].nodes() {
        assert_refused(&site, "/shards", shard_at(node.address()), 422, "already");
        let alias = Relay::to(&node.address());
        assert_refused(&site, "/shards", shard_at(alias.address()), 422, "under another name");
    }
    let alias = Relay::to(&fresh.address());
    let twice = with(shard_at(fresh.address()), "replicas", [alias.address()]);
    assert_refused(&site, "/shards", twice, 422, "under another name");
}

#[test]
fn a_node_that_is_absent_a_replica_or_in_use_elsewhere_is_refused() {
    let (site, other) = (Deployment::start(1, 0, ""), Deployment::start(1, 0, ""));
    let (nobody, upstream) = (Port::reserve(), Node::start());
    let replica = Node::replica_of(&upstream);
    assert_refused(&site, "/shards", shard_at(nobody.address()), 422, "cannot be used");
    assert_refused(&site, "/shards", shard_at(replica.address()), 422, "is a replica of");
    let taken = &other.shards[0].master;
    wait_until("the node is marked", || taken.call("ACL USERS").items().len() > 1);
    assert_refused(&site, "/shards", shard_at(taken.address()), 422, "another keyway");

    other.keyway.stop();
    site.keyway.operate("/shards", shard_at(taken.address()));
    site.keyway.restart();
}

#[test]
fn a_target_without_the_room_or_the_database_is_refused() {
    let site = Deployment::start(1, 0, "");
    site.shards[0].master.client().pipeline(["SELECT 7", "DEBUG POPULATE 10000 key 2000"]);
    let small = Node::builder().config("maxmemory 6mb").start();
    assert_refused(&site, "/shards", shard_at(small.address()), 422, "has room for");
    let few = Node::builder().config("databases 4").start();
    assert_refused(&site, "/shards", shard_at(few.address()), 422, "has no database 7");
}

#[test]
fn a_target_that_runs_out_of_room_fails_the_move_and_is_cleared() {
    let site = Deployment::start(2, 0, "");
    fill(&mut site.client(), 2000);
    let operation = start_slowly(&site.keyway, "/moves", everything_to("b"), 40);
    site.shard("b").master.call("CONFIG SET maxmemory 1");
    assert!(failure(&site.keyway, &operation).contains("no room"));
    assert_filled(&mut site.client(), 2000);
    assert_nothing_misplaced(&site.keyway);
}

#[test]
fn a_stray_is_reported_and_never_deleted() {
    let site = Deployment::start(3, 0, "");
    fill(&mut site.client(), 300);
    let (b, stray) = (&site.shard("b").master, site.keyway.key_on("a", "stray"));
    b.call(cmd!["SET", stray, "mine"]);
    let findings = &site.keyway.operate("/audit", json!({}))["result"];
    assert_eq!((&findings["scanned"], &findings["misplaced"]), (&json!(301), &json!(1)));
    assert_eq!(findings["examples"], json!([{"key": stray, "db": 0, "shard": "b", "owner": "a"}]));
    assert_refused(&site, "/moves", everything_to("b"), 422, &stray);

    // Neither copied nor swept when its slot and its shard take part in another move.
    site.keyway.operate("/moves", everything_to("c"));
    assert_eq!(b.client().scan(""), [stray.as_str()]);
    assert!(site.client().call(cmd!["GET", stray]).is_nil());
}

#[test]
fn a_stray_among_many_keys_is_found_before_anything_changes() {
    let site = Deployment::start(2, 0, "");
    let (b, stray) = (&site.shard("b").master, site.keyway.key_on("a", "stray"));
    b.call(cmd!["DEBUG", "POPULATE", 30_000, format!("{{{}}}", site.keyway.key_on("b", "own"))]);
    b.client().pipeline([cmd!["SELECT", 1], cmd!["SET", stray, "mine"]]);
    let error = failure(&site.keyway, &site.keyway.post("/moves", everything_to("b")).ok());
    assert!(error.contains(&stray), "{error}");
    assert_eq!(slot_count(&site.keyway, "a"), 8192);
    assert!(b.info("db1").starts_with("keys=1,"));
}

#[test]
fn a_second_shard_that_would_break_requests_needs_force() {
    let (site, b) = (Deployment::start(1, 0, REFUSE), spare("b"));
    site.client().ok("SUNIONSTORE here there");
    assert_refused(&site, "/shards", joining(&b), 409, "advise");
    site.keyway.operate("/shards", with(joining(&b), "force", true));
}

#[test]
fn requests_that_make_no_sense_say_why() {
    let site = Deployment::start(2, 0, "");
    let address = site.shards[0].master.address();
    for (path, body, status, reason) in [
        ("/moves", json!({"slots": [[0, 16384]], "to": "b"}), 400, "16383"),
        ("/moves", json!({"slots": [[9, 1]], "to": "b"}), 400, "ends before"),
        ("/moves", json!({"slots": [], "to": "b"}), 400, "name the slots"),
        ("/moves", with(everything_to("b"), "max_keys_per_second", 0), 400, ""),
        ("/moves", with(everything_to("b"), "dryrun", true), 400, "dry_run"),
        ("/moves", everything_to("z"), 404, "no shard"),
        ("/rebalance", json!({"weights": {"a": 0, "b": 0}}), 409, "weight"),
        ("/rebalance", json!({"weights": {"a": 4_000_000_000_u32}}), 400, "weight"),
        ("/placement", json!({}), 400, "algorithm"),
        ("/placement", json!({"hash": "md5"}), 400, "ketama"),
        ("/placement", json!({"pins": [{"name": ""}]}), 400, "name"),
        ("/shards", json!({"name": "a", "master": address}), 409, "already"),
        ("/shards", json!({"name": "a/b", "master": address}), 400, "name"),
    ] {
        assert_refused(&site, path, body, status, reason);
    }
    fill(&mut site.client(), 1000);
    let operation = start_slowly(&site.keyway, "/moves", everything_to("b"), 5);
    assert_refused(&site, "/rebalance", json!({}), 409, "is moving keys");
    cancel(&site.keyway, &operation);

    site.keyway.operate("/placement", json!({"algorithm": "ketama"}));
    assert_refused(&site, "/moves", everything_to("b"), 409, "slots");
    site.keyway.finish(&site.keyway.delete("/shards/a").ok());
    assert_eq!(site.keyway.delete("/shards/b").status, 409);
}
