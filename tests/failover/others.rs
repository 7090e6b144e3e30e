//! Roles that an operator or Sentinel changes.

use std::fs;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::site::*;
use crate::support::*;

const FOLLOWING: &str = "failover.enabled = false\nfailover.down_after = \"1s\"";

fn demote(node: &Node, master: &Node) {
    node.call(format!("REPLICAOF 127.0.0.1 {}", master.port()));
}

#[test]
fn a_swap_by_hand_is_followed_and_no_client_sees_readonly() {
    for config in ["", FOLLOWING] {
        let site = one_shard(1, config);
        let (first, second) = pair(&site);
        let writers = Writers::start(&site.keyway.address(), 2);
        writers.wait_for_more(20);
        second.call("REPLICAOF NO ONE");
        wait_for_problem(&site.keyway, &second.address(), "is not a replica");
        demote(first, second);
        wait_for_master(&site.keyway, second);
        wait_until_healthy(&site.keyway);
        writers.wait_for_more(20);

        // The other way round, there is no master for a while.
        demote(second, first);
        wait_for_problem(&site.keyway, &second.address(), "has become a replica");
        first.call("REPLICAOF NO ONE");
        wait_for_master(&site.keyway, first);
        writers.wait_for_more(20);
        let audit = writers.audit(&mut site.client());
        assert_eq!((audit.errors, audit.disconnects), (Vec::new(), 0));
        assert_eq!(first.calls_of("replicaof") + second.calls_of("replicaof"), 4);
    }
}

#[test]
fn a_replica_that_was_promoted_beside_a_working_master_is_attached_again() {
    let site = one_shard(1, "");
    let (master, replica) = pair(&site);
    replica.call("REPLICAOF NO ONE");
    wait_until("it follows again", || replica.follows(master));
    assert_eq!(site.keyway.master_of("a"), master.address());
}

#[test]
fn with_failover_disabled_no_role_is_changed_and_a_promotion_is_followed() {
    let site = one_shard(1, FOLLOWING);
    let (master, replica) = pair(&site);
    put(&site, "k", "v");
    assert_eq!(site.keyway.post("/shards/a/switchover", json!({})).status, 409);
    let before = epoch(&site.keyway);
    master.kill();
    assert_undisturbed(&site.keyway, before, PAST_DOWN_AFTER);
    replica.call("REPLICAOF NO ONE");
    assert_eq!(site.client().call("GET k"), "v");
    master.restart();
    wait_for_event(&site.keyway, "is not a replica");
    assert_eq!((master.calls_of("replicaof"), replica.calls_of("replicaof")), (0, 1));
    assert_eq!(site.client().call("GET k"), "v");
}

pub struct Sentinel {
    process: Process,
    port: Port,
    _dir: TempDir,
}

impl Sentinel {
    /// Watches `master` as `a`, and returns once it knows of a replica.
    pub fn start(master: &Node) -> Sentinel {
        let (port, dir) = (Port::reserve(), scratch_dir());
        let config = dir.path().join("sentinel.conf");
        let lines = format!(
            "port {}\nbind 127.0.0.1\nsentinel monitor a 127.0.0.1 {} 1\nsentinel down-after-milliseconds a 1000\n",
            port.number(),
            master.port()
        );
        fs::write(&config, lines).unwrap();
        let mut command = Command::new(Server::UnderTest.program());
        command.arg(config).arg("--sentinel");
        let process = Process::start(command).quiet();
        process.wait_for_log("+slave");
        Sentinel { process, port, _dir: dir }
    }

    pub fn address(&self) -> String {
        self.port.address()
    }
}

#[test]
fn a_failover_by_sentinel_is_followed_even_to_a_node_that_was_not_listed() {
    let master = Node::start();
    let replica = Node::replica_of(&master);
    let (sentinel, dead) = (Sentinel::start(&master), Port::reserve());
    let config =
        format!("failover.sentinels = {:?}\nfailover.hold = \"50s\"", [dead.address(), sentinel.address()]);
    let keyway = Keyway::builder().config(config).shard("a", &master, &[]).start();
    let mut client = keyway.client();
    client.ok("SET k v");
    replica.wait_until_synced_with(&master);
    master.kill();
    assert_eq!(client.call("GET k"), "v");
    assert_eq!(keyway.master_of("a"), replica.address());
    assert!(sentinel.process.log().contains("+promoted-slave"));
    wait_for_event(&keyway, "the Sentinels name it");
}

#[test]
fn a_planned_failover_by_sentinel_is_followed_while_the_old_master_still_takes_writes() {
    let master = Node::start();
    let replicas = vec![Node::replica_of(&master)];
    let sentinel = Sentinel::start(&master);
    let site = shard_of(master, replicas, &format!("failover.sentinels = [{:?}]", sentinel.address()));
    let (master, replica) = pair(&site);
    let mut orders = Client::connect(&sentinel.address());
    wait_until("it accepts", || orders.call("SENTINEL FAILOVER a") == "OK");
    wait_for_master(&site.keyway, replica);
    site.client().ok("SET k v");
    assert_eq!(replica.call("GET k"), "v");
    assert_eq!(master.calls_of("set"), 0);
}

#[test]
fn a_master_that_sentinel_names_by_address_before_it_answers_by_name_is_one_node() {
    let master = Node::start();
    let _replica = Node::builder().config("replica-priority 0").replica_of(&master);
    let sentinel = Sentinel::start(&master);
    master.call("CLIENT PAUSE 3000 ALL");
    let builder = Keyway::builder().config(format!("failover.sentinels = [{:?}]", sentinel.address()));
    let keyway = builder.shard_at("a", &format!("localhost:{}", master.port()), &[]).start();
    wait_until("the master answers", || nodes(&keyway)[0]["healthy"] == true);
    assert_eq!(nodes(&keyway).len(), 1);
}
