//! Blocking commands outlast an outage, and `on_outage` says how the other requests learn of it.

use std::time::{Duration, Instant};

use crate::support::*;
use crate::{A_MOMENT, three_shards, wait_for_blocked};

const DISCONNECT: &str = "workers = 1\nclients.on_outage = 'disconnect'\nfailover.hold = '300ms'";

fn resent_pops(site: &Deployment) -> f64 {
    site.keyway.metric("keyway_resent_pops_total", &[])
}

#[test]
fn each_blocked_pop_carries_on_through_a_killed_master() {
    let site = Deployment::start(1, 1, "");
    let Shard { master, replicas, .. } = site.shard("a");
    site.client().ok("XGROUP CREATE stream group $ MKSTREAM");
    let pops = [
        ("BLPOP a 0", "RPUSH a job"),
        ("BLMOVE b taken LEFT LEFT 0", "RPUSH b job"),
        ("BZPOPMIN c 600", "ZADD c 1 job"),
        ("XREADGROUP GROUP group me BLOCK 0 STREAMS stream >", "XADD stream * f job"),
    ];
    let mut workers = pops.map(|_| site.client());
    workers.iter_mut().zip(pops).for_each(|(worker, (pop, _))| worker.send(pop));
    wait_for_blocked(master, pops.len());
    replicas[0].wait_until_synced_with(master);
    wait_until("the replica is healthy", || site.keyway.get("/nodes")[1]["healthy"] == true);

    master.kill();
    wait_for_blocked(&replicas[0], pops.len());
    for (worker, (pop, push)) in workers.iter_mut().zip(pops) {
        site.client().ok(push);
        let reply = worker.reply();
        assert!(format!("{reply:?}").contains("job"), "{pop}: {reply:?}");
    }
    assert_eq!(resent_pops(&site), 4.0);
}

#[test]
fn a_blocking_command_outlasts_the_hold_until_its_own_timeout() {
    let site = Deployment::start(1, 0, "failover.hold = '200ms'");
    let node = &site.shards[0].master;
    let [mut before, mut during, mut reader] = [(); 3].map(|()| site.client());
    before.send("BLPOP jobs 0");
    wait_for_blocked(node, 1);
    node.kill();
    wait_until("the shard is down", || site.client().call("GET k").is_error_with("CLUSTERDOWN"));
    during.send("BRPOP jobs 600");
    reader.send("XREAD BLOCK 0 STREAMS stream 0");
    site.client().send("BLPOP jobs 0");

    let began = Instant::now();
    assert!(site.client().call("BLPOP jobs 1").is_nil());
    assert!(began.elapsed() >= Duration::from_secs(1));
    node.restart();
    wait_for_blocked(node, 3);
    site.client().pipeline(["RPUSH jobs job job job", "XADD stream 1-1 f v"]);
    assert_eq!([before.reply(), during.reply()], [["jobs", "job"], ["jobs", "job"]]);
    assert_eq!(reader.reply()[0][1][0][0], "1-1");
    assert_eq!(node.call("LLEN jobs"), 1, "the client that left took nothing");
}

#[test]
fn a_pop_is_not_sent_again_for_a_client_that_leaves_during_a_short_outage() {
    let node = Node::start();
    let relay = Relay::to(&node.address());
    let keyway = Keyway::builder().shard_at("a", &relay.address(), &[]).config("workers = 1").start();
    let mut worker = keyway.client();
    worker.send("BLPOP jobs 0");
    wait_for_blocked(&node, 1);
    assert!(worker.is_silent_for(A_MOMENT * 2));
    relay.refuse();
    wait_for_blocked(&node, 0);
    wait_until("keyway has noticed", || keyway.metric("keyway_resent_pops_total", &[]) == 1.0);
    worker.finish_writing();
    node.call("RPUSH jobs job");
    relay.heal();
    assert!(worker.replies_until_closed().is_empty());
    assert_eq!(node.call("LLEN jobs"), 1);
}

