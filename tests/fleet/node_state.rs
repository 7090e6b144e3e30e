//! What clients leave on the nodes besides keys: settings and scripts.

use serde_json::json;

use crate::fleet::*;
use crate::support::*;

const ALLOWED: &str = "clients.allow_config_set = true";

fn setting(node: &Node, name: &str) -> String {
    node.call(["CONFIG", "GET", name])[1].text()
}

fn wait_until_stored(keyway: &Keyway, name: &str, value: &str) {
    wait_until("the setting is stored", || keyway.get("/node-settings")[name] == value);
}

#[test]
fn a_setting_made_through_any_proxy_reaches_new_shards_and_replicas() {
    let (first, second, replica) = (Node::start(), Node::start(), Node::start());
    let fleet = Fleet::start(2, Keyway::builder().shard("a", &first, &[]).config(ALLOWED));
    let [leader, other] = fleet.by_rank();
    leader.keyway.client().ok("CONFIG SET notify-keyspace-events Kl");
    other.keyway.client().ok("CONFIG SET notify-keyspace-events Egx");
    wait_until_stored(&leader.keyway, "notify-keyspace-events", "Egx");
    leader.keyway.stop();

    other.keyway.operate("/shards", json!({"name": "b", "master": second.address()}));
    assert_eq!(setting(&second, "notify-keyspace-events"), "gxE");
    other.keyway.operate("/shards/a/replicas", json!({"address": replica.address()}));
    wait_until("the replica has it", || setting(&replica, "notify-keyspace-events") == "gxE");
}

#[test]
fn a_setting_outlives_the_proxy_and_returns_only_to_a_node_that_restarts() {
    let site = Deployment::start(2, 0, ALLOWED);
    let (tuned, restarted) = (&site.shard("a").master, &site.shard("b").master);
    site.client().ok("CONFIG SET maxmemory-samples 9");
    site.client().ok("CONFIG SET slowlog-max-len 7");
    wait_until_stored(&site.keyway, "slowlog-max-len", "7");
    assert_eq!(site.keyway.delete("/node-settings/slowlog-max-len").ok(), json!({"maxmemory-samples": "9"}));
    tuned.call("CONFIG SET maxmemory-samples 3");
    site.keyway.restart();

    restarted.restart();
    wait_until("the restarted node has it", || setting(restarted, "maxmemory-samples") == "9");
    assert_eq!([setting(restarted, "slowlog-max-len"), setting(tuned, "maxmemory-samples")], ["128", "3"]);
}

#[test]
fn a_master_is_given_no_more_than_a_thousand_scripts_that_it_never_runs() {
    let (busy, idle) = (Node::start(), Node::start());
    let fleet = Fleet::start(1, Keyway::builder().shard("a", &busy, &[]).shard("b", &idle, &[]));
    let keyway = &fleet.members[0].keyway;
    let key = keyway.key_on("a", "k");
    let mut client = keyway.client();
    let script = |number| format!("redis.call('GET', KEYS[1]) return {number}");
    client.pipeline((0..1100).map(|number| cmd!["EVAL", script(number), 1, &key]));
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
