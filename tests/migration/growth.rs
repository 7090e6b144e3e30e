//! Adding, removing and evening out shards.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::fixtures::*;
use crate::support::*;

#[test]
fn one_shard_grows_to_three_and_shrinks_again_with_no_client_the_wiser() {
    let site = Deployment::start(1, 0, "");
    fill(&mut site.client(), 3000);
    let writers = Writers::start(&site.keyway.address(), 3);
    let spares = [spare("b"), spare("c")];
    for shard in &spares {
        writers.wait_for_more(20);
        site.keyway.operate("/shards", joining(shard));
    }
    assert!(["a", "b", "c"].iter().all(|shard| slot_count(&site.keyway, shard).abs_diff(5461) <= 1));
    assert!(spares.iter().all(|shard| size(&shard.master) > 900));

    site.keyway.finish(&site.keyway.delete("/shards/a").ok());
    assert_eq!(shard_names(&site.keyway), ["b", "c"]);
    assert_eq!(size(&site.shards[0].master), 0);
    writers.wait_for_more(20);
    writers.audit(&mut site.client()).assert_unnoticed();
    assert_filled(&mut site.client(), 3000);
    assert_nothing_misplaced(&site.keyway);
}

#[test]
fn a_dry_run_changes_nothing_and_tells_what_the_real_one_moves() {
    let site = Deployment::start(3, 0, "");
    fill(&mut site.client(), 2000);
    let (d, before) = (spare("d"), site.keyway.get("/topology"));
    let plan = site.keyway.post("/shards", with(joining(&d), "dry_run", true)).ok();
    assert_eq!((site.keyway.get("/topology"), site.keyway.get("/operations")), (before, json!([])));
    assert_eq!((&plan["exact"], size(&d.master)), (&json!(true), 0));
    let moves = plan["moves"].as_array().unwrap();
    assert!(moves.len() == 3 && moves.iter().all(|planned| planned["to"] == "d"), "{plan:#}");

    let done = site.keyway.operate("/shards", joining(&d));
    assert_eq!(plan["keys"], size(&d.master));
    assert_eq!(done["result"]["keys_moved"], plan["keys"]);
    assert_eq!((&done["slots_done"], &done["slots_total"]), (&json!(4096), &json!(4096)));
    assert_eq!(site.keyway.metric("keyway_migrated_keys_total", &[]), size(&d.master) as f64);
    assert_eq!(plan["shards"][0]["keys"], size(&site.shards[0].master));
}

#[test]
fn a_move_skips_slots_that_are_there_and_may_leave_a_shard_with_none() {
    let site = Deployment::start(2, 0, "");
    fill(&mut site.client(), 500);
    let on_a = size(&site.shard("a").master);
    assert_eq!(site.keyway.operate("/moves", everything_to("b"))["result"]["keys_moved"], on_a);
    assert_eq!(site.keyway.operate("/moves", everything_to("b"))["result"]["keys_moved"], 0);
    assert_eq!((slot_count(&site.keyway, "a"), size(&site.shard("a").master)), (0, 0));

    site.keyway.operate("/rebalance", json!({"weights": {"a": 3}}));
    assert_eq!(slot_count(&site.keyway, "a"), 12288);
    assert_eq!(site.keyway.operate("/rebalance", json!({}))["slots_total"], 0);
    assert_filled(&mut site.client(), 500);
}

#[test]
fn a_rebalance_by_memory_evens_out_bytes_and_not_slots() {
    let site = Deployment::start(2, 0, "");
    let size_of = |number: usize| if slot_of(key(number)) < 8192 { 3000 } else { 30 };
    site.client().pipeline((0..1000).map(|number| cmd!["SET", key(number), "x".repeat(size_of(number))]));
    site.keyway.operate("/rebalance", json!({"by": "memory"}));
    let bytes = |node: &Node| {
        let usage = node.client().scan("").into_iter().map(|key| cmd!["MEMORY", "USAGE", key]);
        node.client().pipeline(usage).iter().map(Reply::int).sum::<i64>() as f64
    };
    let ratio = bytes(&site.shard("a").master) / bytes(&site.shard("b").master);
    assert!((0.95..1.05).contains(&ratio), "{ratio}");
    assert_eq!(site.keyway.operate("/rebalance", json!({"by": "memory"}))["slots_total"], 0);
}

#[test]
fn a_rate_limit_is_kept_and_progress_has_an_estimate() {
    let site = Deployment::start(2, 0, "");
    fill(&mut site.client(), 1200);
    let (moving, started) = (size(&site.shard("a").master), Instant::now());
    let operation = start_slowly(&site.keyway, "/moves", everything_to("b"), 300);
    assert_eq!((&operation["keys_total"], &operation["slots_total"]), (&json!(moving), &json!(8192)));
    assert!(operation["seconds_left"].is_u64(), "{operation:#}");
    site.keyway.finish(&operation);
    assert!(started.elapsed() >= Duration::from_secs_f64((moving - 30) as f64 / 300.0));
}

#[test]
fn a_master_that_takes_no_writes_without_its_replica_can_join() {
    let site = Deployment::start(1, 0, "");
    fill(&mut site.client(), 100);
    let (master, replica) = (Node::builder().config("min-replicas-to-write 1").start(), Node::start());
    site.keyway.operate(
        "/shards",
        json!({"name": "b", "master": master.address(), "replicas": [replica.address()]}),
    );
    assert!(size(&master) > 0);
    assert_filled(&mut site.client(), 100);
}

#[test]
fn a_cancelled_shard_is_dropped_and_left_empty() {
    let site = Deployment::start(1, 0, "");
    fill(&mut site.client(), 2000);
    let b = spare("b");
    let operation = start_slowly(&site.keyway, "/shards", joining(&b), 20);
    assert_nothing_misplaced(&site.keyway);
    cancel(&site.keyway, &operation);
    assert_eq!((shard_names(&site.keyway), size(&b.master)), (vec!["a".to_owned()], 0));
    assert_eq!(slot_count(&site.keyway, "a"), 16384);
    site.keyway.operate("/shards", joining(&b));
    assert_filled(&mut site.client(), 2000);
}

#[test]
fn keys_deleted_after_a_cancel_stay_deleted_when_the_move_runs_again() {
    let site = Deployment::start(2, 0, "");
    fill(&mut site.client(), 2000);
    let operation = start_slowly(&site.keyway, "/moves", everything_to("b"), 40);
    cancel(&site.keyway, &wait_for_keys(&site.keyway, &operation, 10));
    assert_nothing_misplaced(&site.keyway);
    site.client().pipeline((0..2000).map(|number| cmd!["DEL", key(number)]));
    site.keyway.operate("/moves", everything_to("b"));
    assert_eq!(site.masters().map(size).sum::<usize>(), 0);
}

#[test]
fn the_command_line_plans_grows_and_audits() {
    let site = Deployment::start(1, 0, "");
    fill(&mut site.client(), 500);
    let b = spare("b");
    let plan = site.keyway.cli(&["shard", "add", "b", &b.master.address(), "--dry-run"]).success();
    assert!(["slots", "ketama", "modulo"].iter().all(|algorithm| plan.contains(algorithm)), "{plan}");
    site.keyway.cli(&["shard", "add", "b", &b.master.address()]).success();
    site.keyway.cli(&["move", "0-99", "--to", "b"]).success();
    assert_eq!(slot_count(&site.keyway, "b"), 8292);
    site.keyway.cli(&["audit"]).success();
    site.keyway.cli(&["shard", "remove", "b"]).success();
    assert_eq!(size(&site.shards[0].master), 500);
}
