//! Rings, conversions between algorithms, and pins.

use serde_json::json;

use crate::fixtures::*;
use crate::support::*;

fn grow_and_convert(algorithm: &str) {
    let site = Deployment::start(2, 0, &format!("placement.algorithm = {algorithm:?}"));
    fill(&mut site.client(), 2000);
    let (c, writers) = (spare("c"), Writers::start(&site.keyway.address(), 2));
    writers.wait_for_more(20);
    site.keyway.operate("/shards", joining(&c));
    assert!(size(&c.master) > 300);
    assert_nothing_misplaced(&site.keyway);
    site.keyway.finish(&site.keyway.delete("/shards/a").ok());
    writers.wait_for_more(20);
    site.keyway.operate("/placement", json!({"algorithm": "slots"}));
    writers.wait_for_more(20);
    writers.audit(&mut site.client()).assert_unnoticed();
    assert_filled(&mut site.client(), 2000);
    assert_eq!(size(&site.shard("a").master), 0);
    assert!(c.master.client().scan("").iter().all(|key| slot_of(key) >= 8192));
    assert_nothing_misplaced(&site.keyway);
}

#[test]
fn a_ketama_ring_grows_shrinks_and_becomes_slots_under_writes() {
    grow_and_convert("ketama");
}

#[test]
fn a_modulo_ring_grows_shrinks_and_becomes_slots_under_writes() {
    grow_and_convert("modulo");
}

