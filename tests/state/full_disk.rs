//! A state file that cannot be written stops changes, and no client.

use std::fs;
use std::path::PathBuf;

use serde_json::json;

use crate::support::*;
use crate::{assert_filled, epoch, fences, fill, state_path};

/// Makes every save fail until the result is removed. Unlike a read-only folder, this stops root too.
fn obstruct(keyway: &Keyway) -> PathBuf {
    let obstacle = keyway.dir().join("keyway.state.json.new");
    wait_until("no save is under way", || fs::create_dir(&obstacle).is_ok());
    obstacle
}

fn stored(keyway: &Keyway) -> serde_json::Value {
    serde_json::from_slice(&fs::read(state_path(keyway)).unwrap()).unwrap()
}

#[test]
fn a_lone_node_that_restarts_is_served_and_the_proxy_still_starts() {
    let site = Deployment::start(1, 0, r#"failover.hold = "3s""#);
    let (node, keyway) = (&site.shards[0].master, &site.keyway);
    let (obstacle, before) = (obstruct(keyway), epoch(keyway));
    node.restart();
    wait_until("the restart is noticed", || epoch(keyway) > before);
    site.client().ok("SET k 1");
    wait_until("it has the fence that is stored", || fences(node) == [before]);
    keyway.restart();
    site.client().ok("SET k 2");

    fs::remove_dir(obstacle).unwrap();
    wait_until("it is stored", || {
        stored(keyway)["topology"]["shards"][0]["master_run_id"] == node.info("run_id")
    });
    wait_until("the fence follows", || fences(node) == [epoch(keyway)]);
}

#[test]
fn a_proxy_that_stopped_during_an_audit_leads_again_and_serves_a_node_that_restarts() {
    let site = Deployment::start(1, 0, r#"failover.hold = "3s""#);
    let (node, keyway) = (&site.shards[0].master, &site.keyway);
    fill(keyway);
    node.freeze();
    let audit = keyway.post("/audit", json!({})).ok();
    obstruct(keyway);
    keyway.kill();
    node.thaw();
    keyway.restart();
    assert_eq!(keyway.outcome(&audit)["state"], "failed");
    let before = epoch(keyway);
    node.restart();
    wait_until("the restart is noticed", || epoch(keyway) > before);
    site.client().ok("SET k 1");
}

/// Keeps a write in flight on shard `a`, which a hold must wait for, until the hold is stored.
fn obstruct_under_hold(keyway: &Keyway, master: &Node, begin: impl FnOnce()) -> PathBuf {
    let (mut client, key) = (keyway.client(), keyway.key_on("a", "slow"));
    client.ok(cmd!["SET", key, "early"]);
    master.call("CLIENT PAUSE 30000 WRITE");
    client.send(cmd!["SET", key, "in flight"]);
    assert!(client.is_silent_for(std::time::Duration::from_millis(100)));
    begin();
    let idle = json!({"shards": {}, "flipping": [], "slots": []});
    wait_until("requests are held", || stored(keyway)["holds"] != idle);
    let obstacle = obstruct(keyway);
    master.call("CLIENT UNPAUSE");
    assert_eq!(client.reply(), "OK");
    obstacle
}

#[test]
fn a_flip_that_cannot_be_stored_lets_requests_go_on_and_is_made_later() {
    let (a, b) = (Node::start(), Node::start());
    let builder = Keyway::builder().config(r#"failover.hold = "4s""#);
    let keyway = builder.shard("a", &a, &[]).shard("b", &b, &[]).start();
    fill(&keyway);
    let mut moving = json!(null);
    let obstacle = obstruct_under_hold(&keyway, &a, || {
        moving = keyway.post("/moves", json!({"slots": [[0, 8191]], "to": "b"})).ok();
    });
    assert_filled(&keyway);
    let key = keyway.key_on("a", "later");
    keyway.client().ok(cmd!["SET", key, "v"]);
    keyway.restart();
    assert_eq!(keyway.client().call(cmd!["GET", key]), "v");

    fs::remove_dir(obstacle).unwrap();
    keyway.finish(&moving);
    assert_filled(&keyway);
    assert_eq!(b.call(cmd!["GET", key]), "v");
}

#[test]
fn a_switchover_that_cannot_be_stored_is_called_off() {
    let master = Node::start();
    let replica = Node::replica_of(&master);
    let builder = Keyway::builder().config(r#"failover.hold = "3s""#);
    let keyway = builder.shard("a", &master, &[&replica]).start();
    wait_until("the replica is in sync", || stored(&keyway).to_string().contains("in_sync"));
    let mut switchover = json!(null);
    obstruct_under_hold(&keyway, &master, || {
        switchover = keyway.post("/shards/a/switchover", json!({})).ok();
    });
    keyway.client().ok("SET k v");
    assert_eq!(master.call("GET k"), "v");
    assert_eq!(keyway.outcome(&switchover)["state"], "failed");
}
