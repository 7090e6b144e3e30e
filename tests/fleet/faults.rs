use serde_json::json;

use crate::fleet::*;
use crate::support::*;

#[test]
fn a_member_that_sleeps_through_a_move_writes_nothing_to_the_former_owner() {
    let shards = Shard::start_many(2, 1, &Node::builder());
    let fleet = Fleet::start(3, Keyway::builder().shards(&shards).config(REPLICATED));
    let [leader, _, sleeper] = fleet.by_rank();
    let writers = Fleet::writers(fleet.proxies());
    let (id, key) = (id_of(&sleeper.keyway), leader.keyway.key_on("a", "late"));
    let mut client = sleeper.keyway.client();
    client.ok(cmd!["GET", key]);

    // It wakes with no news from etcd, so only the fence stands between it and the old owner.
    sleeper.uplink.stall(Flow::Both);
    sleeper.keyway.freeze();
    leader.keyway.finish(&begin_slow_move(&leader.keyway));
    assert!(leader.keyway.log().contains(&format!("proxy {id} did not acknowledge")));
    client.send(cmd!["SET", key, "late"]);
    sleeper.keyway.thaw();
    wait_until("it misses etcd", || sleeper.keyway.metric("keyway_store_up", &[]) == 0.0);
    holds_for(std::time::Duration::from_millis(500), "the old owner stays empty", || {
        shards[0].master.call(cmd!["DBSIZE"]) == 0
    });

    sleeper.uplink.heal();
    let answer = client.reply();
    assert!(answer.is_error() || shards[1].master.call(cmd!["GET", key]) == "late", "{answer:?}");
    fleet.wait_until_whole();
    writers.wait_for_more(32);
    assert_moved(&sleeper.keyway, &shards);
    writers.audit(&mut leader.keyway.client()).assert_nothing_lost();
}

#[test]
fn a_move_goes_on_when_the_leader_and_a_master_die_together() {
    let shards = Shard::start_many(2, 2, &Node::builder());
    let fleet = Fleet::start(3, Keyway::builder().shards(&shards).config(REPLICATED));
    let [leader, second, third] = fleet.by_rank().map(|member| &member.keyway);
    let writers = Fleet::writers(fleet.proxies());
    let operation = begin_slow_move(second);
    wait_until("keys are being copied", || leader.metric("keyway_migrated_keys_total", &[]) > 0.0);

    leader.kill();
    shards[0].master.kill();
    third.finish(&operation);
    assert_ne!(second.master_of("a"), shards[0].master.address());
    assert_eq!(listed(second).len(), 2);

    leader.restart();
    writers.wait_for_more(32);
    assert_moved(leader, &shards);
    writers.audit(&mut third.client()).assert_nothing_lost();
}

#[test]
fn a_leader_that_sleeps_through_its_own_move_does_no_harm_when_it_wakes() {
    let shards = Shard::start_many(2, 0, &Node::builder());
    let fleet = Fleet::start(3, Keyway::builder().shards(&shards));
    let [leader, second, third] = fleet.by_rank().map(|member| &member.keyway);
    let writers = Fleet::writers(fleet.proxies());
    let operation = begin_slow_move(leader);
    wait_until("keys are being copied", || leader.metric("keyway_migrated_keys_total", &[]) > 0.0);

    leader.freeze();
    wait_until("another leads", || leads(second) || leads(third));
    second.finish(&operation);
    leader.thaw();

    fleet.wait_until_whole();
    assert!(!leads(leader));
    writers.wait_for_more(32);
    assert_moved(leader, &shards);
    assert_eq!(leader.operate("/audit", json!({}))["result"]["misplaced"], 0);
    writers.audit(&mut third.client()).assert_nothing_lost();
}

#[test]
fn a_witness_leaves_only_after_a_member_that_sleeps_is_fenced() {
    let shards = Shard::start_many(1, 2, &Node::builder());
    // Under "atomic" the sleeper would be fenced for its locks anyway.
    let fleet = Fleet::start(2, Keyway::builder().shards(&shards).config(REPLICATED).config(REFUSE));
    let [leader, sleeper] = fleet.by_rank();
    let Shard { master, replicas, .. } = &shards[0];
    let (id, mut client) = (id_of(&sleeper.keyway), sleeper.keyway.client());
    wait_until("both replicas are witnesses", || {
        fleet.etcd.ctl(&["get", "--prefix", ""]).matches("in_sync").count() == 2
    });
    client.ok("SET k early");
    let before = leader.keyway.metric("keyway_topology_epoch", &[]);

    sleeper.uplink.stall(Flow::Both);
    sleeper.keyway.freeze();
    replicas[0].call("CONFIG SET replica-priority 0");
    wait_until("it has left", || fleet.etcd.ctl(&["get", "--prefix", ""]).contains("exempt"));
    assert!(!master.call("CLIENT LIST").text().contains(&id));
    let fence = format!("-{}", before + 1.0);
    assert!(master.call("ACL USERS").texts().iter().any(|user| user.ends_with(&fence)));
    leader.keyway.client().ok("SET k later");
}