#[test]
fn a_pop_whose_master_dies_before_a_replica_confirms_it_is_sent_again() {
    let site = Deployment::start(1, 2, "failover = { durability = 'replicated', down_after = '20s' }");
    let Shard { master, replicas, .. } = site.shard("a");
    let mut worker = site.client();
    worker.ok("RPUSH jobs one two");
    replicas.iter().for_each(|replica| replica.wait_until_synced_with(master));
    wait_until("all are healthy", || (0..3).all(|node| site.keyway.get("/nodes")[node]["healthy"] == true));

    replicas.iter().for_each(|replica| replica.freeze());
    worker.send("BLPOP jobs 0");
    wait_until("the master has run it", || master.call("LLEN jobs") == 1);
    master.kill();
    // A replica that woke earlier could still confirm it.
    wait_until("the pop is taken back", || resent_pops(&site) == 1.0);
    replicas.iter().for_each(|replica| replica.thaw());
    assert_eq!(worker.reply()[0], "jobs");
}

#[test]
fn dropped_packets_end_a_blocked_and_a_watching_link() {
    let network = Network::isolate();
    // Neither control nor a timeout may be what notices.
    let site = Deployment::start(1, 0, "workers = 1\nfailover.down_after = '10m'\nbackend.timeout = '10m'");
    let node = &site.shards[0].master;
    let (mut worker, mut watcher) = (site.client(), site.client());
    watcher.ok("WATCH k");
    worker.send("BLPOP jobs 0");
    wait_for_blocked(node, 1);

    let blocked_links = || -> Vec<String> {
        let list = node.call("CLIENT LIST").text();
        let blocked = list.lines().filter(|link| link.contains(" flags=b "));
        blocked.map(|link| link.split(' ').next().unwrap().to_owned()).collect()
    };
    let first = blocked_links();

    network.cut(&site.keyway, node);
    // A relay's own kernel answers the probes, so behind one the links only come back.
    let drops_probes = network.mechanism() == Mechanism::Namespace;
    if drops_probes {
        wait_until("the pop is taken back", || resent_pops(&site) == 1.0);
        assert!(watcher.pipeline(["MULTI", "SET k 1", "EXEC"])[2].is_nil());
    }
    network.heal();
    wait_until("the pop blocks on one link", || {
        let links = blocked_links();
        links.len() == 1 && (!drops_probes || links != first)
    });
    node.call("RPUSH jobs one");
    assert_eq!(worker.reply(), ["jobs", "one"]);
}

#[test]
fn disconnect_closes_after_the_earlier_replies_and_applies_nothing_later() {
    let site = three_shards(DISCONNECT);
    site.shard("b").master.kill();
    wait_until("the shard is down", || site.keyway.metric("keyway_shard_up", &[("shard", "b")]) == 0.0);
    for failing in [&["SET b:3 v"][..], &["MSET b:3 v c:3 v"], &["MULTI", "SET b:3 v", "EXEC"]] {
        let mut client = site.client();
        client.send_all([&["SET a:3 earlier"], failing, &["SET c:3 later"]].concat());
        assert_eq!(client.replies_until_closed(), ["OK", "OK", "QUEUED"][..failing.len()]);
    }
    assert_eq!(site.shard("c").master.call("DBSIZE"), 0);
    assert_eq!(site.keyway.metric("keyway_errors_total", &[("kind", "clusterdown")]), 3.0);
}

#[test]
fn disconnect_replaces_an_unknown_outcome_also_within_a_transactions_reply() {
    let site = three_shards(&format!(
        "{DISCONNECT}\nclients.split_transactions = ['*']\nfailover.down_after = '10m'"
    ));
    let (slow, lost) = (&site.shard("a").master, &site.shard("b").master);
    let [mut plain, mut split, mut reader] = [(); 3].map(|()| site.client());
    split.pipeline(["MULTI", "SET a:3 v", "SET b:3 v", "SET c:3 v", "EXEC"]);
    slow.freeze();
    lost.freeze();
    plain.send_all(["GET a:3", "INCR b:7", "PING"]);
    split.send_all(["MULTI", "INCR b:7", "INCR c:7", "EXEC"]);
    reader.send("GET b:3");
    wait_until("the other part has run", || site.shard("c").master.call("GET c:7") == "1");
    lost.kill();

    assert_eq!(split.replies_until_closed(), ["OK", "QUEUED", "QUEUED"]);
    assert!(reader.replies_until_closed().is_empty());
    assert!(plain.is_silent_for(A_MOMENT));
    slow.thaw();
    assert_eq!(plain.replies_until_closed(), ["v"]);
}
