//! `MULTI`, `EXEC` and `WATCH`.

use std::thread;

use crate::A_MOMENT;
use crate::like_redis::assert_like_redis;
use crate::support::*;
use crate::{sizes, three_shards};

const SPLIT: &str = "clients.split_transactions = ['a:*', 'b:*', 'c:3']";

#[test]
fn within_one_slot_transactions_are_those_of_redis() {
    let conversations = [
        "MULTI | SET b:3 1 | INCR b:3 | HSET {b:3}h f v | HGETALL {b:3}h | MGET b:3 {b:3}x | EXEC | GET b:3",
        "MULTI | EXEC | EXEC | DISCARD | UNWATCH",
        "MULTI | SET b:3 1 | DISCARD | GET b:3 | EXEC",
        "MULTI | SET b:3 text | INCR b:3 | APPEND b:3 ! | EXEC",
        "MULTI | SET b:3 1 | GET | SET b:3 2 | EXEC | GET b:3 | MULTI | SET b:3 3 | EXEC",
        "MULTI | SET b:3 1 | MSET b:3 2 {b:3}x | EVAL s 5 k | EXEC | GET b:3",
        "MULTI | SET b:3 1 | EXEC now | GET b:3 | EXEC now",
        "MULTI | PING | ECHO hi | SET c:3 1 | PING there | PUBLISH news hi | UNWATCH | EXEC",
        "MULTI | PING | PUBLISH news hi | EXEC",
        "MULTI | SET b:3 0 | SELECT 2 | SET b:3 2 | EXEC | GET b:3 | SELECT 0 | GET b:3",
        "SET b:3 0 | MULTI | SELECT 2 | DISCARD | GET b:3",
        "SET b:3 0 | MULTI | SELECT 99 | GET b:3 | EXEC | GET b:3",
        "MULTI | CLIENT SETNAME inside | CLIENT GETNAME | EXEC | CLIENT GETNAME",
        "MULTI | BLPOP b:3 0 | RPUSH b:3 x | BLPOP b:3 0 | XREAD BLOCK 0 STREAMS {b:3}s $ | EXEC",
        "MULTI | EVAL \"return redis.call('INCR', KEYS[1])\" 1 c:3 | INCR c:3 | EXEC",
        "MULTI | SET b:3 1 | RESET | EXISTS b:3 | EXEC",
        "MULTI | SET b:3 1",
        "WATCH b:3 | GET b:3 | MULTI | SET b:3 1 | EXEC | GET b:3",
        "WATCH b:3 | SET b:3 mine | MULTI | SET b:3 1 | EXEC | GET b:3 | MULTI | SET b:3 2 | EXEC",
        "WATCH b:3 | SET b:3 mine | MULTI | EXEC",
        "SET b:3 before | WATCH b:3 | MULTI | GET b:3 | EXEC",
        "WATCH b:3 | WATCH {b:3}x | SET {b:3}x 1 | MULTI | GET b:3 | EXEC",
        "WATCH b:3 | SET b:3 1 | UNWATCH | MULTI | GET b:3 | EXEC",
        "WATCH b:3 | UNWATCH | WATCH c:3 | MULTI | SET c:3 1 | EXEC",
        "WATCH b:3 | SET a:3 1 | MGET a:3 b:3 c:3 | MULTI | SET b:3 1 | EXEC",
        "WATCH b:3 | MSET a:3 1 b:3 1 | MULTI | SET b:3 2 | EXEC",
        "SET b:3 1 | WATCH b:3 | FLUSHALL | MULTI | SET b:3 2 | EXEC",
        "WATCH b:3 | SELECT 1 | SET b:3 other | MULTI | GET b:3 | EXEC",
        "WATCH b:3 | SET b:3 1 | SELECT 1 | MULTI | GET b:3 | EXEC",
        "WATCH b:3 | SET b:3 1 | EXEC | MULTI | GET b:3 | EXEC",
        "WATCH b:3 | SET b:3 1 | MULTI | GET | EXEC | MULTI | GET b:3 | EXEC",
        "WATCH b:3 | RPUSH b:3 x | BLPOP b:3 0 | MULTI | LLEN b:3 | EXEC",
    ];
    for shards in [1, 3] {
        assert_like_redis(&Deployment::start(shards, 0, ""), &conversations);
    }
}

