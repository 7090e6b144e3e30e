//! What clients were doing carries on with the new master.

use std::collections::HashSet;

use serde_json::json;

use crate::site::*;
use crate::support::*;

/// Runs `test` with each way to change the master of a new site.
fn for_each_change(test: impl Fn(&Deployment, &dyn Fn())) {
    let site = one_shard(1, "");
    test(&site, &|| drop(site.keyway.operate("/shards/a/switchover", json!({}))));
    let site = one_shard(1, "");
    test(&site, &|| {
        let (master, replica) = pair(&site);
        replica.wait_until_synced_with(master);
        master.kill();
        wait_for_master(&site.keyway, replica);
    });
}

fn wait_until_blocked(site: &Deployment, clients: usize) {
    let master = site.current_master("a");
    wait_until("the commands block", || master.info("blocked_clients") == clients.to_string());
}

#[test]
fn subscribers_hear_each_message_once_and_no_heartbeat() {
    for_each_change(|site, change| {
        let (mut channel, mut pattern, mut publisher) = (site.client(), site.client(), site.client());
        channel.ok("SUBSCRIBE news");
        pattern.ok("PSUBSCRIBE *");
        change();
        for message in ["first", "second"] {
            publisher.ok(["PUBLISH", "news", message]);
            assert_eq!(channel.reply(), ["message", "news", message]);
            assert_eq!(pattern.reply(), ["pmessage", "*", "news", message]);
        }
        assert!(pattern.is_silent_for(std::time::Duration::from_millis(500)));
    });
}

#[test]
fn no_message_is_lost_or_doubled_in_switchovers() {
    let site = one_shard(1, "");
    let (mut subscriber, mut publisher) = (site.client(), site.client());
    subscriber.ok("SUBSCRIBE news");
    let mut published = 0;
    std::thread::scope(|scope| {
        let switching = scope.spawn(|| {
            for _ in 0..4 {
                site.keyway.operate("/shards/a/switchover", json!({}));
                wait_until_healthy(&site.keyway);
            }
        });
        while !switching.is_finished() {
            publisher.ok(cmd!["PUBLISH", "news", published]);
            published += 1;
        }
    });
    publisher.ok(cmd!["PUBLISH", "news", published]);
    for expected in 0..=published {
        assert_eq!(subscriber.reply()[2], expected.to_string());
    }
}

#[test]
fn a_loaded_script_runs_by_its_sha_also_in_a_transaction() {
    for_each_change(|site, change| {
        let mut client = site.client();
        let [first, second] = [1, 10].map(|by| {
            client.ok(["SCRIPT", "LOAD", &format!("return redis.call('INCRBY', KEYS[1], {by})")]).text()
        });
        change();
        assert_eq!(client.call(["EVALSHA", &first, "1", "k"]), 1);
        let replies = client.pipeline(["MULTI", &format!("EVALSHA {second} 1 k"), "EXEC"]);
        assert_eq!(replies[2], [11]);
    });
}

#[test]
fn a_blocked_read_carries_on() {
    for_each_change(|site, change| {
        let mut reader = site.client();
        site.client().ok("XADD stream 1-1 old entry");
        reader.send("XREAD BLOCK 0 STREAMS stream $");
        wait_until_blocked(site, 1);
        change();
        site.client().ok("XADD stream 2-1 new entry");
        assert_eq!(reader.reply()[0][1][0][0], "2-1");
    });
}

#[test]
fn a_blocked_pop_carries_on_through_a_switchover() {
    let site = one_shard(1, "");
    let mut worker = site.client();
    worker.send("BLPOP jobs 0");
    wait_until_blocked(&site, 1);
    site.keyway.operate("/shards/a/switchover", json!({}));
    site.client().ok("RPUSH jobs one");
    assert_eq!(worker.reply(), ["jobs", "one"]);
}

#[test]
fn a_scan_returns_every_key() {
    for_each_change(|site, change| {
        let mut client = site.client();
        client.pipeline((0..1000).map(|n| cmd!["SET", format!("key:{n}"), n]));
        let (mut cursor, mut seen) = ("0".to_owned(), HashSet::new());
        for page in 0.. {
            let reply = client.ok(["SCAN", &cursor, "COUNT", "50"]);
            seen.extend(reply[1].texts());
            cursor = reply[0].text();
            if cursor == "0" {
                break;
            } else if page == 8 {
                change();
            }
        }
        assert_eq!(seen.len(), 1000);
    });
}

#[test]
fn a_watch_that_spans_the_change_aborts_its_transaction() {
    for_each_change(|site, change| {
        let mut client = site.client();
        client.ok("WATCH k");
        change();
        assert!(client.pipeline(["MULTI", "SET k v", "EXEC"])[2].is_nil());
        assert!(client.call("GET k").is_nil());
    });
}

#[test]
fn other_shards_serve_while_one_is_down_unless_full_coverage_is_required() {
    for full_coverage in [false, true] {
        let config = format!("failover.hold = \"300ms\"\nfailover.require_full_coverage = {full_coverage}");
        let site = ready(Deployment::start(2, 0, &config));
        let [lost, kept] = ["a", "b"].map(|shard| site.keyway.key_on(shard, "k"));
        let (node, mut client) = (&site.shard("a").master, site.client());
        node.kill();
        wait_for_problem(&site.keyway, &node.address(), "refuses");
        assert!(client.fails(cmd!["SET", lost, 1], "CLUSTERDOWN").contains("\"a\""));
        assert_eq!(client.call(cmd!["SET", kept, 1]).is_error_with("CLUSTERDOWN"), full_coverage);
        node.restart();
        wait_until("both serve", || client.call(cmd!["MSET", lost, 1, kept, 1]) == "OK");
    }
}

const FROM_REPLICAS: &str = r#"backend.read_from = "replica""#;

#[test]
fn reads_go_to_a_replica_and_scripts_that_may_write_to_the_master() {
    let site = one_shard(1, FROM_REPLICAS);
    let ((master, replica), mut client) = (pair(&site), site.client());
    put(&site, "k", "1");
    wait_until("the replica is read", || client.call("GET k") == "1" && replica.calls_of("get") > 0);
    assert_eq!(client.call(["EVAL", "return redis.call('INCR', KEYS[1])", "1", "k"]), 2);
    assert_eq!((master.calls_of("eval"), replica.calls_of("eval")), (1, 0));
    replica.kill();
    assert_eq!(client.call("GET k"), "2");
}

#[test]
fn another_node_answers_while_a_replica_loads() {
    let site = one_shard(1, FROM_REPLICAS);
    let ((master, replica), mut client) = (pair(&site), site.client());
    client.pipeline((0..150).map(|n| cmd!["SET", format!("key:{n}"), "x".repeat(2000)]));
    replica.wait_until_synced_with(master);
    let mut direct = replica.client();
    direct.ok("CONFIG SET key-load-delay 10000 loading-process-events-interval-bytes 1024 rdbcompression no");
    direct.send("DEBUG RELOAD");
    wait_until("it has loaded", || {
        assert_eq!(client.call("STRLEN key:149"), 2000);
        !direct.is_silent_for(std::time::Duration::from_millis(1))
    });
    assert!(master.calls_of("strlen") > 0);
}
