use std::fs;

use serde_json::{Value, json};

use crate::support::*;
use crate::{assert_filled, assert_mentions, fill, move_some_slots, refusal, state_path};

const FORMAT_1: &str = include_str!("../fixtures/state-1.json");

#[test]
fn the_state_outlives_a_crash() {
    let site = Deployment::start(2, 0, "");
    fill(&site.keyway);
    move_some_slots(&site.keyway);
    site.keyway.post("/freeze", json!({})).ok();
    let before = (site.keyway.get("/topology"), site.keyway.get("/operations"));
    site.keyway.restart();
    assert_eq!((site.keyway.get("/topology"), site.keyway.get("/operations")), before);
    assert_eq!(site.keyway.metric("keyway_frozen", &[]), 1.0);
    assert_eq!(site.keyway.metric("keyway_slots", &[("shard", "a")]), 4096.0);
    assert_eq!(site.keyway.metric("keyway_topology_epoch", &[]), before.0["epoch"].as_f64().unwrap());
    assert_filled(&site.keyway);
}

#[test]
fn a_file_of_format_1_places_keys_as_it_did() {
    let (a, c) = (Shard::start("a", 1, &Node::builder()), Node::start());
    let stored = FORMAT_1
        .replace("127.0.0.1:7001", &a.master.address())
        .replace("127.0.0.1:7000", &a.replicas[0].address())
        .replace("127.0.0.1:7002", &c.address())
        .replace(&"1".repeat(40), &a.master.info("run_id"))
        .replace(&"2".repeat(40), &c.info("run_id"))
        .replace(&"3".repeat(40), &a.master.info("master_replid"));
    let keyway = Keyway::builder().shard("a", &a.master, &[]).file("keyway.state.json", &stored).start();

    let mut client = keyway.client();
    let plain = (0..200).map(|n| (0, format!("user:{n}"), format!("user:{n}")));
    let special =
        [(0, "bull:1", "queues"), (0, "x{tag}", "tag"), (1, "job", "rest"), (1, "cache:1", "cache:1")];
    for (db, key, tag) in plain.chain(special.map(|(db, key, tag)| (db, key.to_owned(), tag.to_owned()))) {
        client.pipeline([cmd!["SELECT", db], cmd!["SET", key, 1]]);
        let owner = if (100..=5460).contains(&slot_of(&tag)) { &a.master } else { &c };
        assert_eq!(owner.client().pipeline([cmd!["SELECT", db], cmd!["GET", key]])[1], "1", "{key}");
        assert_eq!(
            keyway.get(&format!("/locate?key={}&db={db}", key.replace('{', "%7B").replace('}', "%7D")))["slot"],
            slot_of(&tag)
        );
    }

    keyway.post("/unfreeze", json!({})).ok();
    let rewritten: Value = serde_json::from_slice(&fs::read(state_path(&keyway)).unwrap()).unwrap();
    let stored: Value = serde_json::from_str(&stored).unwrap();
    assert_eq!(
        (&rewritten["topology"], &rewritten["operations"]),
        (&stored["topology"], &stored["operations"])
    );
}

#[test]
fn a_damaged_or_newer_file_stops_the_start_and_is_left_untouched() {
    let node = Node::start();
    let whole = FORMAT_1.replace("127.0.0.1:700", "node.invalid:700");
    for (content, complaint) in [
        (String::new(), "is damaged"),
        (whole[..whole.len() / 2].to_owned(), "is damaged"),
        (whole.replace("[[100, 5460]]", "[[101, 5460]]"), "slot 100 has no owner"),
        (whole.replace("[[100, 5460]]", "[[99, 5460]]"), "slot 99 has two owners"),
        (whole.replace(r#""shard": 2"#, r#""shard": 1"#), "which is missing"),
        (whole.replace(r#""format": 1"#, r#""format": 99"#), "has format 99"),
    ] {
        let keyway = Keyway::builder().shard("a", &node, &[]).file("keyway.state.json", &content).spawn();
        assert_mentions(&refusal(&keyway), &["keyway.state.json", complaint, "untouched"]);
        assert_eq!(fs::read_to_string(state_path(&keyway)).unwrap(), content);
    }
}

#[test]
fn the_lock_holds_after_the_file_was_replaced() {
    let site = Deployment::start(1, 0, "");
    site.keyway.post("/freeze", json!({})).ok();
    let path = state_path(&site.keyway);
    let second = Keyway::builder().shards(&site.shards).config(format!("state.file = {path:?}")).spawn();
    assert_mentions(&refusal(&second), &["keyway.state.json", "is locked"]);

    // This verb goes by the lock alone, and tries it before it dials.
    let etcd = Port::reserve();
    second.edit_config_with(|config| drop(config.remove("state")));
    second.edit_config(format!("state.etcd = [\"http://{}\"]", etcd.address()));
    let moved =
        run(keyway_command().args(["state", "move-to-etcd"]).arg(path).arg("-c").arg(second.config_path()));
    assert_mentions(&moved.stderr, &["is locked"]);
}

#[test]
fn the_file_is_whole_whenever_it_is_read() {
    let site = Deployment::start(1, 0, "");
    std::thread::scope(|scope| {
        let changing = scope.spawn(|| {
            for path in ["/freeze", "/unfreeze"].repeat(20) {
                site.keyway.post(path, json!({})).ok();
            }
        });
        while !changing.is_finished() {
            let stored: Value = serde_json::from_slice(&fs::read(state_path(&site.keyway)).unwrap()).unwrap();
            assert_eq!(stored["format"], 2);
            std::thread::yield_now();
        }
    });
}

#[test]
fn a_change_that_cannot_be_stored_is_refused_and_clients_are_served() {
    let site = Deployment::start(1, 0, "");
    // Unlike a read-only folder, this stops root too.
    let obstacle = site.keyway.dir().join("keyway.state.json.new");
    wait_until("no save is under way", || fs::create_dir(&obstacle).is_ok());
    let refused = site.keyway.post("/freeze", json!({}));
    assert_eq!(refused.status, 503);
    assert_mentions(&refused.body, &["cannot write the state file"]);
    assert_eq!(site.keyway.get("/topology")["frozen"], false);
    assert_eq!(site.keyway.metric("keyway_store_up", &[]), 0.0);
    assert_eq!(site.client().call(cmd!["SET", "k", 1]), "OK");

    fs::remove_dir(obstacle).unwrap();
    site.keyway.post("/freeze", json!({})).ok();
    assert_eq!(site.keyway.metric("keyway_store_up", &[]), 1.0);
}

#[test]
fn a_survey_can_be_cancelled_and_does_not_outlive_its_proxy() {
    let site = Deployment::start(1, 0, "");
    let begin = || site.keyway.post("/advice", json!({"seconds": 300})).ok();
    let cancelled = begin();
    site.keyway.post(&format!("/operations/{}/cancel", cancelled["id"]), json!({})).ok();
    site.keyway.outcome(&cancelled);
    let orphan = begin();
    site.keyway.restart();
    assert_eq!(site.keyway.outcome(&cancelled)["state"], "cancelled");
    assert_mentions(site.keyway.outcome(&orphan)["error"].as_str().unwrap(), &["start it again"]);
    assert_eq!(site.keyway.post("/operations/9/cancel", json!({})).status, 404);
}
