//! `POST /advice` and the check before a second shard, on traffic made by hand.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

/// The advice on `traffic`, which is repeated for as long as the watch lasts.
fn advice_on(keyway: &Keyway, mut traffic: impl FnMut()) -> Value {
    let watch = keyway.post("/advice", json!({"seconds": 1})).ok();
    wait_until("the watch ends", || {
        traffic();
        keyway.get(&format!("/operations/{}", watch["id"]))["state"] != "running"
    });
    keyway.finish(&watch)["result"].take()
}

fn add_shard(keyway: &Keyway, node: &Node) -> Response {
    keyway.post("/shards", json!({"name": "b", "master": node.address()}))
}

#[track_caller]
fn assert_refused(response: Response, parts: &[&str]) {
    assert_eq!(response.status, 409, "{response:?}");
    assert!(parts.iter().all(|part| response.body.contains(part)), "{response:?}");
}

#[test]
fn traffic_that_shards_as_it_is_gets_no_pins_and_no_refusal() {
    let (site, spare) = (Deployment::start(1, 0, ""), Node::start());
    let mut client = site.client();
    let advice = advice_on(&site.keyway, || {
        client.pipeline(["MSET a 1 b 2", "MGET a b", "MULTI", "INCR {u}:a", "INCR {u}:b", "EXEC", "DEL a"]);
        client.ok(cmd!["EVAL", "return redis.call('GET', KEYS[1] .. ':a')", 1, "{u}"]);
    });
    assert_eq!((&advice["pins"], &advice["findings"]), (&json!([]), &json!([])), "{advice:#}");
    assert_eq!(advice["spreadable_share"], 1.0);
    site.keyway.finish(&add_shard(&site.keyway, &spare).ok());
}

#[test]
fn keys_that_a_script_does_not_declare_are_found_and_hold_up_a_second_shard() {
    const SCRIPT: &str = "return redis.call('INCR', 'seen:' .. redis.call('INCR', KEYS[1]))";
    let (site, spare) = (Deployment::start(1, 0, REFUSE), Node::start());
    let mut client = site.client();
    let advice = advice_on(&site.keyway, || {
        client.ok(cmd!["EVAL", SCRIPT, 1, "counter"]);
        client.pipeline((0..50).map(|number| cmd!["SET", format!("cache:{number}"), "page"]));
    });
    assert_eq!(advice["findings"][0]["keys"], json!(["counter", "seen:*"]), "{advice:#}");
    assert_eq!(advice["pins"], json!([{"name": "db0", "db": 0, "except": ["cache:*"]}]));
    assert_refused(add_shard(&site.keyway, &spare), &["EVAL", "counter", "seen:"]);

    site.keyway.operate("/placement", json!({"pins": advice["pins"]}));
    site.keyway.finish(&add_shard(&site.keyway, &spare).ok());
    (0..20).for_each(|_| assert_eq!(client.call(cmd!["EVAL", SCRIPT, 1, "counter"]), 1));
    crate::workload::assert_nothing_refused_or_misplaced(&site.keyway);
}

#[test]
fn sort_patterns_moves_and_scripts_without_keys_work_on_the_advised_pins() {
    let (site, spare) = (Deployment::start(1, 0, REFUSE), Node::start());
    let mut client = site.client();
    let mut traffic = || {
        client.ok("SELECT 2");
        client.ok(cmd!["EVAL", "return redis.call('SET', 'weight:1', 5)", 0]);
        client.ok("SADD ids 1");
        assert_eq!(client.call("SORT ids BY weight:* GET weight:*"), ["5"]);
        client.ok("MOVE ids 3");
    };
    let advice = advice_on(&site.keyway, &mut traffic);
    site.keyway.operate("/placement", json!({"pins": advice["pins"]}));
    site.keyway.finish(&add_shard(&site.keyway, &spare).ok());
    traffic();
}

