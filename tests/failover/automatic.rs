//! A master is lost, and keyway replaces it.

use std::time::Duration;

use crate::site::*;
use crate::support::*;

#[test]
fn a_killed_master_is_replaced_without_waiting_out_down_after() {
    let site = one_shard(2, r#"failover.down_after = "10m""#);
    let (old, keyway) = (&site.shards[0].master, &site.keyway);
    assert!(keyway.metrics().contains(r#"keyway_failovers_total{shard="a"} 0"#));
    let writers = Writers::start(&keyway.address(), 2);
    writers.wait_for_more(50);
    old.kill();
    writers.wait_for_more(50);
    let audit = writers.audit(&mut site.client());
    audit.assert_consistent();
    assert_eq!(audit.disconnects, 0);
    assert!(audit.errors.iter().all(|error| error.contains("outcome unknown")), "{:?}", audit.errors);

    let new = site.current_master("a");
    wait_for_event(keyway, "refuses connections, and its replicas have lost it");
    wait_until("the metrics tell", || {
        keyway.metric("keyway_failovers_total", &[("shard", "a")]) == 1.0
            && keyway.metric("keyway_node_up", &[("node", &old.address())]) == 0.0
    });
    old.restart();
    wait_until("all follow the new master", || {
        site.shards[0].nodes().all(|node| node.port() == new.port() || node.follows(new))
    });
}

#[test]
fn no_reply_of_a_frozen_master_is_delivered_once_it_is_replaced() {
    let site = one_shard(1, QUICK);
    let (old, new) = pair(&site);
    let mut client = site.client();
    put(&site, "counter", "1");
    client.ok("GET counter");
    old.freeze();
    client.send("INCRBY counter 100");
    wait_for_master(&site.keyway, new);
    old.thaw();
    assert!(client.reply().is_error_with("outcome unknown"));
    assert_eq!(client.call("INCR counter"), 2);
    wait_until("the old master has the new one's data", || {
        old.follows(new) && old.call("GET counter") == "2"
    });
}

#[test]
fn priority_decides_and_zero_is_never_chosen() {
    let master = Node::start();
    let replica =
        |priority| Node::builder().config(format!("replica-priority {priority}")).replica_of(&master);
    let replicas = vec![replica(0), replica(100), replica(10)];
    let site = shard_of(master, replicas, "");
    let Shard { master, replicas, .. } = &site.shards[0];
    master.kill();
    wait_for_master(&site.keyway, &replicas[2]);
    wait_until("the others follow", || status(&site.keyway, &replicas[1].address())["healthy"] == true);
    replicas[2].kill();
    wait_for_master(&site.keyway, &replicas[1]);
    wait_until("the last follows", || replicas[0].follows(&replicas[1]));
    replicas[1].kill();
    wait_for_event(&site.keyway, "has replica-priority 0");
    assert!(!replicas[0].is_master());
}

#[test]
fn among_equals_the_replica_with_the_most_data_is_chosen() {
    let master = Node::start();
    let (behind, relay) = relayed_replica(&master, "");
    let replicas = vec![behind, Node::replica_of(&master)];
    let site = shard_of(master, replicas, r#"failover.down_after = "10m""#);
    let Shard { master, replicas, .. } = &site.shards[0];
    relay.stall(Flow::Both);
    site.client().ok("SET last write");
    replicas[1].wait_until_synced_with(master);
    master.kill();
    relay.refuse();
    wait_for_master(&site.keyway, &replicas[1]);
    assert_eq!(site.client().call("GET last"), "write");
}

#[test]
fn an_old_master_that_returns_after_two_failovers_becomes_a_replica() {
    let site = one_shard(2, "");
    let first = &site.shards[0].master;
    put(&site, "k", "old");
    first.save();
    for _ in 0..2 {
        let master = site.current_master("a");
        master.kill();
        wait_until("another is the master", || site.keyway.master_of("a") != master.address());
        put(&site, "k", "new");
    }
    first.restart();
    let third = site.current_master("a");
    wait_until("it follows", || first.follows(third) && first.call("GET k") == "new");
    assert_eq!(site.client().call("GET k"), "new");
}

#[test]
fn a_master_of_an_earlier_epoch_is_demoted_even_while_no_other_is_up() {
    let site = one_shard(1, r#"failover.hold = "200ms""#);
    let (first, second) = pair(&site);
    put(&site, "k", "old");
    first.save();
    first.kill();
    wait_for_master(&site.keyway, second);
    second.kill();
    first.restart();
    wait_until("it is demoted", || !first.is_master());
    site.client().fails("GET k", "CLUSTERDOWN");
}

#[test]
fn a_stale_replica_is_promoted_only_by_force() {
    let site = one_shard(1, r#"failover.hold = "200ms""#);
    let (master, replica) = pair(&site);
    put(&site, "k", "old");
    replica.save();
    replica.kill();
    site.client().ok("SET k new");
    master.kill();
    replica.restart();
    wait_for_event(&site.keyway, "is stale");
    site.client().fails("GET k", "CLUSTERDOWN");
    site.keyway.restart();
    assert_eq!(site.keyway.post("/shards/a/switchover", serde_json::json!({})).status, 409);
    assert!(!replica.is_master());

    site.keyway.cli(&["switchover", "a", "--force"]).success();
    wait_until("the old data is served", || site.client().call("GET k") == "old");
}

#[test]
fn a_replica_that_was_cut_off_is_stale_even_for_a_proxy_that_restarts() {
    let site = one_shard(1, "");
    let (master, replica) = pair(&site);
    master.call("ACL SETUSER default -psync -sync");
    master.call("CLIENT KILL TYPE replica");
    site.client().ok("SET k missed");
    wait_until("the replica is stored as out of sync", || is_any_out_of_sync(&site.keyway));
    site.keyway.kill();
    master.kill();
    site.keyway.restart();
    wait_for_event(&site.keyway, "fell behind while the master took writes");
    assert!(!replica.is_master());
}

#[test]
fn a_failover_goes_on_after_a_kill_of_the_proxy() {
    let (master, replica) = (Node::start(), Node::start());
    replica.follow(&master);
    let relay = Relay::to(&replica.address());
    let keyway = Keyway::builder().shard_at("a", &master.address(), &[relay.address()]).start();
    wait_until_healthy(&keyway);
    keyway.client().ok("SET k v");
    replica.wait_until_synced_with(&master);
    relay.stall_only(":failover");
    master.kill();
    wait_for_event(&keyway, "did not detach");
    keyway.kill();
    relay.heal();
    keyway.restart();
    assert_eq!(keyway.client().call("GET k"), "v");
    assert!(replica.is_master());
}

#[test]
fn no_replicated_write_is_lost_wherever_the_proxy_is_killed() {
    let site = one_shard(2, r#"failover.durability = "replicated""#);
    let writers = Writers::start(&site.keyway.address(), 2);
    for millis in [0, 3, 6, 10, 15, 25] {
        writers.wait_for_more(10);
        let master = site.current_master("a");
        master.kill();
        std::thread::sleep(Duration::from_millis(millis));
        site.keyway.restart();
        writers.wait_for_more(10);
        master.restart_empty();
        wait_until_healthy(&site.keyway);
        assert_eq!(site.shards[0].nodes().filter(|node| node.is_master()).count(), 1);
    }
    writers.audit(&mut site.client()).assert_nothing_lost();
}

#[test]
fn failover_needs_neither_config_nor_a_writable_file() {
    let node = Node::builder().config("rename-command CONFIG \"\"");
    let site = ready(Deployment::over(Shard::start_many(1, 2, &node), ""));
    put(&site, "k", "v");
    site.shards[0].master.kill();
    assert_eq!(site.client().call("GET k"), "v");

    let site = one_shard(1, "");
    let (master, replica) = pair(&site);
    // Root may write to any file, but not to one whose folder is gone.
    std::fs::remove_dir_all(replica.dir()).unwrap();
    master.kill();
    wait_for_master(&site.keyway, replica);
    assert_eq!(site.client().call("SET k v"), "OK");
    wait_for_event(&site.keyway, "did not rewrite its config file");
}

#[test]
fn a_new_role_is_written_to_the_config_file() {
    let site = one_shard(1, "");
    let (master, replica) = pair(&site);
    master.kill();
    let file = replica.dir().join("redis.conf");
    wait_until("it no longer follows", || !std::fs::read_to_string(&file).unwrap().contains("replicaof"));
}

#[test]
fn an_older_server_is_not_attached_to_a_newer_one_mixed_servers() {
    let old = Node::builder().server(Server::System).start();
    let replicas = vec![Node::builder().server(Server::Redis8).replica_of(&old)];
    let site = shard_of(old, replicas, "");
    let (old, new) = pair(&site);
    put(&site, "k", "v");
    site.keyway.operate("/shards/a/switchover", serde_json::json!({}));
    wait_for_event(&site.keyway, "upgrade it");
    assert!(new.is_master() && !old.is_master() && !old.follows(new));
    assert_eq!(old.call("GET k"), "v");
}
