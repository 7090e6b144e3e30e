//! Clients with state, or with work under way, while their keys change hands.

use std::collections::BTreeSet;
use std::thread;

use serde_json::json;

use crate::fixtures::*;
use crate::support::*;

#[test]
fn scripts_and_transactions_stay_atomic_while_their_slot_moves_back_and_forth() {
    const TRANSFER: &str =
        "return redis.call('DECR', KEYS[1]) + redis.call('INCR', KEYS[1] .. ':undeclared')";
    let site = Deployment::start(2, 0, "");
    let mut client = site.client();
    let sha = client.ok(["SCRIPT", "LOAD", TRANSFER]).text();
    let mut count = 0;
    for shard in ["b", "a", "b", "a"] {
        let operation = site.keyway.post("/moves", everything_to(shard)).ok();
        while site.keyway.get(&path_of(&operation))["state"] == "running" {
            for _ in 0..5 {
                count += 1;
                assert_eq!(client.call(cmd!["EVALSHA", sha, 1, "{account}"]), 0);
                assert_eq!(client.pipeline(["MULTI", "INCR {t}1", "INCR {t}2", "EXEC"])[3], [count, count]);
            }
        }
        site.keyway.finish(&operation);
    }
    assert_eq!(client.call("GET {account}:undeclared"), count.to_string());
}

#[test]
fn a_watch_across_a_flip_makes_exec_answer_nil() {
    let moving = Suspended::start(|client| fill(client, 1));
    let mut client = moving.site.client();
    client.ok("WATCH key:0");
    moving.finish();
    moving.site.client().ok("SET key:0 theirs");
    assert!(client.pipeline(["MULTI", "SET key:0 mine", "EXEC"])[2].is_nil());
    assert_eq!(client.call("GET key:0"), "theirs");
}

#[test]
fn blocked_clients_wait_on_at_the_new_owner() {
    let moving = Suspended::start(|client| {
        client.ok("XADD events 1-1 old 1");
        client.ok("XGROUP CREATE jobs workers $ MKSTREAM");
    });
    let requests = [
        "BLPOP queue 0",
        "XREAD BLOCK 0 STREAMS events $",
        "XREADGROUP GROUP workers w BLOCK 0 STREAMS jobs >",
    ];
    let mut blocked = requests.map(|request| {
        let mut client = moving.site.client();
        client.send(request);
        client
    });
    wait_until("all are blocked", || moving.source().info("blocked_clients") == "3");
    moving.finish();
    moving.site.client().pipeline(["RPUSH queue job", "XADD events 2-1 new 1", "XADD jobs 3-1 job 1"]);
    assert_eq!(blocked[0].reply(), ["queue", "job"]);
    assert_eq!(blocked[1].reply()[0][1][0][0], "2-1");
    assert_eq!(blocked[2].reply()[0][1][0][0], "3-1");
}

#[test]
fn subscribers_hear_each_message_once_and_nothing_of_the_copier() {
    let node = Node::builder().config("notify-keyspace-events KA");
    let (site, b) = (Deployment::over(Shard::start_many(1, 0, &node), ""), Shard::start("b", 0, &node));
    fill(&mut site.client(), 500);
    let mut subscriber = site.client();
    subscriber.ok("PSUBSCRIBE *");
    site.keyway.operate("/shards", joining(&b));

    let key = site.keyway.key_on("b", "news");
    let script = "redis.call('SET', KEYS[1], 1) redis.call('PUBLISH', 'channel', 'last')";
    site.client().ok(cmd!["EVAL", script, 1, key]);
    assert_eq!(subscriber.reply(), ["pmessage", "*", &format!("__keyspace@0__:{key}"), "set"]);
    assert_eq!(subscriber.reply(), ["pmessage", "*", "channel", "last"]);
    assert_eq!(subscriber.call("PING"), ["pong", ""]);
}

#[test]
fn a_scan_shows_no_copies_and_misses_no_key_across_a_flip() {
    let moving = Suspended::start(|client| fill(client, 1000));
    let mut client = moving.site.client();
    assert_eq!(size(moving.target()), 1000);
    assert_eq!((client.scan("").len(), client.ok("KEYS *").items().len()), (1000, 1000));

    let (mut seen, mut cursor) = (BTreeSet::new(), "0".to_owned());
    for page in 0.. {
        if page == 3 {
            moving.finish();
        }
        let reply = client.ok(cmd!["SCAN", cursor, "COUNT", 100]);
        seen.extend(reply[1].texts());
        cursor = reply[0].text();
        if cursor == "0" {
            assert!(page > 3);
            break;
        }
    }
    assert_eq!(seen, (0..1000).map(key).collect());
}

#[test]
fn mixed_servers_events_about_hash_fields_come_only_from_the_owner() {
    let node = Node::builder().server(Server::Redis8).config("notify-keyspace-events hSTIV");
    let site = all_on_a(&node, &node, "");
    let mut subscriber = site.client();
    subscriber.ok("PSUBSCRIBE *");
    let mut copier = site.shard("b").master.client();
    copier.pipeline([["HSET", "my|key", "f", "copied"], ["HSET", "1:x", "f", "copied"]]);
    copier.call("PUBLISH end b");
    assert_eq!(subscriber.reply()[2], "end");

    site.client().ok(["HSET", "my|key", "f", "v"]);
    let channels = [(); 4].map(|()| subscriber.reply()[2].text());
    assert!(channels.iter().all(|channel| channel.starts_with("__subkey")), "{channels:?}");
}

#[test]
fn a_listing_misses_no_key_if_a_shard_leaves_while_it_waits_for_another() {
    for in_transaction in [false, true] {
        let shards = Shard::start_many(3, 0, &Node::builder());
        let relay = Relay::to(&shards[1].master.address());
        let builder = Keyway::builder().shards(&shards[..1]).shard_at("b", &relay.address(), &[]);
        let keyway = builder.shards(&shards[2..]).config("backend.timeout = '60s'").start();
        keyway.operate("/rebalance", json!({"weights": {"a": 0}}));
        fill(&mut keyway.client(), 100);

        relay.stall_after(&["key:*"], 0);
        let mut client = keyway.client();
        let listing = thread::spawn(move || match in_transaction {
            true => client.pipeline(["MULTI", "KEYS key:*", "EXEC"])[2][0].texts(),
            false => client.scan("MATCH key:* COUNT 1000"),
        });
        wait_until("the listing waits for b", || relay.caught() > 0);
        let removal = keyway.delete("/shards/a").ok();
        if in_transaction {
            // A transaction across shards may have a step on any shard, so none leaves while it runs.
            wait_until("the removal waits", || {
                keyway.get(&path_of(&removal))["phase"] == "waiting for locks"
            });
        } else {
            keyway.finish(&removal);
        }
        relay.heal();
        keyway.finish(&removal);
        assert_eq!(BTreeSet::from_iter(listing.join().unwrap()), (0..100).map(key).collect());
    }
}

#[test]
fn a_function_loaded_during_a_move_reaches_the_new_shard() {
    let (site, b) = (Deployment::start(1, 0, ""), spare("b"));
    fill(&mut site.client(), 400);
    let operation = start_slowly(&site.keyway, "/shards", joining(&b), 200);
    site.client().ok([
        "FUNCTION",
        "LOAD",
        "#!lua name=l\nredis.register_function('f', function() return 7 end)",
    ]);
    site.keyway.finish(&operation);
    assert_eq!(site.client().call(cmd!["FCALL", "f", 1, site.keyway.key_on("b", "k")]), 7);
}