#[test]
fn a_second_shard_waits_for_a_remedy_to_every_recorded_request() {
    let (site, spare) = (Deployment::start(1, 0, REFUSE), Node::start());
    let keyway = &site.keyway;
    site.client().pipeline([
        "RPOPLPUSH jobs:new jobs:taken",
        "MULTI",
        "SET page:1 a",
        "SET page:2 b",
        "EXEC",
    ]);
    assert_refused(add_shard(keyway, &spare), &["RPOPLPUSH", "jobs:new", "page:1", "keyway advise", "force"]);

    keyway.operate("/placement", json!({"pins": [{"name": "jobs", "keys": ["jobs:*"]}]}));
    assert_refused(add_shard(keyway, &spare), &["page:1"]);
    assert_eq!(spare.call("DBSIZE"), 0);

    keyway.reload(r#"clients.split_transactions = ["page:*"]"#);
    let added =
        wait_for("the shard is accepted", || Some(add_shard(keyway, &spare)).filter(|r| r.status != 409));
    keyway.finish(&added.ok());
}

#[test]
fn a_second_shard_can_be_forced_and_advice_then_covers_the_refused_requests() {
    let (site, spare) = (Deployment::start(1, 0, REFUSE), Node::start());
    let (keyway, mut client) = (&site.keyway, site.client());
    client.ok("SUNION red green");
    keyway.operate("/shards", json!({"name": "b", "master": spare.address(), "force": true}));
    client.fails("SINTER cats dogs", "CROSSSLOT");

    let advice = keyway.operate("/advice", json!({"seconds": 0}))["result"].take();
    assert!(advice["findings"].to_string().contains("cats"), "{advice:#}");
    keyway.operate("/placement", json!({"pins": advice["pins"]}));
    client.ok("SINTER cats dogs");
}

#[test]
fn advice_and_the_refusal_cover_every_proxy_of_a_fleet() {
    let (etcd, master, spare) = (Etcd::start(), Node::start(), Node::start());
    let builder = Keyway::builder()
        .shard("a", &master, &[])
        .config(REFUSE)
        .config(format!("state.etcd = [{:?}]", etcd.url()));
    let fleet = [builder.start(), builder.start()];
    for keyway in &fleet {
        wait_until("both proxies are listed, and one leads", || {
            let proxies = keyway.get("/proxies");
            let proxies = proxies.as_array().unwrap();
            proxies.len() == 2 && proxies.iter().any(|proxy| proxy["leader"] == true)
        });
    }
    fleet[0].client().ok("SUNION red green");
    fleet[1].client().ok("SUNION cats dogs");

    for keyway in &fleet {
        assert_refused(add_shard(keyway, &spare), &["red", "cats"]);
    }
    let advice = fleet[1].operate("/advice", json!({"seconds": 0}))["result"].take();
    assert_eq!(advice["findings"].as_array().unwrap().len(), 2, "{advice:#}");
    fleet[0].operate("/placement", json!({"pins": advice["pins"]}));
    fleet[1].finish(&add_shard(&fleet[1], &spare).ok());
}

#[test]
fn a_node_that_forbids_monitor_still_gets_advice_with_a_warning() {
    let shards = Shard::start_many(1, 0, &Node::builder().config(r#"rename-command MONITOR """#));
    let site = Deployment::over(shards, "");
    site.client().ok("SUNION red green");
    let advice = site.keyway.operate("/advice", json!({"seconds": 0}))["result"].take();
    assert_eq!(advice["changed"], true);
    assert!(advice["notes"][0].as_str().unwrap().contains("MONITOR"), "{advice:#}");
}

#[test]
fn a_watch_is_bounded_and_a_cancel_ends_it_on_the_node() {
    let site = Deployment::start(1, 0, "");
    let keyway = &site.keyway;
    for seconds in [json!(-1), json!(1e9), json!("soon")] {
        assert_eq!(keyway.post("/advice", json!({"seconds": seconds})).status, 400);
    }
    let is_monitored = || site.shard("a").master.call("CLIENT LIST").text().contains("cmd=monitor");
    let watch = keyway.post("/advice", json!({"seconds": 600})).ok();
    assert!(is_monitored());
    keyway.post(&format!("/operations/{}/cancel", watch["id"]), json!({})).ok();
    assert_eq!(keyway.outcome(&watch)["state"], "cancelled");
    wait_until("the node is no longer monitored", || !is_monitored());
}

#[test]
fn a_watch_that_falls_behind_drops_its_backlog_on_the_node() {
    let site = Deployment::start(1, 0, "");
    let master = &site.shard("a").master;
    let monitor = || {
        let clients = master.call("CLIENT LIST").text();
        Some(clients.lines().find(|line| line.contains("cmd=monitor"))?.split(' ').next()?.to_owned())
    };
    site.keyway.post("/advice", json!({"seconds": 600})).ok();
    let first = monitor().expect("the watch has begun");

    wait_until("a new link takes the first one's place", || {
        site.keyway.freeze();
        master.client().pipeline((0..100).map(|_| cmd!["SET", "page", "x".repeat(20_000)]));
        holds_for(Duration::from_millis(300), "the proxy is frozen", || site.keyway.exit_status().is_none());
        site.keyway.thaw();
        site.keyway.get("/operations");
        monitor().is_some_and(|link| link != first)
    });
}
