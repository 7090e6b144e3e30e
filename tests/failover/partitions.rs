//! Networks that drop packets, between a master and its replicas or the proxy.

use std::time::Duration;

use crate::site::*;
use crate::support::*;

const REPLICATED: &str = "failover.durability = \"replicated\"\nfailover.down_after = \"1s\"";

#[test]
fn a_replica_that_is_not_listed_confirms_no_write() {
    let network = Network::isolate();
    let site = one_shard(2, &format!("{REPLICATED}\nfailover.hold = \"500ms\"\nbackend.timeout = \"1s\""));
    let Shard { master, replicas, .. } = &site.shards[0];
    let unlisted = site.unlisted_replica("a");
    let mut client = site.client();
    wait_until("a write is confirmed", || client.call("SET before 1") == "OK");

    network.cut(master, replicas);
    holds_for(2 * PAST_DOWN_AFTER, "no write is acknowledged", || client.call("INCR n").is_error());
    assert!(!unlisted.call("GET n").is_nil(), "the replica that is not listed had nothing to confirm");

    master.kill();
    network.heal();
    wait_until("a listed replica is promoted", || site.keyway.master_of("a") != master.address());
    wait_until("it serves what was confirmed", || client.call("GET before") == "1");
}

#[test]
fn writes_go_on_while_one_of_two_replicas_is_cut_from_the_master_and_when_it_returns() {
    assert_unnoticed(|network, site| {
        let (master, replica) = pair(site);
        network.cut(replica, master);
    });
}

#[test]
fn writes_go_on_while_one_of_two_replicas_is_cut_from_everything_and_when_it_returns() {
    assert_unnoticed(|network, site| {
        let (master, replica) = pair(site);
        network.cut(replica, master);
        network.cut(replica, &site.keyway);
    });
}

#[test]
fn writes_go_on_while_the_acknowledgements_of_one_of_two_replicas_are_dropped() {
    assert_unnoticed(|network, site| {
        let (master, replica) = pair(site);
        network.cut_one_way(replica, master);
    });
}

/// A write that waited for the replica which is cut off would time out.
fn assert_unnoticed(cut: impl Fn(&Network, &Deployment)) {
    let network = Network::isolate();
    let site = one_shard(2, &format!("{REPLICATED}\nfailover.hold = \"2s\"\nbackend.timeout = \"2s\""));
    let writers = Writers::start(&site.keyway.address(), 1);
    writers.set_pause(Duration::from_millis(20));
    writers.wait_for_more(8);

    let before = site.keyway.master_of("a");
    cut(&network, &site);
    // TCP sends again after 3.2 s and then after 6.4 s, so the replica is silent well past the cut.
    holds_for(Duration::from_millis(3_600), "the master stays", || site.keyway.master_of("a") == before);
    network.heal();

    let (master, replica) = pair(&site);
    replica.wait_until_synced_with(master);
    writers.wait_for_more(8);
    writers.audit(&mut site.client()).assert_unnoticed();
}

#[test]
fn a_write_that_timed_out_in_a_partition_does_not_overwrite_a_later_one() {
    let network = Network::isolate();
    let site = one_shard(0, "workers = 1\nfailover.down_after = \"60s\"\nbackend.timeout = \"1s\"");
    let (master, mut client) = (&site.shards[0].master, site.client());
    client.ok("SET k first");

    network.cut_one_way(&site.keyway, master);
    client.fails("SET k old", "outcome unknown");
    master.call("SET k new");
    // The proxy's CLIENT KILL races with the kernel's retransmission, and must not be what saves the value.
    master.call("ACL SETUSER default -client");
    network.heal();
    network.wait_for_retransmissions();
    assert_eq!(master.call("GET k"), "new");
}

#[test]
fn a_master_that_is_cut_from_everything_is_replaced_and_loses_no_replicated_write() {
    let network = Network::isolate();
    let site = one_shard(2, REPLICATED);
    let Shard { master, replicas, .. } = &site.shards[0];
    let writers = Writers::start(&site.keyway.address(), 1);
    writers.wait_for_more(8);

    // It still hears the writes, and applies them.
    network.cut_one_way(master, &site.keyway);
    network.cut(master, replicas);
    wait_until("a replica is promoted", || site.keyway.master_of("a") != master.address());
    writers.wait_for_more(8);

    network.heal();
    wait_until_healthy(&site.keyway);
    writers.audit(&mut site.client()).assert_nothing_lost();
}
