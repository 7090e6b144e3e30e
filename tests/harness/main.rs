//! The harness's own promises. Every other test trusts them.

#[path = "../support/mod.rs"]
mod support;

mod partitions;

use std::process::Command;
use std::time::Duration;

use support::*;

#[test]
fn a_replica_syncs_and_a_node_restarts_empty_on_its_port() {
    let master = Node::start();
    let replica = Node::replica_of(&master);
    master.call(cmd!["MSET", "k", 7, b"\xff", "a b"]);
    replica.wait_until_synced_with(&master);
    assert!(replica.follows(&master));
    assert_eq!(replica.call(cmd!["MGET", "k", b"\xff"]), ["7", "a b"]);
    master.restart();
    assert_eq!(master.call("DBSIZE"), 0);
}

#[test]
fn etcd_keeps_its_data_over_a_restart() {
    let etcd = Etcd::start();
    etcd.ctl(&["put", "k", "v"]);
    etcd.restart();
    assert_eq!(etcd.ctl(&["get", "k"]), "k\nv\n");
}

#[test]
fn a_relay_stalls_slices_and_refuses() {
    let node = Node::start();
    let relay = Relay::to(&node.address());
    let mut client = Client::connect(&relay.address());
    assert_eq!(client.call("PING"), "PONG");

    relay.stall_present(Flow::Requests);
    client.send("SET k late");
    assert!(client.is_silent_for(Duration::from_millis(50)));
    drop(client);
    assert!(Client::connect(&relay.address()).call("GET k").is_nil());
    relay.heal();
    wait_until("the held write arrives", || node.call("GET k") == "late");

    relay.slice(1);
    let mut client = Client::connect(&relay.address());
    assert_eq!(client.call("GET k"), "late");
    relay.refuse();
    assert!(client.replies_until_closed().is_empty());
    wait_until("the port is closed", || Client::try_connect(&relay.address()).is_err());
}

#[test]
fn an_audit_finds_lost_and_repeated_writes() {
    let node = Node::start();
    let writers = Writers::start(&node.address(), 2);
    writers.wait_for_more(64);
    writers.audit(&mut node.client()).assert_unnoticed();

    node.call("FLUSHALL");
    let writers = Writers::start(&node.address(), 1);
    writers.wait_for_more(64);
    node.call("LSET audit:0:0 0 1");
    let audit = writers.audit(&mut node.client());
    assert_eq!(audit.lost, ["audit:0:0 #0"]);
    assert_eq!(audit.wrong, ["audit:0:0 #1 was applied after #1"]);
}

#[test]
fn a_client_speaks_tls_to_a_node() {
    let (authority, port) = (Authority::generate(), Port::reserve());
    let identity = authority.issue();
    let _node = Node::builder().tls(&port, &identity, &authority).start();
    let config = authority.client_config(Some(&identity));
    assert_eq!(Client::try_connect_tls(&port.address(), &config).unwrap().call("PING"), "PONG");
}

#[test]
fn nodes_die_with_a_test_that_is_killed() {
    const VICTIM: &str = "KEYWAY_TEST_VICTIM";
    if std::env::var_os(VICTIM).is_some() {
        let node = Node::start();
        node.freeze();
        println!("<{}>", node.address());
        wait_until("this process is killed", || false);
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["nodes_die_with_a_test_that_is_killed", "--nocapture"]).env(VICTIM, "1");
    let victim = Process::start(command);
    victim.wait_for_log(">");
    let address = victim.log().split(['<', '>']).nth(1).unwrap().to_owned();
    assert!(Client::try_connect(&address).is_ok());
    victim.kill();
    wait_until("the node is gone", || Client::try_connect(&address).is_err());
}