#[test]
fn multi_and_watch_are_refused_inside_a_transaction() {
    let site = three_shards("");
    let replies = site.client().pipeline(["MULTI", "MULTI", "WATCH a:3", "DISCARD", "PING"]);
    assert!(replies[1].is_error() && replies[2].is_error(), "{replies:?}");
    assert_eq!(replies[3..], ["OK", "PONG"]);
}

#[test]
fn a_command_that_is_refused_while_queued_aborts_the_transaction() {
    let site = three_shards(REFUSE);
    let mut client = site.client();
    for refused in ["NOSUCH a:3", "SWAPDB 0 1", "RENAME a:3 b:3", "FLUSHALL"] {
        let replies = client.pipeline(["MULTI", "SET a:3 1", refused, "EXEC"]);
        assert!(replies[3].is_error(), "{refused}: {replies:?}");
    }
    site.shard("a").master.call("CONFIG SET maxmemory 1");
    let replies = client.pipeline(["MULTI", "SET a:3 1", "EXEC"]);
    assert!(replies[2].is_error() && replies.iter().any(|reply| reply.is_error_with("OOM")), "{replies:?}");
    assert_eq!(client.call("DBSIZE"), 0);
}

#[test]
fn a_transaction_across_slots_applies_nothing_and_names_the_remedies() {
    let site = three_shards(REFUSE);
    let mut client = site.client();
    for requests in [
        &["MULTI", "SET a:3 1", "SET b:3 1", "EXEC"][..],
        &["MULTI", "SET a:3 1", "SET a:7 1", "EXEC"],
        &["MULTI", "MSET a:3 1 b:3 1", "EXEC"],
        &["WATCH a:3", "MULTI", "SET b:3 1", "EXEC"],
        &["WATCH a:3", "WATCH b:3", "MULTI", "SET a:3 1", "EXEC"],
        &["WATCH a:3 b:3", "MULTI", "SET a:3 1", "EXEC"],
    ] {
        let replies = client.pipeline(requests);
        let error = replies.iter().find(|reply| reply.is_error_with("CROSSSLOT"));
        let error = error.unwrap_or_else(|| panic!("{requests:?}: {replies:?}")).error();
        assert!(error.contains("tag") && error.contains("pin"), "{error}");
        assert_eq!(sizes(&site), [0, 0, 0], "{requests:?}: {replies:?}");
    }
    let replies = client.pipeline(["MULTI", "SET a:3 1", "SET b:3 1", "EXEC"]);
    assert!(replies.iter().any(|reply| reply.is_error_with("split_transactions")), "{replies:?}");
    assert_eq!(client.pipeline(["MULTI", "INCR c:3", "EXEC"])[2], [1]);
}

#[test]
fn a_split_transaction_answers_in_order_and_runs_once_on_each_shard() {
    let site = three_shards(SPLIT);
    let replies = site.client().pipeline(["MULTI", "INCR a:3", "INCRBY b:3 2", "INCRBY a:7 3", "EXEC"]);
    assert_eq!(replies[4], [1, 2, 3]);
    assert_eq!(site.masters().map(|node| node.calls_of("exec")).collect::<Vec<_>>(), [1, 1, 0]);
    assert_like_redis(
        &site,
        &[
            "MULTI | MSET c:3 1 a:3 2 b:3 3 | INCR a:3 | MGET b:3 a:7 a:3 c:3 | PING | DEL a:3 b:3 b:7 | EXEC | DBSIZE",
            "MULTI | SET a:3 text | INCR a:3 | HSET b:3 f v | HGETALL b:3 | PUBLISH news hi | EXEC",
            "MULTI | SET a:3 1 | SET b:3 | EXEC | DBSIZE",
            "MULTI | SET a:3 1 | SET b:3 1 | DISCARD | DBSIZE",
            "MULTI | SET a:3 1 | SELECT 1 | SET b:3 2 | EXISTS a:3 b:3 | EXEC | MGET a:3 b:3",
        ],
    );
}

#[test]
fn a_transaction_is_not_split_with_an_unlisted_key_a_script_or_a_watch() {
    let site = three_shards(&format!("{SPLIT}\n{REFUSE}"));
    let mut client = site.client();
    for requests in [
        &["MULTI", "SET a:3 1", "SET c:7 1", "EXEC"][..],
        &["MULTI", "SET a:3 1", "EVAL \"return 1\" 1 b:3", "EXEC"],
        &["MULTI", "SET a:3 1", "RENAME a:3 b:3", "EXEC"],
        &["WATCH a:3", "MULTI", "SET a:3 1", "SET b:3 1", "EXEC"],
    ] {
        let replies = client.pipeline(requests);
        assert!(replies.iter().any(|reply| reply.is_error_with("CROSSSLOT")), "{requests:?}: {replies:?}");
        assert_eq!(sizes(&site), [0, 0, 0]);
    }
}

