//! Answers for clients that were set up for Redis Cluster or Sentinel. All name the proxy.

use crate::support::*;
use crate::three_shards;

#[track_caller]
fn assert_names_only(client: &mut Client, host: &str, port: u16) {
    let slots = client.call("CLUSTER SLOTS");
    let mut next = 0;
    for range in slots.items() {
        assert_eq!(range[0], next, "{slots:?}");
        next = range[1].int() + 1;
        for node in &range.items()[2..] {
            assert!(node[0] == host && node[1] == i64::from(port) && node[2].bytes().len() == 40, "{node:?}");
        }
    }
    assert_eq!(next, 16_384);

    let shards = client.call("CLUSTER SHARDS");
    assert_eq!(*shards[0].field("slots"), [0, 16_383]);
    let node = &shards[0].field("nodes")[0];
    assert_eq!(
        ["endpoint", "role", "health"].map(|name| node.field(name).text()),
        [host, "master", "online"]
    );
    assert_eq!(*node.field("port"), i64::from(port));

    let nodes = client.call("CLUSTER NODES").text();
    let fields: Vec<_> = nodes.split_whitespace().collect();
    assert_eq!(slots[0][2][2], fields[0]);
    assert!(fields[1].starts_with(&format!("{host}:{port}@")), "{nodes}");
    assert_eq!([fields[2], fields[7], fields[8]], ["myself,master", "connected", "0-16383"]);

    let port = port.to_string();
    assert_eq!(client.call("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster"), [host, &port]);
    let masters = client.call("SENTINEL MASTERS");
    for master in masters.items().iter().chain([&client.call("SENTINEL MASTER anything")]) {
        assert_eq!(["ip", "port", "flags"].map(|name| master.field(name).text()), [host, &port, "master"]);
    }
}

#[test]
fn discovery_names_the_address_that_the_client_dialled() {
    let site = Deployment::start(3, 1, "");
    for mut client in [site.client(), site.client().resp3()] {
        assert_names_only(&mut client, "127.0.0.1", site.keyway.port());
        for listing in ["REPLICAS", "SLAVES", "SENTINELS"] {
            let peers = client.call(["SENTINEL", listing, "mymaster"]);
            assert!(peers.items().iter().all(|peer| *peer.field("port") == site.keyway.port().to_string()));
        }
    }
}

#[test]
fn discovery_names_the_announced_address() {
    let site = three_shards("announce = 'keyway.invalid:7777'");
    assert_names_only(&mut site.client(), "keyway.invalid", 7777);
}

#[test]
fn a_cluster_client_finds_a_healthy_cluster_with_the_usual_slots() {
    let site = three_shards("");
    let mut client = site.client();
    let info = client.call("CLUSTER INFO").info();
    assert_eq!([&info["cluster_state"], &info["cluster_slots_assigned"]], ["ok", "16384"]);
    for key in ["foo", "{user}:1", "{}x", ""] {
        assert_eq!(client.call(["CLUSTER", "KEYSLOT", key]), i64::from(slot_of(key)));
    }
    assert_eq!(client.pipeline(["READONLY", "READWRITE"]), ["OK", "OK"]);
    client.fails("CLUSTER RESET", "ERR");
    client.fails("SENTINEL FAILOVER a", "ERR");
}
