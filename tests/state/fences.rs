use std::fs;

use serde_json::json;

use crate::support::*;
use crate::{assert_filled, assert_mentions, epoch, fences, fill, move_some_slots, refusal, state_path};

fn wait_for_fences(site: &Deployment) {
    wait_until("every node has the fence of this epoch, and no other", || {
        site.shards.iter().flat_map(Shard::nodes).all(|node| fences(node) == [epoch(&site.keyway)])
    });
}

#[test]
fn every_node_is_fenced_at_each_epoch_and_again_after_its_restart() {
    let site = Deployment::start(2, 1, "");
    wait_for_fences(&site);
    move_some_slots(&site.keyway);
    wait_for_fences(&site);
    site.shard("a").replicas[0].restart();
    wait_for_fences(&site);
    assert_eq!(site.client().call(cmd!["DBSIZE"]), 0);
}

#[test]
fn a_lost_state_is_refused() {
    let site = Deployment::start(2, 0, "");
    move_some_slots(&site.keyway);
    site.keyway.stop();
    fs::remove_file(state_path(&site.keyway)).unwrap();
    site.keyway.respawn();
    assert_mentions(&refusal(&site.keyway), &["lost", "--restore", "--reclaim-nodes"]);
    assert!(!state_path(&site.keyway).exists());
}

#[test]
fn a_state_that_never_changed_is_seeded_again() {
    let site = Deployment::start(2, 0, "");
    fill(&site.keyway);
    site.keyway.kill();
    fs::remove_file(state_path(&site.keyway)).unwrap();
    site.keyway.restart();
    wait_for_fences(&site);
    assert_filled(&site.keyway);
}

#[test]
fn an_outdated_state_is_refused_and_the_latest_is_not() {
    let site = Deployment::start(2, 0, "");
    fill(&site.keyway);
    let path = state_path(&site.keyway);
    let old = fs::read(&path).unwrap();
    move_some_slots(&site.keyway);
    wait_for_fences(&site);
    site.keyway.stop();
    let latest = fs::read(&path).unwrap();

    fs::write(&path, &old).unwrap();
    site.keyway.respawn();
    assert_mentions(&refusal(&site.keyway), &["is outdated", "epoch 1"]);
    let insisting =
        Keyway::builder().shards(&site.shards).file("keyway.state.json", old).arg("--reclaim-nodes");
    assert_mentions(&refusal(&insisting.spawn()), &["misplaced"]);

    fs::write(&path, latest).unwrap();
    site.keyway.restart();
    assert_filled(&site.keyway);
}

#[test]
fn a_second_proxy_with_a_state_of_its_own_is_refused() {
    let site = Deployment::start(2, 0, "");
    let second = Keyway::builder().shards(&site.shards);
    let copy = second.clone().file("keyway.state.json", fs::read(state_path(&site.keyway)).unwrap());
    for refused in [second.spawn(), second.arg("--reclaim-nodes").spawn(), copy.spawn()] {
        assert_mentions(&refusal(&refused), &["another keyway", "etcd"]);
    }
    wait_for_fences(&site);
    assert_eq!(site.client().call(cmd!["SET", "k", 1]), "OK");
}

#[test]
fn a_crash_between_storing_and_fencing_needs_no_help() {
    let site = Deployment::start(2, 0, "");
    move_some_slots(&site.keyway);
    site.keyway.kill();
    let id = serde_json::from_slice::<serde_json::Value>(&fs::read(state_path(&site.keyway)).unwrap())
        .unwrap()["topology"]["id"]
        .clone();
    for master in site.masters() {
        for user in master.call(cmd!["ACL", "USERS"]).texts().iter().filter(|user| *user != "default") {
            master.call(cmd!["ACL", "DELUSER", user]);
        }
    }
    // One master has an older fence and the other none.
    site.shard("a").master.call(cmd!["ACL", "SETUSER", format!("keyway-fence-{}-1", id.as_str().unwrap())]);
    site.keyway.restart();
    wait_for_fences(&site);
}