#[test]
fn watch_makes_concurrent_increments_exact() {
    let site = three_shards("");
    site.client().ok("SET b:3 0");
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let (mut client, mut done) = (site.client(), 0);
                while done < 50 {
                    let seen: i64 = client.pipeline(["WATCH b:3", "GET b:3"])[1].text().parse().unwrap();
                    let replies = client.pipeline(["MULTI", &format!("SET b:3 {}", seen + 1), "EXEC"]);
                    done += usize::from(!replies[2].is_nil());
                }
            });
        }
    });
    assert_eq!(site.client().call("GET b:3"), "200");
}

#[test]
fn the_next_user_of_a_link_inherits_nothing_from_a_watch() {
    let site = Deployment::start(1, 0, "workers = 1");
    let node = &site.shards[0].master;
    let mut next = site.client();
    for ending in [
        &["UNWATCH"][..],
        &["MULTI", "DISCARD"],
        &["MULTI", "EXEC"],
        &["MULTI", "GET", "EXEC"],
        &["RESET"],
        &["QUIT"],
        &["MULTI", "SET leaked 1"],
        &["SELECT 7", "GET k"],
        &["HELLO 3", "GET k"],
        &[],
    ] {
        let mut first = site.client();
        first.ok("WATCH watched");
        first.pipeline(ending);
        drop(first);
        wait_until("the first client is gone", || site.keyway.metric("keyway_clients", &[]) == 1.0);

        next.ok("WATCH own");
        node.call("INCR watched");
        let replies = next.pipeline(["MULTI", "SET own 1", "GET leaked", "EXEC"]);
        assert_eq!(
            replies[3],
            Reply::Array(vec![Reply::Simple("OK".into()), Reply::Nil]),
            "after {ending:?}"
        );
        assert_eq!(node.call("DEL own"), 1, "after {ending:?}");
    }
}

#[test]
fn a_watch_whose_link_was_lost_fails_its_transaction() {
    let site = Deployment::start(1, 0, "");
    let node = &site.shards[0].master;
    let mut client = site.client();
    client.ok("WATCH k");
    node.call("CLIENT KILL TYPE normal");
    node.call("SET k theirs");
    assert_eq!(client.call("GET k"), "theirs");
    assert_eq!(client.pipeline(["MULTI", "SET k mine", "EXEC"])[2], Reply::NilArray);
    assert_eq!(client.call("GET k"), "theirs");
}

#[test]
fn a_transaction_behind_a_watch_that_failed_is_not_applied() {
    let site = three_shards("");
    assert_eq!(site.shard("b").master.call("ACL SETUSER default -watch"), "OK");
    let mut client = site.client();
    client.fails("WATCH b:3", "NOPERM");
    client.pipeline(["MULTI", "SET b:3 unguarded", "EXEC"]);
    assert_eq!(client.call("EXISTS b:3"), 0);
}

#[test]
fn reads_under_watch_go_to_the_master() {
    let site = Deployment::start(1, 1, "backend.read_from = 'replica'");
    let (mut client, replica) = (site.client(), &site.shard("a").replicas[0]);
    wait_until("reads go to the replica", || client.call("STRLEN k") == 0 && replica.calls_of("strlen") > 0);
    client.ok("WATCH k");
    client.ok("GET k");
    assert_eq!((site.shard("a").master.calls_of("get"), replica.calls_of("get")), (1, 0));
}

#[test]
fn a_split_transaction_that_waits_for_a_shard_does_not_grow() {
    let site = three_shards("clients.split_transactions = ['*']\nfailover.hold = '2s'");
    site.shard("b").master.kill();
    let (mut client, value) = (site.client(), "v".repeat(500_000));
    client.fails("GET b:3", "CLUSTERDOWN");
    let before = site.keyway.memory();
    client.ok("MULTI");
    client.ok(cmd!["MSET", "a:3", &value, "b:3", &value]);
    client.send("EXEC");
    while client.is_silent_for(A_MOMENT) {
        assert!(site.keyway.memory() < before + (32 << 20));
    }
    assert!(format!("{:?}", client.reply()).contains("CLUSTERDOWN"));
}
