//! Commands that wait.

use serde_json::json;

use crate::like_redis::assert_like_redis;
use crate::support::*;
use crate::{A_MOMENT, three_shards, wait_for_blocked};

#[test]
fn each_blocking_command_blocks_only_its_own_client_until_data_comes() {
    let (site, plain) = (three_shards("workers = 1"), Node::start());
    for (waiting, waking) in [
        ("BLPOP {b:3}x b:3 0", "RPUSH b:3 item"),
        ("BRPOP b:3 100", "RPUSH b:3 item"),
        ("BRPOPLPUSH b:3 {b:3}to 0", "RPUSH b:3 item"),
        ("BLMOVE b:3 {b:3}to LEFT RIGHT 0", "RPUSH b:3 item"),
        ("BLMPOP 0 2 {b:3}x b:3 LEFT COUNT 2", "RPUSH b:3 one two three"),
        ("BZPOPMIN b:3 0", "ZADD b:3 1.5 member"),
        ("BZPOPMAX b:3 0", "ZADD b:3 1.5 member"),
        ("BZMPOP 0 1 b:3 MIN", "ZADD b:3 1.5 member"),
        ("XREAD BLOCK 0 STREAMS {b:3}s $", "XADD {b:3}s 2-1 f v"),
        ("XREAD COUNT 5 BLOCK 100000 STREAMS b:3 {b:3}s $ 1-1", "XADD b:3 2-1 f v"),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS {b:3}s >", "XADD {b:3}s 2-1 f v"),
    ] {
        for protocol in [2, 3] {
            let pairs = [(plain.address(), &plain), (site.keyway.address(), &site.shard("b").master)];
            let [expected, got] = pairs.map(|(address, node)| {
                let [mut waiter, mut waker] = [(); 2].map(|()| Client::connect(&address));
                waker.pipeline(["FLUSHALL", "XADD {b:3}s 1-1 old v", "XGROUP CREATE {b:3}s g $"]);
                waiter.ok(cmd!["HELLO", protocol]);
                waiter.send(waiting);
                wait_for_blocked(node, 1);
                waker.ok(waking);
                waiter.reply()
            });
            assert_eq!(got, expected, "RESP{protocol}: {waiting}");
        }
    }
}

#[test]
fn a_blocking_command_keeps_its_place_among_its_clients_other_commands() {
    assert_like_redis(
        &three_shards(""),
        &[
            "RPUSH b:3 1 2 3 | BLPOP b:3 0 | LPOP b:3 | BLPOP b:3 0 | RPUSH b:3 4 | BRPOP b:3 0 | EXISTS b:3",
            "BLPOP b:3 0.05 | RPUSH b:3 late | LLEN b:3",
            "BLMOVE b:3 b:3 LEFT LEFT 0.01 | BZPOPMIN b:3 0.01 | XREAD BLOCK 10 STREAMS b:3 $ | PING",
            "SET b:3 text | BLPOP b:3 0 | XREAD BLOCK 0 STREAMS b:3 $ | GET b:3",
            "XADD b:3 1-1 f v | XREAD BLOCK 0 STREAMS b:3 0 | XREAD STREAMS b:3 $",
            "SELECT 2 | RPUSH b:3 two | SELECT 0 | BLPOP b:3 0.01 | SELECT 2 | BLPOP b:3 0",
            "SET a:3 1 | WAIT 0 0 | WAIT 1 20 | GET a:3",
        ],
    );
}

#[test]
fn commands_behind_a_blocked_one_do_not_run_until_it_returns() {
    let site = three_shards("");
    let (mut waiter, mut other) = (site.client(), site.client());
    waiter.send_all(["SET c:3 before", "BLPOP b:3 0", "SET c:3 after", "SET b:7 after"]);
    assert_eq!(waiter.reply(), "OK");
    wait_for_blocked(&site.shard("b").master, 1);
    holds_for(A_MOMENT, "they have not run", || {
        other.call("GET c:3") == "before" && other.call("EXISTS b:7") == 0
    });
    other.ok("RPUSH b:3 item");
    assert_eq!(waiter.reply(), ["b:3", "item"]);
    assert_eq!(waiter.replies(2), ["OK", "OK"]);
}

#[test]
fn a_blocked_client_outlasts_the_backend_timeout_and_the_hold() {
    let site = Deployment::start(1, 0, "backend.timeout = '1s'\nfailover.hold = '1s'");
    let mut waiter = site.client();
    waiter.send("BLPOP list 0");
    assert!(waiter.is_silent_for(A_MOMENT * 12));
    site.client().ok("RPUSH list item");
    assert_eq!(waiter.reply(), ["list", "item"]);
}

