//! Nodes that are slow, cut off or down, in shards that have no replica to take over.

use crate::support::*;
use crate::{A_MOMENT, sizes, three_shards};

/// Keeps control's verdicts on silent nodes out of tests that are about one link.
const PATIENT: &str = "workers = 1\nfailover.down_after = '10m'";

fn behind_a_relay(node: &Node, config: &str) -> (Keyway, Relay) {
    let relay = Relay::to(&node.address());
    (Keyway::builder().shard_at("a", &relay.address(), &[]).config(PATIENT).config(config).start(), relay)
}

#[test]
fn replies_keep_request_order_across_a_slow_and_a_fast_shard() {
    let site = three_shards(PATIENT);
    let mut client = site.client();
    client.ok("MSET a:3 slow b:3 fast");
    site.shard("a").master.freeze();
    client.send_all(["GET a:3", "GET b:3", "PING", "MGET b:3 a:3", "INCR c:3", "NOSUCH", "GET a:3"]);
    assert_eq!(site.client().call("GET b:3"), "fast");
    assert!(client.is_silent_for(A_MOMENT));
    site.shard("a").master.thaw();

    assert_eq!(client.replies(3), ["slow", "fast", "PONG"]);
    assert_eq!(client.reply(), ["fast", "slow"]);
    assert_eq!(client.reply(), 1);
    assert!(client.reply().is_error());
    assert_eq!(client.reply(), "slow");
}

#[test]
fn a_reply_that_comes_after_the_timeout_reaches_nobody() {
    let node = Node::start();
    let (keyway, relay) = behind_a_relay(&node, "backend.timeout = '1s'\nfailover.hold = '2s'");
    let (mut first, mut second) = (keyway.client(), keyway.client());
    first.ok("MSET first 1 second 2");

    relay.stall(Flow::Replies);
    first.fails("GETSET first 1", "outcome unknown");
    assert!(first.call("GET first").is_error());
    relay.heal();

    wait_until("the node serves again", || {
        let reply = second.call("GET second");
        assert!(reply == "2" || reply.is_error(), "{reply:?}");
        reply == "2"
    });
    assert_eq!(first.pipeline(["ECHO mine", "GET second", "GET first"]), ["mine", "2", "1"]);
}

#[test]
fn a_write_that_timed_out_cannot_overwrite_a_newer_one() {
    let node = Node::start();
    let (keyway, relay) = behind_a_relay(&node, "backend.timeout = '1s'");
    let mut client = keyway.client();
    client.ok("SET k first");

    relay.stall_present(Flow::Requests);
    client.fails("SET k late", "outcome unknown");
    client.ok("SET k newer");
    relay.heal();
    holds_for(A_MOMENT * 3, "the newer value stays", || node.call("GET k") == "newer");
}

#[test]
fn a_write_whose_reply_is_lost_is_never_sent_twice_but_a_read_is() {
    let node = Node::start();
    let (keyway, relay) = behind_a_relay(&node, "");
    let (mut writer, mut reader) = (keyway.client(), keyway.client());
    writer.ok("SET fixed v");

    relay.stall_present(Flow::Replies);
    writer.send_all(["INCR n", "MULTI", "INCR n", "EXEC"]);
    reader.send("GET fixed");
    wait_until("the node has run them", || node.calls_of("exec") == 1 && node.calls_of("get") == 1);
    relay.cut();

    let replies = writer.replies(4);
    assert!([0, 3].iter().all(|&write| replies[write].is_error_with("outcome unknown")), "{replies:?}");
    assert_eq!(reader.reply(), "v");
    assert_eq!(writer.call("GET n"), "2");
}

#[test]
fn a_split_command_with_a_shard_down_gets_one_error() {
    let site = three_shards("failover.hold = '300ms'");
    let mut client = site.client();
    client.ok("MSET a:3 old b:3 old c:3 old");
    site.shard("b").master.kill();
    wait_until("the shard is down", || client.call("GET b:3").is_error_with("CLUSTERDOWN"));

    for request in ["MGET a:3 b:3 c:3", "MSET a:3 new b:3 new c:3 new", "DEL a:3 b:3", "EXISTS c:3 b:3"] {
        client.fails(request, "CLUSTERDOWN");
    }
    for request in ["DBSIZE", "KEYS *", "FLUSHALL"] {
        client.fails(request, "CLUSTERDOWN");
    }
    assert_eq!(client.call("MGET a:3 c:3"), ["old", "old"], "CLUSTERDOWN promises that nothing was applied");
}

