//! The proxy, the source or the target dies in the middle of a move.

use serde_json::Value as Json;

use crate::fixtures::*;
use crate::support::*;

const KEYS: usize = 1200;

/// Two shards, with the keys of `a` partly copied to `b`.
fn halfway(replicas: usize, config: &str) -> (Deployment, Json) {
    let site = Deployment::start(2, replicas, config);
    fill(&mut site.client(), KEYS);
    for shard in &site.shards {
        shard.replicas.iter().for_each(|replica| replica.wait_until_synced_with(&shard.master));
    }
    let operation = start_slowly(&site.keyway, "/moves", everything_to("b"), 250);
    wait_for_keys(&site.keyway, &operation, 50);
    (site, operation)
}

fn assert_all_arrived(site: &Deployment, operation: &Json) {
    site.keyway.finish(operation);
    assert_filled(&mut site.client(), KEYS);
    assert_eq!((slot_count(&site.keyway, "a"), size(site.current_master("a"))), (0, 0));
    assert_nothing_misplaced(&site.keyway);
}

#[test]
fn a_move_resumes_after_a_kill_of_the_proxy_and_deleted_keys_stay_deleted() {
    let (site, operation) = halfway(0, "");
    site.keyway.kill();
    let (a, b) = (&site.shard("a").master, &site.shard("b").master);
    let copied = b.client().scan("").into_iter().find(|key| slot_of(key) < 8192).unwrap();
    a.call(cmd!["DEL", copied]);
    site.keyway.restart();
    site.keyway.finish(&operation);
    assert!(site.client().call(cmd!["GET", copied]).is_nil());
    assert_eq!((size(a), size(b)), (0, KEYS - 1));
}

#[test]
fn a_proxy_that_is_killed_among_its_flips_leaves_no_slot_held() {
    let site = Deployment::start(2, 0, "");
    site.client().pipeline((0..8000).map(|number| cmd!["XADD", key(number), "1-1", "n", number]));
    let operation = site.keyway.post("/moves", everything_to("b")).ok();
    wait_until("a later batch is held", || {
        let now = site.keyway.get(&path_of(&operation));
        now["slots_done"] != 0 && now["phase"] == "flipping"
    });
    site.keyway.restart();
    let lengths = site.client().pipeline((0..8000).map(|number| cmd!["XLEN", key(number)]));
    assert!(lengths.iter().all(|length| *length == 1));
    site.keyway.finish(&operation);
    assert_eq!(site.masters().map(size).collect::<Vec<_>>(), [0, 8000]);
}

fn survives_the_death_of(shard: &str) {
    let (site, operation) = halfway(1, "");
    let writers = Writers::start(&site.keyway.address(), 2);
    writers.wait_for_more(10);
    site.shard(shard).master.kill();
    assert_all_arrived(&site, &operation);
    writers.wait_for_more(10);
    writers.audit(&mut site.client()).assert_consistent();
}

#[test]
fn a_move_resumes_after_a_failover_of_the_source() {
    survives_the_death_of("a");
}

#[test]
fn a_move_resumes_after_a_failover_of_the_target() {
    survives_the_death_of("b");
}

#[test]
fn switchovers_at_both_ends_of_a_move_go_unnoticed() {
    let (site, operation) = halfway(1, "");
    let writers = Writers::start(&site.keyway.address(), 2);
    for shard in ["a", "b"] {
        writers.wait_for_more(10);
        site.keyway.operate(&format!("/shards/{shard}/switchover"), serde_json::json!({}));
    }
    assert_all_arrived(&site, &operation);
    writers.audit(&mut site.client()).assert_unnoticed();
}

#[test]
fn a_source_that_cannot_save_gives_up_its_slots_and_keeps_its_copies_with_a_warning() {
    let (site, operation) = halfway(0, "");
    site.shard("a").master.break_disk();
    site.keyway.finish(&operation);
    assert_filled(&mut site.client(), KEYS);
    let counts = site.client().pipeline(["DBSIZE", "MULTI", "DBSIZE", "EXEC", "INFO keyspace"]);
    assert_eq!([counts[0].int(), counts[3][0].int()], [KEYS as i64; 2]);
    assert!(counts[4].text().contains(&format!("keys={KEYS},")), "{:?}", counts[4]);
    assert!(site.keyway.get("/events").to_string().contains("it may keep copies"));
}