#[test]
fn a_client_that_leaves_stops_waiting_and_takes_nothing() {
    let site = Deployment::start(1, 0, "");
    let node = &site.shards[0].master;
    for requests in [&["BLPOP list 0"][..], &["BLPOP list 0", "BLPOP list 0", "PING"]] {
        let mut waiter = site.client();
        waiter.send_all(requests);
        wait_for_blocked(node, 1);
        drop(waiter);
        wait_for_blocked(node, 0);
        site.client().ok("RPUSH list item");
        holds_for(A_MOMENT, "the item stays", || node.call("LLEN list") == 1);
        node.call("DEL list");
    }
}

#[test]
fn waiters_are_served_in_the_order_in_which_they_came() {
    let site = Deployment::start(1, 0, "");
    let mut waiters: Vec<_> = (0..20).map(|_| site.client()).collect();
    for (number, waiter) in waiters.iter_mut().enumerate() {
        waiter.send("BLPOP list 0");
        wait_for_blocked(&site.shards[0].master, number + 1);
    }
    site.client().pipeline((0..20).map(|number| cmd!["RPUSH", "list", number]));
    for (number, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(waiter.reply()[1], number.to_string());
    }
}

#[test]
fn wait_counts_the_replicas_that_have_the_clients_writes() {
    let site = Deployment::start(2, 1, "workers = 1\nfailover.down_after = '10m'");
    let (near, far) = (site.keyway.key_on("a", "k"), site.keyway.key_on("b", "k"));
    let mut client = site.client();
    assert_eq!(client.pipeline([cmd!["MSET", near, 1, far, 1], cmd!["WAIT", 1, 0]])[1], 1);
    assert_eq!(site.shard("b").replicas[0].call(["GET", &far]), "1");

    site.shard("b").replicas[0].freeze();
    assert_eq!(client.pipeline([cmd!["MSET", near, 2, far, 2], cmd!["WAIT", 1, 100]])[1], 0);
    client.send("WAIT 1 0");
    assert!(client.is_silent_for(A_MOMENT));
    let mut other = site.client();
    assert_eq!(other.call(["GET", &far]), "2");
    assert_eq!(other.pipeline([cmd!["SET", near, 3], cmd!["WAIT", 1, 0]])[1], 1);
    site.shard("b").replicas[0].thaw();
    assert_eq!(client.reply(), 1);
}

#[test]
fn a_wait_that_cannot_be_met_stops_when_its_client_leaves() {
    let site = Deployment::start(1, 0, "");
    let mut client = site.client();
    client.send_all(["SET k v", "WAIT 1 0"]);
    assert_eq!(client.reply(), "OK");
    assert!(client.is_silent_for(A_MOMENT));
    drop(client);
    let node = &site.shards[0].master;
    wait_until("the client is gone", || site.keyway.metric("keyway_clients", &[]) == 0.0);
    wait_for_blocked(node, 0);
    let calls = node.calls_of("wait");
    holds_for(A_MOMENT * 2, "nothing waits", || node.calls_of("wait") == calls);
}

#[test]
fn a_client_that_stops_sending_gets_a_blocking_command_that_need_not_block() {
    let site = three_shards("");
    let mut client = site.client();
    client.send_all(["RPUSH b:3 item", "BLPOP b:3 0", "SET c:3 set", "BLPOP b:3 0", "SET a:3 never"]);
    client.finish_writing();
    let replies = client.replies_until_closed();
    assert_eq!(replies.len(), 3, "{replies:?}");
    assert_eq!(replies[1], ["b:3", "item"]);
    assert_eq!(site.client().call("EXISTS c:3 a:3"), 1);
}

#[test]
fn an_option_with_a_nul_behind_it_does_not_block_the_shared_link() {
    let site = three_shards("workers = 1");
    let mut waiter = site.client();
    waiter.send(cmd!["XREAD", "BLOCK\0", "0", "STREAMS", "b:3", "$"]);
    wait_for_blocked(&site.shard("b").master, 1);
    assert_eq!(site.client().call("XADD b:3 1-1 f v"), "1-1");
    assert!(format!("{:?}", waiter.reply()).contains("1-1"));
}

#[test]
fn wait_vouches_for_writes_across_a_switchover_and_not_across_a_failover() {
    let site = Deployment::start(1, 2, "");
    let mut client = site.client();
    client.ok("SET k before-the-switchover");
    site.keyway.operate("/shards/a/switchover", json!({}));
    assert_eq!(client.call("WAIT 2 30000"), 2);

    client.ok("SET k before-the-failover");
    let master = site.current_master("a");
    assert_eq!(master.client().pipeline(["SET fence 1", "WAIT 2 30000"])[1], 2);
    master.kill();
    wait_until("a replica is promoted", || site.keyway.master_of("a") != master.address());
    client.ok("SET k after");
    assert_eq!(client.call("WAIT 1 30000"), 0);
    client.ok("SET k again");
    assert_eq!(client.call("WAIT 1 30000"), 1);
}