#[test]
fn the_keys_of_a_shard_that_stays_down_err_and_go_nowhere_else() {
    let shards = ["first", "second", "third"].map(|name| Shard::start(name, 0, &Node::builder()));
    let site = Deployment::over(shards.into(), "failover = { hold = '200ms', down_after = '300ms' }");
    let mut client = site.client();
    site.shard("second").master.kill();
    wait_until("the shard is down", || client.call("GET b:3").is_error_with("CLUSTERDOWN"));

    holds_for(A_MOMENT * 10, "the other shards serve", || {
        let replies = client.pipeline(["SET a:3 v", "SET b:3 v", "SET c:3 v"]);
        assert!(replies[1].error().starts_with("CLUSTERDOWN") && replies[1].is_error_with("second"));
        replies[0] == "OK" && replies[2] == "OK"
    });
    assert!(site.keyway.is_ready());
    assert_eq!(client.call("PING"), "PONG");
    assert!(client.info("redis_version").is_some());

    site.shard("second").master.restart();
    wait_until("the shard serves again", || client.call("GET b:3").is_nil());
    assert_eq!(sizes(&site), [1, 0, 1]);
}

#[test]
fn requests_wait_in_order_for_a_node_that_comes_back() {
    let node = Node::start();
    let (keyway, relay) = behind_a_relay(&node, "failover.hold = '60s'");
    let mut client = keyway.client();
    client.ok("SET warm v");
    relay.refuse();
    // Should this read go out on the dead link, it is sent again.
    client.send("GET warm");
    assert!(client.is_silent_for(A_MOMENT * 2));
    client.send_all((0..2000).map(|n| cmd!["RPUSH", "list", n]));
    assert!(client.is_silent_for(A_MOMENT));

    relay.heal();
    assert_eq!(client.reply(), "v");
    assert_eq!(client.replies(2000), (1..=2000).collect::<Vec<i64>>());
}

#[test]
fn a_new_link_logs_in_and_selects_before_any_request() {
    let node = Node::builder().password("hush").start();
    node.call("CONFIG RESETSTAT");
    let (keyway, relay) = behind_a_relay(&node, "backend.password = 'hush'");
    let mut clients = [keyway.client(), keyway.client().resp3()];
    for client in &mut clients {
        client.ok("SELECT 3");
        client.ok("HSET h f v");
    }
    for _ in 0..3 {
        relay.cut();
        assert_eq!(clients[0].call("HGETALL h"), Reply::Array(vec![bulk("f"), bulk("v")]));
        assert_eq!(clients[1].call("HGETALL h"), Reply::Map(vec![bulk("f"), bulk("v")]));
    }
    assert_eq!(node.call("DBSIZE"), 0);
    assert_eq!(node.info("errorstat_NOAUTH"), "");
}

#[test]
fn writers_lose_nothing_while_links_are_cut_again_and_again() {
    let node = Node::start();
    let (keyway, relay) = behind_a_relay(&node, "");
    let writers = Writers::start(&keyway.address(), 4);
    for _ in 0..15 {
        writers.wait_for_more(8);
        relay.cut();
    }
    writers.wait_for_more(8);
    let audit = writers.audit(&mut keyway.client());
    audit.assert_nothing_lost();
    assert_eq!((audit.disconnects, audit.errors.len()), (0, audit.unknown), "{:?}", audit.errors);
}

fn bulk(text: &str) -> Reply {
    Reply::Bulk(text.into())
}

#[test]
fn a_busy_worker_does_not_keep_a_pipelines_first_replies_until_a_frozen_shard_answers() {
    let site = three_shards(&format!("{PATIENT}\nbackend.timeout = '10m'"));
    let mut crowd: Vec<_> = (0..10).map(|_| site.client()).collect();
    for client in &mut crowd {
        client.ok("MSET a:3 slow b:3 fast");
    }
    site.shard("a").master.freeze();
    for client in &mut crowd {
        client.send_all(["PING", "GET b:3", "GET a:3", "GET b:3"]);
        assert_eq!(client.replies(2), ["PONG", "fast"]);
    }
    site.shard("a").master.thaw();
    for client in &mut crowd {
        assert_eq!(client.replies(2), ["slow", "fast"]);
    }
}
