//! Commands that wait for keys on several shards.

use crate::support::*;
use crate::{A_MOMENT, three_shards, wait_for_blocked};

#[track_caller]
fn wait_for_waiters(site: &Deployment, count: usize) {
    wait_until("the clients are blocked", || {
        site.client().info("blocked_clients") == Some(count.to_string())
    });
}

#[test]
fn a_waiter_is_woken_by_a_write_to_any_of_its_keys_whoever_makes_it() {
    let site = three_shards("");
    for (waiting, waking, expected) in [
        ("BLPOP a:3 b:3 0", "RPUSH b:3 item", r#"["b:3", "item"]"#),
        ("BLMOVE b:3 a:3 LEFT LEFT 0", "RPUSH b:3 item", r#""item""#),
        ("BZMPOP 0 2 c:3 b:3 MIN", "ZADD b:3 1 m", r#"["b:3", [["m", "1"]]]"#),
        ("XREAD BLOCK 0 STREAMS c:3 b:3 $ $", "XADD b:3 1-1 f v", r#"[["b:3", [["1-1", ["f", "v"]]]]]"#),
    ] {
        site.client().ok("FLUSHALL");
        let (mut waiter, plain) = (site.client(), &site.shard("b").master);
        waiter.send(waiting);
        wait_for_waiters(&site, 1);
        // A key of another type wakes nobody.
        plain.client().pipeline(["SET b:3 text", "DEL b:3", waking]);
        assert_eq!(format!("{:?}", waiter.reply()), expected);
        wait_for_waiters(&site, 0);
    }
}

#[test]
fn waiters_are_served_in_the_order_in_which_they_came() {
    let site = three_shards("workers = 3");
    let requests = [
        "BLPOP b:3 0",
        "BLPOP b:3 0",
        "BLPOP a:3 b:3 0",
        "BLPOP b:3 0",
        "BLPOP c:3 b:3 0",
        "BLPOP b:3 a:3 0",
    ];
    let mut waiters = Vec::new();
    for request in requests {
        waiters.push(site.client());
        waiters.last_mut().unwrap().send(request);
        if waiters.len() <= 2 {
            wait_for_blocked(&site.shard("b").master, waiters.len());
        } else {
            wait_for_blocked(&site.shard("b").master, 0);
        }
        wait_for_waiters(&site, waiters.len());
    }
    site.client().ok("RPUSH b:3 0 1 2 3 4 5 6");
    for (turn, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(waiter.reply()[1], turn.to_string());
    }
    assert_eq!(site.client().call("LRANGE b:3 0 -1"), ["6"]);
}

#[test]
fn a_new_command_does_not_take_what_an_earlier_waiter_is_about_to() {
    let site = three_shards("workers = 2");
    let (mut waiter, mut latecomer) = (site.client(), site.client());
    for request in ["BLPOP b:3 0.01", "BLPOP c:3 b:3 0.01"].repeat(5) {
        waiter.send("BLPOP a:3 b:3 0");
        wait_for_waiters(&site, 1);
        assert!(latecomer.pipeline(["RPUSH b:3 item", request])[1].is_nil());
        assert_eq!(waiter.reply(), ["b:3", "item"]);
        wait_for_waiters(&site, 0);
    }
}

#[test]
fn nothing_is_taken_for_a_client_that_has_left_or_was_unblocked() {
    let site = three_shards("");
    let (mut gone, mut unblocked, mut stays) = (site.client(), site.client(), site.client());
    let id = unblocked.call("CLIENT ID").int();
    for (count, client) in [&mut gone, &mut unblocked, &mut stays].into_iter().enumerate() {
        client.send("BRPOP a:3 b:3 0");
        wait_for_waiters(&site, count + 1);
    }
    drop(gone);
    assert_eq!(site.client().call(cmd!["CLIENT", "UNBLOCK", id]), 1);
    assert!(unblocked.reply().is_nil());
    wait_for_waiters(&site, 1);
    site.client().ok("RPUSH b:3 first second");
    assert_eq!(stays.reply(), ["b:3", "second"]);
    holds_for(A_MOMENT, "one element is left", || site.client().call("LLEN b:3") == 1);
}

#[test]
fn a_waiter_is_served_by_nodes_that_forbid_tracking() {
    let node = Node::builder().config("user default on nopass ~* &* +@all -client|tracking");
    let site = Deployment::over(Shard::start_many(3, 0, &node), "");
    let mut waiter = site.client();
    waiter.send("BLPOP a:3 b:3 0");
    wait_for_waiters(&site, 1);
    site.client().ok("RPUSH b:3 item");
    assert_eq!(waiter.reply(), ["b:3", "item"]);
}

#[test]
fn a_waiter_outlasts_a_failover() {
    let site = Deployment::start(2, 1, "");
    let [a, b] = ["a", "b"].map(|shard| site.keyway.key_on(shard, "queue"));
    let mut waiter = site.client();
    waiter.send(cmd!["BLPOP", a, b, 0]);
    wait_for_waiters(&site, 1);
    site.shard("b").master.kill();
    wait_until("the replica has taken over", || site.shard("b").replicas[0].is_master());
    site.client().ok(cmd!["RPUSH", b, "item"]);
    assert_eq!(waiter.reply()[1], "item");
}
