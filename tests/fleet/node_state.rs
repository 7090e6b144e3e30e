//! What clients leave on the nodes besides keys: settings and scripts.

use serde_json::json;

use crate::fleet::*;
use crate::support::*;

fn setting(node: &Node, name: &str) -> String {
    node.call(["CONFIG", "GET", name])[1].text()
}

#[test]
fn a_master_is_given_no_more_than_a_thousand_scripts_that_it_never_runs() {
    let (busy, idle) = (Node::start(), Node::start());
    let fleet = Fleet::start(1, Keyway::builder().shard("a", &busy, &[]).shard("b", &idle, &[]));
    let keyway = &fleet.members[0].keyway;
    let key = keyway.key_on("a", "k");
    let mut client = keyway.client();
    let script = |number| format!("redis.call('GET', KEYS[1]) return {number}");
    client.pipeline((0..1500).map(|number| cmd!["EVAL", script(number), 1, &key]));
    let cached = || idle.info("number_of_cached_scripts").parse::<u32>().unwrap();
    wait_until("the idle master has the first scripts", || cached() >= 1000);
    holds_for(std::time::Duration::from_millis(600), "it gets no more", || cached() == 1000);
}

#[test]
fn a_stored_setting_reaches_a_new_shard_and_one_that_a_node_rejects_is_told() {
    let (site, new) = (Deployment::start(1, 0, ""), Node::start());
    site.keyway.stop();
    let path = site.keyway.dir().join("keyway.state.json");
    let mut state: serde_json::Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    state["node_settings"] = serde_json::from_str(include_str!("../fixtures/node-settings-1.json")).unwrap();
    state["node_settings"]["of-a-later-redis"] = json!({"value": "1", "set_at": 1, "holders": []});
    std::fs::write(&path, state.to_string()).unwrap();
    site.keyway.restart();

    site.keyway.operate("/shards", json!({"name": "b", "master": new.address()}));
    assert_eq!(setting(&new, "maxmemory-samples"), "9");
    assert!(site.keyway.get("/events").to_string().contains("does not take the of-a-later-redis"));
}
