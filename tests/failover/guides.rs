//! The guides that replace a Sentinel, and a shard's server.

use std::fs;
use std::time::Duration;

use crate::others::Sentinel;
use crate::site::*;
use crate::support::*;

fn gentle_writers(keyway: &Keyway) -> Writers {
    let writers = Writers::start(&keyway.address(), 2);
    writers.set_pause(Duration::from_millis(10));
    writers.wait_for_more(32);
    writers
}

#[test]
fn the_guide_hands_failover_from_sentinel_to_keyway_with_no_failed_request() {
    let master = Node::start();
    let replica = Node::replica_of(&master);
    let (sentinel, admin) = (Sentinel::start(&master), Port::reserve());
    let mut guide = Guide::open_for("from-sentinel.md", &admin.address())
        .address("10.0.0.9:26379", &sentinel.address())
        .address("10.0.0.1:6379", &master.address())
        .address("10.0.0.2:6379", &replica.address())
        .replace("mymaster", "a");
    guide.run("Write the config");
    let keyway =
        Keyway::builder().config(fs::read_to_string(guide.dir().join("proxy.toml")).unwrap()).start();
    guide.switch_to(&keyway);
    let writers = gentle_writers(&keyway);
    let named = keyway.client().ok("SENTINEL GET-MASTER-ADDR-BY-NAME a").texts();
    assert_eq!(named.join(":"), keyway.address());

    assert_eq!(guide.run("Retire the Sentinels").trim(), "OK");
    keyway.edit_config_with(|config| drop(config.remove("failover")));
    keyway.signal(Signal::HUP);
    wait_for_event(&keyway, "reloaded");
    wait_until_healthy(&keyway);
    guide.run("Try a failover");
    assert_eq!(keyway.master_of("a"), replica.address());
    writers.wait_for_more(32);
    writers.audit(&mut keyway.client()).assert_unnoticed();
}

#[test]
fn mixed_servers_are_upgraded_by_the_guide_with_no_failed_request() {
    let node = |server| Node::builder().server(server);
    let master = node(Server::Redis6).start();
    let replica = node(Server::Redis6).replica_of(&master);
    let keyway = Keyway::builder().shard("a", &master, &[&replica]).start();
    let (newer, other) = (node(Server::Redis8).start(), node(Server::Valkey).start());
    let guide = Guide::open("upgrading-nodes.md", &keyway)
        .address("10.0.1.1:6379", &replica.address())
        .address("10.0.2.1:6379", &newer.address())
        .address("10.0.3.1:6379", &other.address());
    let writers = gentle_writers(&keyway);

    let replica = node(Server::Redis8).start_on(replica.into_port());
    wait_until("the replica is back", || {
        let status = status(&keyway, &replica.address());
        status["run_id"] == replica.info("run_id") && status["healthy"] == true
    });
    guide.run("In place");
    let former = node(Server::Redis8).start_on(master.into_port());
    wait_until("the former master follows", || former.follows(&replica));
    guide.run("On new hosts");
    assert_eq!(keyway.master_of("a"), newer.address());
    guide.run("By moving the keys");

    writers.wait_for_more(32);
    writers.audit(&mut keyway.client()).assert_unnoticed();
    assert_eq!(other.call("EXISTS audit:0:0"), 1);
}
