//! `durability = "replicated"` and `min_replicas`.

use std::time::Duration;

use crate::site::*;
use crate::support::*;

const REPLICATED: &str = "failover.durability = \"replicated\"\nfailover.down_after = \"1s\"";
const A_WHILE: Duration = Duration::from_millis(500);

#[test]
fn no_acknowledged_write_is_lost_to_a_kill_a_freeze_or_an_empty_restart() {
    let site = one_shard(2, REPLICATED);
    let writers = Writers::start(&site.keyway.address(), 2);
    type Action = fn(&Node);
    let faults: [(Action, Action); 3] =
        [(|n| n.kill(), Node::restart), (|n| n.freeze(), |n| n.thaw()), (Node::restart_empty, |_| ())];
    for (fault, mend) in faults {
        writers.wait_for_more(30);
        let master = site.current_master("a");
        fault(master);
        wait_until("another is the master", || site.keyway.master_of("a") != master.address());
        writers.wait_for_more(30);
        mend(master);
        wait_until_healthy(&site.keyway);
    }
    writers.audit(&mut site.client()).assert_nothing_lost();
}

#[test]
fn a_write_waits_for_a_replica_that_can_be_promoted() {
    let master = Node::start();
    let (promotable, relay) = relayed_replica(&master, "");
    let replicas = vec![promotable, Node::builder().config("replica-priority 0").replica_of(&master)];
    let site = shard_of(master, replicas, REPLICATED);
    let mut client = site.client();
    client.ok("SET k 1");
    relay.stall(Flow::Both);
    client.send("SET k 2");
    assert!(client.is_silent_for(A_WHILE));
    assert!(site.client().call("GET other").is_nil());
    relay.heal();
    assert_eq!(client.reply(), "OK");
}

#[test]
fn a_write_that_no_replica_confirms_is_unknown_and_one_without_a_replica_is_not_sent() {
    let master = Node::start();
    let (replica, relay) = relayed_replica(&master, "");
    let config = format!("{REPLICATED}\nfailover.hold = \"500ms\"\nbackend.timeout = \"1s\"");
    let site = shard_of(master, vec![replica], &config);
    let ((master, replica), mut client) = (pair(&site), site.client());
    client.ok("SET k 1");
    relay.stall(Flow::Both);
    client.fails("SET k 2", "outcome unknown");
    replica.kill();
    wait_for_problem(&site.keyway, &replica.address(), "refuses");
    // The workers learn of it a moment after the API.
    wait_until("writes are refused", || client.call("SET other 1").is_error_with("CLUSTERDOWN"));
    client.fails("SET k 3", "CLUSTERDOWN");
    assert_eq!(master.call("GET k"), "2");
}

#[test]
fn the_replica_with_the_acknowledged_writes_wins_over_a_better_priority() {
    let master = Node::start();
    let (preferred, relay) = relayed_replica(&master, "replica-priority 1");
    let replicas = vec![preferred, Node::replica_of(&master)];
    let site = shard_of(master, replicas, REPLICATED);
    let Shard { master, replicas, .. } = &site.shards[0];
    site.client().ok("SET k early");
    relay.stall(Flow::Both);
    site.client().ok("SET k acknowledged");
    master.kill();
    relay.refuse();
    wait_for_master(&site.keyway, &replicas[1]);
    assert_eq!(site.client().call("GET k"), "acknowledged");
}

#[test]
fn no_replica_is_promoted_while_one_that_may_have_acknowledged_is_unseen() {
    let master = Node::start();
    let (behind, relay) = relayed_replica(&master, "");
    let replicas = vec![behind, Node::replica_of(&master)];
    let site = shard_of(master, replicas, REPLICATED);
    let Shard { master, replicas, .. } = &site.shards[0];
    site.client().ok("SET k early");
    relay.stall(Flow::Both);
    site.client().ok("SET k acknowledged");
    replicas[1].freeze();
    master.kill();
    relay.refuse();
    wait_for_event(&site.keyway, "may be alone in holding acknowledged writes");
    replicas[1].thaw();
    wait_for_master(&site.keyway, &replicas[1]);
    assert_eq!(site.client().call("GET k"), "acknowledged");
}

#[test]
fn a_replica_that_has_long_been_away_stops_neither_writes_nor_a_failover() {
    let site = one_shard(2, REPLICATED);
    let Shard { master, replicas, .. } = &site.shards[0];
    let writers = Writers::start(&site.keyway.address(), 1);
    writers.wait_for_more(10);
    replicas[0].freeze();
    wait_until("it is out of sync", || is_any_out_of_sync(&site.keyway));
    writers.wait_for_more(10);
    master.kill();
    wait_for_master(&site.keyway, &replicas[1]);
    replicas[0].thaw();
    writers.wait_for_more(10);
    writers.audit(&mut site.client()).assert_nothing_lost();
}

#[test]
fn min_replicas_refuses_writes_and_not_reads_until_a_replica_is_back() {
    let site = one_shard(1, "failover.min_replicas = 1\nfailover.hold = \"300ms\"");
    let (replica, mut client) = (pair(&site).1, site.client());
    client.ok("SET k 1");
    replica.kill();
    wait_until("writes are refused", || client.call("SET other 1").is_error_with("NOREPLICAS"));
    client.fails("SET k 2", "NOREPLICAS");
    assert_eq!(client.call("GET k"), "1");
    replica.restart();
    wait_until("writes pass", || client.call("SET k 3") == "OK");
}