#[test]
fn a_new_shard_that_dies_for_good_is_rolled_back() {
    let site = Deployment::start(1, 0, "failover.hold = \"1s\"\nfailover.down_after = \"1s\"");
    fill(&mut site.client(), KEYS);
    let b = spare("b");
    let operation = start_slowly(&site.keyway, "/shards", joining(&b), 20);
    b.master.kill();
    assert_filled(&mut site.client(), KEYS);
    assert!(failure(&site.keyway, &operation).contains(r#"shard "b""#));
    assert_eq!(shard_names(&site.keyway), ["a"]);
    assert_filled(&mut site.client(), KEYS);
}

#[test]
fn a_new_shard_that_restarts_empty_is_filled_again() {
    let (site, b) = (Deployment::start(1, 0, ""), spare("b"));
    fill(&mut site.client(), KEYS);
    let operation = start_slowly(&site.keyway, "/shards", joining(&b), 250);
    b.master.restart_empty();
    site.keyway.finish(&operation);
    assert_filled(&mut site.client(), KEYS);
}

#[test]
fn the_replica_of_a_new_shard_has_the_keys_by_the_flip() {
    let site = Deployment::start(1, 0, "");
    fill(&mut site.client(), KEYS);
    // The replica is keyway's to attach, and its sync begins only after the copy has ended.
    let master = Node::builder().config("repl-diskless-sync-delay 2").start();
    let b = Shard { name: "b".to_owned(), master, replicas: vec![Node::start()] };
    let operation = site.keyway.post("/shards", joining(&b)).ok();
    wait_until("slots flip", || shard_names(&site.keyway).len() == 2 && slot_count(&site.keyway, "b") > 0);
    b.master.kill();
    site.keyway.finish(&operation);
    assert_filled(&mut site.client(), KEYS);
    assert_eq!(site.keyway.master_of("b"), b.replicas[0].address());
}

#[test]
fn copies_that_a_dead_proxy_had_in_flight_never_land() {
    let (a, b) = (Node::start(), Node::start());
    let network = Relay::to(&b.address());
    let keyway = Keyway::builder().shard("a", &a, &[]).shard_at("b", &network.address(), &[]).start();
    fill(&mut keyway.client(), KEYS);
    let operation = start_slowly(&keyway, "/moves", everything_to("b"), 250);
    network.stall_present(Flow::Requests);
    network.record();
    wait_until("a copy is under way", || network.has_seen("MSET"));
    keyway.restart();
    keyway.finish(&operation);
    keyway.client().pipeline((0..KEYS).map(|number| cmd!["DEL", key(number)]));
    network.heal();
    wait_until("the old links are gone", || !b.call("CLIENT LIST").text().contains(":migrate"));
    assert_eq!(size(&b), 0);
}

#[test]
fn a_move_goes_on_under_a_new_leader() {
    let (etcd, shards) = (Etcd::start(), Shard::start_many(2, 0, &Node::builder()));
    let member = Keyway::builder().shards(&shards).config(format!("state.etcd = [{:?}]", etcd.url()));
    let (first, second) = (member.start(), member.start());
    let leads = |proxy: &Keyway| proxy.metric("keyway_leader", &[]) == 1.0;
    wait_until("one leads", || leads(&first) || leads(&second));
    let (leader, follower) = if leads(&first) { (first, second) } else { (second, first) };
    fill(&mut follower.client(), KEYS);
    let writers = Writers::start(&follower.address(), 2);
    let operation = start_slowly(&follower, "/moves", everything_to("b"), 250);

    leader.freeze();
    wait_until("the other leads", || leads(&follower));
    follower.finish(&operation);
    writers.wait_for_more(10);
    leader.thaw();
    wait_until("the old leader has caught up", || slot_count(&leader, "a") == 0);
    assert_filled(&mut leader.client(), KEYS);
    writers.audit(&mut follower.client()).assert_unnoticed();
    assert_eq!(size(&shards[0].master), 0);
}

#[test]
fn the_source_keeps_its_copies_if_the_target_restarts_empty_after_a_flip() {
    let site = Deployment::start(2, 0, "");
    site.keyway.operate("/moves", everything_to("a"));
    site.client().pipeline((0..8000).map(|number| cmd!["XADD", key(number), "1-1", "n", number]));
    let operation = site.keyway.post("/moves", everything_to("b")).ok();
    wait_until("some slots flip", || site.keyway.get(&path_of(&operation))["slots_done"] != 0);
    site.shard("b").master.restart_empty();
    let error = failure(&site.keyway, &operation);
    assert!(error.contains(r#"shard "b""#) && error.contains("keep their copies"), "{error}");
    assert_eq!(size(&site.shard("a").master), 8000);
}

#[test]
fn a_target_that_is_lost_for_good_is_replaced_as_the_refusals_say() {
    let (site, operation) = halfway(0, "failover.hold = \"1s\"\nfailover.down_after = \"1s\"");
    site.shard("b").master.kill();
    failure(&site.keyway, &operation);
    let back = || site.keyway.post("/moves", with(everything_to("a"), "dry_run", true));
    for refused in [back(), site.keyway.put("/topology", site.keyway.get("/topology"))] {
        let names_the_way = refused.body.contains("keyway replica add") && refused.body.contains("--force");
        assert!(refused.status == 409 && names_the_way, "{}", refused.body);
    }
    let empty = Node::start();
    site.keyway.post("/shards/b/replicas", serde_json::json!({"address": empty.address()})).ok();
    site.keyway.operate("/shards/b/switchover", serde_json::json!({"force": true}));
    wait_until("keys may move again", || back().status == 200);
}

#[test]
fn the_clean_up_waits_for_a_replica_that_is_cut_off_and_could_still_be_promoted() {
    let (site, operation) = halfway(1, "failover.durability = 'replicated'");
    let (master, replica) = (&site.shard("a").master, &site.shard("a").replicas[0]);
    site.client().ok(cmd!["DEL", site.keyway.key_on("a", "confirmed")]);
    master.call("ACL SETUSER default -psync -sync");
    master.call("CLIENT KILL TYPE replica");
    wait_until("the source's master has no copies left", || size(master) == 0);
    let is_running = || site.keyway.get(&path_of(&operation))["state"] == "running";
    holds_for(std::time::Duration::from_millis(500), "the move is not over", is_running);
    master.call("ACL SETUSER default +@all");
    site.keyway.finish(&operation);
    assert_eq!(size(replica), 0);
}