#[test]
fn nodes_can_be_reclaimed_for_a_fresh_start_which_then_refuses_the_old_state() {
    let site = Deployment::start(2, 0, "");
    move_some_slots(&site.keyway);
    site.keyway.stop();

    let fresh = Keyway::builder().shards(&site.shards).arg("--reclaim-nodes").start();
    assert_eq!(fresh.shard("a")["slots"], json!([[0, 8191]]));
    assert!(site.masters().all(|master| fences(master) == [1]));
    fresh.stop();

    site.keyway.respawn();
    assert_mentions(&refusal(&site.keyway), &["now belongs to"]);
}

#[test]
fn nodes_that_forbid_acl_are_served_with_a_warning_of_what_is_lost() {
    for config in ["rename-command ACL \"\"", "user default on nopass ~* &* +@all -acl|setuser"] {
        let site = Deployment::over(Shard::start_many(2, 0, &Node::builder().config(config)), "");
        site.keyway.wait_for_log("a lost or outdated state is not noticed");
        fill(&site.keyway);
        move_some_slots(&site.keyway);
        site.keyway.restart();
        assert_filled(&site.keyway);
    }
}

#[test]
fn a_fence_that_was_reclaimed_and_returns_from_a_config_file_stops_no_failover() {
    for is_down_at_the_start in [false, true] {
        let site = Deployment::start(1, 1, "");
        let Shard { master, replicas, .. } = &site.shards[0];
        let export = site.keyway.dir().join("topology.json");
        fs::write(&export, site.keyway.get("/topology").to_string()).unwrap();
        for _ in 0..2 {
            wait_until_healthy(&site.keyway);
            site.keyway.operate("/shards/a/switchover", json!({}));
        }
        wait_for_fences(&site);
        replicas[0].call("CONFIG REWRITE");
        site.keyway.stop();
        if is_down_at_the_start {
            // The only fence that is left is then in the file of the node that does not answer.
            let users = master.call("ACL USERS").texts();
            users
                .iter()
                .filter(|user| *user != "default")
                .for_each(|user| drop(master.call(cmd!["ACL", "DELUSER", user])));
            replicas[0].kill();
        }

        let restoring = Keyway::builder().shards(&site.shards).arg("--restore").arg(export.to_str().unwrap());
        let keyway = restoring.arg("--reclaim-nodes").start();
        replicas[0].restart();
        replicas[0].wait_until_synced_with(master);
        wait_until_healthy(&keyway);
        master.kill();
        wait_until("the replica is promoted", || keyway.master_of("a") == replicas[0].address());
        assert_eq!(keyway.client().call("SET k v"), "OK");
    }
}

#[test]
fn an_outdated_state_that_is_insisted_on_goes_on_beyond_the_highest_fence() {
    let site = Deployment::start(2, 0, "");
    let old = fs::read(state_path(&site.keyway)).unwrap();
    move_some_slots(&site.keyway);
    wait_for_fences(&site);
    let highest = epoch(&site.keyway);
    site.keyway.stop();
    let keyway =
        Keyway::builder().shards(&site.shards).file("keyway.state.json", old).arg("--reclaim-nodes").start();
    wait_until("the fences are higher", || site.masters().all(|master| fences(master) == [highest + 1]));
    assert_eq!(epoch(&keyway), highest + 1);
}

#[test]
fn the_fence_of_a_former_deployment_that_returns_from_a_config_file_stops_no_start() {
    let site = Deployment::start(2, 0, "");
    let master = &site.shards[0].master;
    move_some_slots(&site.keyway);
    wait_for_fences(&site);
    master.call("CONFIG REWRITE");
    site.keyway.stop();
    let fresh = Keyway::builder().shards(&site.shards).arg("--reclaim-nodes").start();
    fresh.stop();
    master.restart();
    let state = fs::read(state_path(&fresh)).unwrap();
    let keyway = Keyway::builder().shards(&site.shards).file("keyway.state.json", state).start();
    wait_until("only its own fence is left", || fences(master) == [epoch(&keyway)]);
}

fn wait_until_healthy(keyway: &Keyway) {
    let nodes = || keyway.get("/nodes").as_array().unwrap().clone();
    wait_until("every node is healthy", || nodes().iter().all(|node| node["healthy"] == true));
}
