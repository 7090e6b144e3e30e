//! Masters that look dead and are not.

use std::time::Duration;

use crate::site::*;
use crate::support::*;

#[test]
fn a_slow_script_starts_no_failover() {
    let site = one_shard(1, QUICK);
    let before = epoch(&site.keyway);
    assert_eq!(site.client().call(cmd!["EVAL", SLOW_SCRIPT, 1, "k", 2500]), 1);
    assert_eq!(epoch(&site.keyway), before);
}

#[test]
fn a_master_that_answers_busy_is_not_dead() {
    let node = Node::builder().config("busy-reply-threshold 100");
    let site = ready(Deployment::over(Shard::start_many(1, 1, &node), QUICK));
    let (master, before) = (&site.shards[0].master, epoch(&site.keyway));
    let mut direct = master.client();
    direct.send(["EVAL", "while true do end", "0"]);
    wait_for_problem(&site.keyway, &master.address(), "BUSY");
    assert_undisturbed(&site.keyway, before, PAST_DOWN_AFTER);
    master.call("SCRIPT KILL");
    wait_until_healthy(&site.keyway);
}

#[test]
fn requests_wait_for_a_loading_master_and_no_failover_starts() {
    let site = one_shard(1, QUICK);
    let (master, before) = (&site.shards[0].master, epoch(&site.keyway));
    let mut direct = master.client();
    direct.ok("DEBUG POPULATE 250 key 2000");
    direct.ok("CONFIG SET key-load-delay 10000 loading-process-events-interval-bytes 1024 rdbcompression no");
    direct.send("DEBUG RELOAD");
    wait_for_problem(&site.keyway, &master.address(), "is loading");
    assert_eq!(site.client().call("EXISTS key:249"), 1);
    assert_eq!(direct.reply(), "OK");
    assert_eq!(epoch(&site.keyway), before);
}

#[test]
fn a_master_that_turns_keyway_away_is_not_dead() {
    for setting in ["maxclients 1", "requirepass changed"] {
        let site = one_shard(1, QUICK);
        let (master, before) = (&site.shards[0].master, epoch(&site.keyway));
        let mut direct = master.client();
        direct.ok(format!("CONFIG SET {setting}"));
        direct.ok("CLIENT KILL TYPE normal");
        wait_for_problem(&site.keyway, &master.address(), "answers");
        assert_undisturbed(&site.keyway, before, PAST_DOWN_AFTER);
    }
}

#[test]
fn a_stall_of_the_whole_machine_starts_no_failover() {
    let site = one_shard(1, QUICK);
    let (master, before) = (&site.shards[0].master, epoch(&site.keyway));
    master.freeze();
    // A probe is left unanswered, so that the proxy wakes to an old question.
    std::thread::sleep(Duration::from_millis(150));
    site.keyway.freeze();
    std::thread::sleep(PAST_DOWN_AFTER);
    site.keyway.thaw();
    site.keyway.get("/nodes");
    master.thaw();
    assert_undisturbed(&site.keyway, before, Duration::from_millis(500));
}

#[test]
fn a_fault_on_the_proxys_own_path_to_an_idle_master_starts_no_failover() {
    let faults: [fn(&Relay); 2] = [|relay| relay.stall(Flow::Both), Relay::refuse];
    for fault in faults {
        let master = Node::start();
        let (replica, relay) = (Node::replica_of(&master), Relay::to(&master.address()));
        let builder = Keyway::builder().config(QUICK);
        let keyway = builder.shard_at("a", &relay.address(), &[replica.address()]).start();
        wait_until_healthy(&keyway);
        let before = epoch(&keyway);
        fault(&relay);
        wait_for_event(&keyway, "its replicas hear from it");
        assert_undisturbed(&keyway, before, PAST_DOWN_AFTER);
        relay.heal();
        assert_eq!(keyway.client().call("SET k v"), "OK");
        wait_until_healthy(&keyway);
        wait_until("the replica has dialled again", || replica.follows(&master));
        assert_eq!(master.info("sync_full"), "1");
    }
}
