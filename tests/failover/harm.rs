//! Control makes nothing worse: not after a power cut, a slow command, or a change of roles.

use std::fs;

use serde_json::json;

use crate::site::*;
use crate::support::*;

fn state(keyway: &Keyway) -> String {
    fs::read_to_string(keyway.dir().join("keyway.state.json")).unwrap()
}

fn config_of(node: &Node) -> String {
    fs::read_to_string(node.dir().join("redis.conf")).unwrap()
}

#[test]
fn after_a_power_cut_an_empty_master_serves_no_sync_to_the_replica_with_the_snapshot() {
    let site = one_shard(1, r#"failover.hold = "200ms""#);
    let ((master, replica), keyway) = (pair(&site), &site.keyway);
    put(&site, "k", "v");
    replica.save();
    wait_until("keyway has seen the key", || status(keyway, &replica.address())["keys"] == 1);
    holds_for(PAST_DOWN_AFTER / 4, "the replica has it", || replica.call("GET k") == "v");
    keyway.kill();
    replica.kill();
    master.restart_empty();
    keyway.restart();
    site.client().fails("GET k", "CLUSTERDOWN");
    wait_until("the master refuses syncs", || !master.is_master());

    keyway.freeze();
    replica.restart();
    wait_until("the replica has tried to sync", || replica.log().contains("NOMASTERLINK"));
    keyway.thaw();
    wait_for_event(keyway, "is empty and would wipe");
    keyway.operate("/shards/a/switchover", json!({ "force": true }));
    wait_until_healthy(keyway);
    assert_eq!(site.client().call("GET k"), "v");
    assert_eq!(master.call("GET k"), "v");
}

#[test]
fn an_empty_master_waits_for_a_replica_whose_keys_the_proxy_did_not_live_to_see() {
    let site = one_shard(1, r#"failover.hold = "200ms""#);
    let ((master, replica), keyway) = (pair(&site), &site.keyway);
    wait_until("the replica is stored as in sync", || state(keyway).contains("in_sync"));
    keyway.kill();
    master.call("SET k v");
    wait_until("the replica has the key", || replica.call("GET k") == "v");
    replica.save();
    replica.kill();
    master.restart_empty();
    keyway.restart();
    wait_until("the master refuses syncs", || !master.is_master());
    replica.restart();
    wait_for_event(keyway, "is empty and would wipe");
    assert_eq!(replica.call("GET k"), "v");
}

#[test]
fn an_empty_master_waits_for_its_dead_predecessor_that_saves_even_after_a_restart_of_the_proxy() {
    let master = Node::builder().config("save 3600 1").start();
    let replica = Node::replica_of(&master);
    let site = shard_of(master, vec![replica], r#"failover.hold = "200ms""#);
    let ((old, new), keyway) = (pair(&site), &site.keyway);
    put(&site, "k", "v");
    wait_until("it is stored that the master has a save point", || state(keyway).contains(r#""saved""#));
    old.save();
    old.kill();
    wait_for_master(keyway, new);
    keyway.kill();
    new.restart_empty();
    keyway.restart();
    wait_for_event(keyway, "cannot show it yet");
    old.restart();
    wait_for_event(keyway, "is empty and would wipe");
    keyway.operate("/shards/a/switchover", json!({ "force": true }));
    assert_eq!(site.client().call("GET k"), "v");
}

#[test]
fn a_switchover_from_a_dead_master_to_a_replica_that_is_behind_needs_force() {
    let master = Node::start();
    let (replica, relay) = relayed_replica(&master, "");
    let site = shard_of(master, vec![replica], r#"failover.down_after = "30s""#);
    let ((master, replica), keyway) = (pair(&site), &site.keyway);
    put(&site, "early", "v");
    keyway.post("/freeze", json!({})).ok();
    relay.stall(Flow::Both);
    site.client().pipeline((0..100).map(|n| cmd!["SET", n, n]));
    wait_until("keyway has seen the writes", || status(keyway, &master.address())["keys"] == 101);
    master.kill();
    relay.refuse();
    wait_for_problem(keyway, &replica.address(), "has no link");
    wait_for_problem(keyway, &master.address(), "refuses");
    let refused = keyway.post("/shards/a/switchover", json!({}));
    assert!(refused.status == 409 && refused.body.contains("lacks writes"), "{}", refused.body);
    keyway.operate("/shards/a/switchover", json!({ "force": true }));
    assert_eq!(site.client().call("DBSIZE"), 1);
}

#[test]
fn a_slow_command_that_the_application_repeats_causes_one_failover() {
    let site = one_shard(2, r#"failover.down_after = "600ms""#);
    let stall = || {
        let mut client = site.current_master("a").client();
        client.send("DEBUG SLEEP 2");
        client
    };
    let mut first = stall();
    wait_until("another is the master", || site.keyway.master_of("a") != site.shards[0].master.address());
    let successor = site.current_master("a");
    wait_for_master(&site.keyway, successor);
    wait_until("a replica could take over", || {
        nodes(&site.keyway).iter().filter(|node| node["healthy"] == true).count() >= 2
    });
    let settled = epoch(&site.keyway);
    assert_eq!(stall().reply(), "OK");
    assert_eq!(first.reply(), "OK");
    assert_eq!(epoch(&site.keyway), settled);
    wait_for_event(&site.keyway, "slow commands kept it busy");

    site.keyway.restart();
    wait_until_healthy(&site.keyway);
    assert_eq!(stall().reply(), "OK");
    assert_eq!(epoch(&site.keyway), settled);
    successor.kill();
    wait_until("a dead master is still replaced", || site.keyway.master_of("a") != successor.address());
}

/// Nodes with a user from the command line, which a rewritten file would declare a second time.
/// Redis refuses to start with that, as it does with a module that is loaded twice.
fn site_with_command_line(config: &str) -> Deployment {
    let node = Node::builder().wrapped_in(&["sh", "-c", r#"exec "$0" "$@" --user app on nopass +@read"#]);
    ready(Deployment::over(Shard::start_many(1, 2, &node), config))
}

#[test]
fn a_config_file_is_not_rewritten_where_the_node_would_not_start_from_it() {
    let site = site_with_command_line("");
    let Shard { master, replicas, .. } = &site.shards[0];
    site.keyway.operate("/shards/a/switchover", json!({ "to": replicas[0].address() }));
    site.keyway.delete(&format!("/shards/a/replicas/{}", replicas[1].address())).ok();
    let warning = format!("{} did not rewrite its config file", master.address());
    wait_until("keyway has decided", || {
        site.keyway.log().contains(&warning) || config_of(master).contains("replicaof")
    });
    master.restart();
    replicas[1].restart();
    wait_until("its role is corrected", || master.follows(&replicas[0]));
}

#[test]
fn rewrite_config_overrides_the_judgement_either_way() {
    let always = site_with_command_line(r#"failover.rewrite_config = "always""#);
    let (auto, never) = (one_shard(1, ""), one_shard(1, r#"failover.rewrite_config = "never""#));
    for site in [&never, &always, &auto] {
        site.keyway.operate("/shards/a/switchover", json!({}));
        wait_until_healthy(&site.keyway);
    }
    for site in [&always, &auto] {
        wait_until("the role is saved", || config_of(&site.shards[0].master).contains("replicaof"));
    }
    assert!(!config_of(&never.shards[0].master).contains("replicaof"));
}

#[test]
fn nodes_that_replicate_in_plain_text_beside_a_tls_port_link_again_after_a_switchover() {
    let authority = Authority::generate();
    let (identity, ports) = (authority.issue(), [Port::reserve(), Port::reserve(), Port::reserve()]);
    let node = |port| Node::builder().tls(port, &identity, &authority).config("tls-auth-clients no");
    let master = node(&ports[0]).start();
    let replicas = [&ports[1], &ports[2]].map(|port| node(port).replica_of(&master));
    let keyway = Keyway::builder()
        .config(format!("backend.tls.ca = {:?}", authority.cert()))
        .shard_at("a", &ports[0].address(), &[ports[1].address(), ports[2].address()])
        .start();
    wait_until_healthy(&keyway);
    keyway.operate("/shards/a/switchover", json!({ "to": ports[1].address() }));
    wait_until("both follow", || master.follows(&replicas[0]) && replicas[1].follows(&replicas[0]));
    wait_until_healthy(&keyway);
}

#[test]
fn a_witness_whose_priority_becomes_zero_leaves_and_is_not_waited_for() {
    let site = one_shard(2, r#"failover.durability = "replicated""#);
    let Shard { master, replicas, .. } = &site.shards[0];
    site.client().ok("SET k 1");
    replicas[0].call("CONFIG SET replica-priority 0");
    wait_until("it is exempt", || state(&site.keyway).contains("exempt"));
    site.client().ok("SET k 2");
    site.keyway.kill();
    replicas[0].kill();
    master.kill();
    site.keyway.restart();
    assert_eq!(site.client().call("GET k"), "2");
}

#[test]
fn a_witness_is_removed_only_when_another_has_what_it_confirmed() {
    let master = Node::start();
    let (behind, relay) = relayed_replica(&master, "");
    let replicas = vec![behind, Node::replica_of(&master)];
    let site =
        shard_of(master, replicas, "failover.durability = \"replicated\"\nfailover.down_after = \"30s\"");
    let (replicas, keyway) = (&site.shards[0].replicas, &site.keyway);
    site.client().ok("SET k early");
    relay.stall(Flow::Both);
    site.client().ok("SET k acknowledged");
    std::thread::scope(|scope| {
        let removal =
            scope.spawn(|| keyway.delete(&format!("/shards/a/replicas/{}", replicas[1].address())).ok());
        holds_for(PAST_DOWN_AFTER / 4, "it stays listed", || nodes(keyway).len() == 3);
        relay.heal();
        removal.join().unwrap();
    });
    assert_eq!(replicas[0].call("GET k"), "acknowledged");
    assert!(replicas[1].is_master() && nodes(keyway).len() == 2);
}

mod mixed_servers {
    use super::*;

    fn redis6(config: &str) -> Deployment {
        ready(Deployment::over(Shard::start_many(1, 1, &Node::builder().server(Server::Redis6)), config))
    }

    #[test]
    fn redis_6_switches_over_and_fails_over() {
        let site = redis6("");
        let (first, second) = pair(&site);
        site.client().ok("SET k v");
        site.keyway.operate("/shards/a/switchover", json!({}));
        wait_until_healthy(&site.keyway);
        second.kill();
        wait_for_master(&site.keyway, first);
        second.restart_empty();
        wait_until_healthy(&site.keyway);
        assert_eq!(site.client().call("GET k"), "v");
        assert_eq!(second.call("GET k"), "v");
    }

    #[test]
    fn with_failover_disabled_a_redis_6_replica_that_restarted_empty_is_not_adopted() {
        let master = Node::builder().server(Server::Redis6).start();
        let replica = Node::builder().server(Server::Redis6).start();
        replica.follow(&master);
        let site =
            shard_of(master, vec![replica], "failover.enabled = false\nfailover.down_after = \"300ms\"");
        let (master, replica) = pair(&site);
        put(&site, "k", "v");
        let before = epoch(&site.keyway);
        master.kill();
        replica.restart_empty();
        wait_for_problem(&site.keyway, &replica.address(), "is not a replica");
        assert_undisturbed(&site.keyway, before, PAST_DOWN_AFTER / 2);
    }
}