#[test]
fn each_algorithm_converts_to_each_other_as_its_dry_run_foretold() {
    let site = Deployment::start(3, 0, r#"placement.hash_tag = "::""#);
    site.client().pipeline((0..900).map(|number| cmd!["SET", format!("k:{}:{number}", number / 2), number]));
    for algorithm in ["ketama", "modulo", "slots", "modulo", "ketama", "slots"] {
        let plan = site.keyway.post("/placement", json!({"algorithm": algorithm, "dry_run": true})).ok();
        let alternatives = plan["algorithms"].as_array().unwrap();
        let chosen = alternatives.iter().find(|alternative| alternative["algorithm"] == algorithm).unwrap();
        let done = site.keyway.operate("/placement", json!({"algorithm": algorithm}));
        let moved = done["result"]["keys_moved"].as_f64().unwrap() / 900.0;
        let fullest = site.masters().map(size).max().unwrap() as f64 / 300.0;
        assert!((chosen["moved"].as_f64().unwrap() - moved).abs() < 0.001, "{plan:#}");
        assert!((chosen["imbalance"].as_f64().unwrap() - fullest).abs() < 0.001, "{plan:#}");
        assert_eq!(site.masters().map(size).sum::<usize>(), 900);
        assert_eq!(
            site.client().call("SUNION k:7:none k:7:nor"),
            Reply::Array(Vec::new()),
            "the tag is kept"
        );
    }
    assert_eq!(site.client().call("MGET k:0:0 k:449:899"), ["0", "899"]);
}

#[test]
fn a_dry_run_shows_that_modulo_would_move_most_keys_for_the_next_shard() {
    let site = Deployment::start(3, 0, "");
    fill(&mut site.client(), 3000);
    let plan = site.keyway.post("/placement", json!({"algorithm": "modulo", "dry_run": true})).ok();
    let next = |index: usize| plan["algorithms"][index]["moved_by_next_shard"].as_f64().unwrap();
    assert_eq!(plan["algorithms"][0]["moved"], 0.0);
    assert!((next(0) - 0.25).abs() < 0.03 && (next(2) - 0.75).abs() < 0.03, "{plan:#}");
}

#[test]
fn a_new_pin_gathers_its_keys_under_writes_and_its_removal_spreads_them() {
    let site = Deployment::start(3, 0, REFUSE);
    let mut pinned = site.client();
    pinned.ok("SELECT 2");
    fill(&mut pinned, 600);
    fill(&mut site.client(), 600);
    let writers = Writers::start(&site.keyway.address(), 2);
    writers.wait_for_more(20);
    pinned.fails("SUNION one two three", "CROSSSLOT");

    let pins = json!([{"name": "audited", "keys": ["audit:*"]}, {"name": "jobs", "db": 2}]);
    site.keyway.operate("/placement", json!({"pins": pins}));
    pinned.ok("SUNION one two three");
    assert_eq!(site.masters().filter(|node| !node.info("db2").is_empty()).count(), 1);
    assert_filled(&mut pinned, 600);

    site.keyway.operate("/placement", json!({"pins": [], "force": true}));
    assert_eq!(site.masters().filter(|node| !node.info("db2").is_empty()).count(), 3);
    writers.audit(&mut site.client()).assert_unnoticed();
    assert_filled(&mut pinned, 600);
    assert_filled(&mut site.client(), 600);
    assert_nothing_misplaced(&site.keyway);
}

#[test]
fn a_conversion_that_is_cancelled_halfway_serves_on_and_can_be_restored_and_finished() {
    let site = Deployment::start(2, 0, r#"placement.algorithm = "modulo""#);
    // Streams are copied under the hold, so this many need many flips.
    site.client().pipeline((0..8000).map(|number| cmd!["XADD", key(number), "1-1", "n", number]));
    let operation = site.keyway.post("/placement", json!({"algorithm": "slots"})).ok();
    wait_until("some slots flip", || site.keyway.get(&path_of(&operation))["slots_done"] != 0);
    cancel(&site.keyway, &operation);
    let assert_whole = |keyway: &Keyway| {
        let lengths = keyway.client().pipeline((0..8000).map(|number| cmd!["XLEN", key(number)]));
        assert!(lengths.iter().all(|length| *length == 1));
    };
    assert_whole(&site.keyway);
    assert_eq!(site.masters().map(size).sum::<usize>(), 8000);

    let export = site.keyway.get("/topology");
    site.keyway.put("/topology", export.clone()).ok();
    let mut flawed = export.clone();
    flawed["transition"]["to"][0]["shard"] = json!("nobody");
    assert_eq!(site.keyway.put("/topology", flawed).status, 400);
    site.keyway.stop();
    let path = site.keyway.dir().join("topology.json");
    std::fs::write(&path, export.to_string()).unwrap();
    let keyway = Keyway::builder().shards(&site.shards).arg("--restore").arg(path.to_str().unwrap()).start();
    assert_eq!(keyway.get("/topology"), export);
    assert_whole(&keyway);

    let refused = keyway.post("/placement", json!({"algorithm": "ketama"}));
    assert!(refused.status == 409 && refused.body.contains("keyway rebalance"), "{}", refused.body);
    keyway.operate("/rebalance", json!({}));
    assert_eq!(keyway.get("/topology")["placement"]["algorithm"], "slots");
    assert_whole(&keyway);
    assert_nothing_misplaced(&keyway);
}

#[test]
fn scripts_find_their_undeclared_keys_while_their_pin_is_half_removed() {
    let site = Deployment::start(2, 0, "[[pin]]\nname = 'all'\ndb = 0");
    let mut client = site.client();
    // Streams are copied under the hold, so this many need many flips.
    client.pipeline((0..8000).map(|number| cmd!["XADD", key(number), "1-1", "n", number]));
    let operation = site.keyway.delete("/pins/all").ok();
    wait_until("some slots flip", || site.keyway.get(&path_of(&operation))["slots_done"] != 0);
    cancel(&site.keyway, &operation);
    assert!(!site.keyway.get("/topology")["transition"].is_null());

    let count = "local n = 0 for _, key in ipairs(ARGV) do n = n + redis.call('XLEN', key) end return n";
    for declared in [cmd![0], cmd![1, key(0)]] {
        let keys = (0..8000).step_by(20).map(|number| key(number).into_bytes()).collect();
        assert_eq!(client.call([cmd!["EVAL", count], declared, keys].concat()), 400);
    }
}
