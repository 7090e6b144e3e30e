//! What `CONFIG SET` may change, and whom it reaches.

use serde_json::json;

use crate::support::*;

const ALLOWED: &str = "clients.allow_config_set = true";

#[test]
fn a_shard_that_is_added_later_publishes_the_events_that_were_turned_on_through_keyway() {
    let (site, spare) = (Deployment::start(1, 0, ALLOWED), Node::start());
    let (mut client, mut subscriber) = (site.client(), site.client());
    client.ok("CONFIG SET notify-keyspace-events Egx");
    site.keyway.operate("/shards", json!({"name": "b", "master": spare.address()}));
    assert_eq!(spare.call("CONFIG GET notify-keyspace-events")[1], "gxE");

    subscriber.ok("SUBSCRIBE __keyevent@0__:del");
    for key in ["a", "b"].map(|shard| site.keyway.key_on(shard, "key")) {
        client.pipeline([cmd!["SET", key, 1], cmd!["DEL", key]]);
        assert_eq!(subscriber.reply()[2].text(), key);
    }
}

#[test]
fn a_value_that_the_nodes_reject_does_not_replace_the_one_that_a_restarted_node_gets() {
    let site = Deployment::start(1, 0, ALLOWED);
    let node = &site.shards[0].master;
    site.client().ok("CONFIG SET maxmemory-samples 9");
    site.client().fails("CONFIG SET maxmemory-samples many", "ERR");
    node.restart();
    wait_until("it has the value again", || node.call("CONFIG GET maxmemory-samples")[1] == "9");
}

#[test]
fn a_setting_that_keyway_depends_on_is_refused_before_anything_is_set() {
    let site = Deployment::start(1, 1, ALLOWED);
    let mut client = site.client();
    for request in ["CONFIG SET requirepass hush", "CONFIG SET maxmemory-samples 9 MasterAuth hush"] {
        assert!(!client.fails(request, "keyway depends on").contains("hush"));
    }
    client.fails(cmd!["CONFIG", "SET", "requirepass\0x", "hush"], "keyway depends on");
    for node in site.shards[0].nodes() {
        assert_eq!(node.call("CONFIG GET maxmemory-samples")[1], "5");
        assert_eq!(node.call("CONFIG GET requirepass")[1], "");
    }
    // Only names count.
    client.ok("CONFIG SET proc-title-template port");
}
