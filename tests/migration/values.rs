//! What arrives is what left.

use serde_json::json;

use crate::fixtures::*;
use crate::snapshot::*;
use crate::support::*;

const LIBRARY: &str =
    "#!lua name=lib\nredis.register_function('read', function(keys) return redis.call('GET', keys[1]) end)";

#[test]
fn every_type_database_ttl_and_function_arrives_whole() {
    let site = Deployment::start(1, 0, "");
    let (a, b) = (&site.shards[0].master, spare("b"));
    populate(&mut a.client());
    populate_large(&mut a.client());
    if has_field_ttls(a) {
        populate_field_ttls(&mut a.client(), "fields");
        populate_field_ttls(&mut a.client(), "large:hash");
    }
    site.client().ok(["FUNCTION", "LOAD", LIBRARY]);
    let before = snapshot([a]);
    site.keyway.operate("/shards", joining(&b));
    assert_same(&snapshot([a, &b.master]), &before);
    site.keyway.finish(&site.keyway.delete("/shards/a").ok());
    assert_same(&snapshot([&b.master]), &before);
    assert_eq!(site.client().call("FCALL read 1 empty:kept"), "");
}

#[test]
fn keys_of_any_bytes_keep_their_own_ttl_and_expired_ones_stay_gone() {
    let keys: [&[u8]; 7] = [b"", b"\0", b"\xff\xfe", b"a \"b\" 'c'", b"\r\n", b"{}", b"*?[\\"];
    let moving = Suspended::start(|client| {
        for (n, key) in (0_u64..).zip(keys) {
            client.ok(cmd!["SET", key, key]);
            client.ok(cmd!["SADD", [key, b"\0set"].concat(), key]);
            if n % 2 == 0 {
                client.ok(cmd!["PEXPIREAT", key, 4_000_000_000_000 + n]);
            }
        }
        client.ok("SET fleeting 1 EX 1000");
        client.ok("SET spared 1 EX 1000");
    });
    let mut client = moving.site.client();
    client.ok("PERSIST spared");
    client.ok("PEXPIRE fleeting 1");
    wait_until("the key expires", || client.ok("EXISTS fleeting") == 0);
    let before = snapshot([moving.source()]);
    moving.finish();
    assert_same(&snapshot([moving.source(), moving.target()]), &before);
    assert_eq!((size(moving.source()), size(moving.target())), (0, 15));
}

#[test]
fn what_changes_after_its_copy_is_copied_again() {
    let moving = Suspended::start(|client| {
        populate(client);
        populate_large(client);
    });
    let mut client = moving.site.client();
    for request in [
        "DEL list:kept",
        "SET hash:kept now-a-string",
        "HDEL large:hash \"field 7\"",
        "LTRIM large:list 5 6",
        "DEL large:set",
        "PEXPIREAT set:kept 4000000000000",
        "SETRANGE string:kept 900000 grown",
        "EVAL \"redis.call('SET', '{k}undeclared', 1)\" 1 {k}",
        "SELECT 9",
        "SET zset:kept in-a-new-database",
        "SELECT 5",
        "DEL zset:kept",
    ] {
        client.ok(request);
    }
    let before = snapshot([moving.source()]);
    moving.finish();
    assert_same(&snapshot([moving.target()]), &before);
}

#[test]
fn changes_to_stream_groups_arrive_although_nodes_do_not_report_them() {
    let moving = Suspended::start(|client| {
        populate_stream(client, "short", 20, 1);
        populate_stream(client, "long", 1500, 400);
        client.ok("XADD groupless 1-1 a b");
    });
    let mut client = moving.site.client();
    for key in ["short", "long"] {
        for request in [
            format!("XREADGROUP GROUP workers cat COUNT 3 STREAMS {key} >"),
            format!("XACK {key} workers 3-1"),
            format!("XCLAIM {key} workers cat 0 6-1"),
            format!("XGROUP DELCONSUMER {key} workers bob"),
            format!("XGROUP DESTROY {key} auditors"),
            format!("XSETID {key} 9000-0"),
            format!("EVAL \"redis.call('XGROUP', 'CREATE', KEYS[1], 'late', '0')\" 1 {key}"),
        ] {
            client.ok(request);
        }
    }
    client.ok("XGROUP CREATE groupless first 0");
    let before = snapshot([moving.source()]);
    moving.finish();
    assert_same(&snapshot([moving.target()]), &before);
}

#[test]
fn a_long_stream_that_is_consumed_during_its_move_ends_as_one_that_stayed() {
    let site = Deployment::start(2, 0, "");
    let (key, control) = (site.keyway.key_on("a", "jobs"), Node::start());
    let mut clients = [site.client(), control.client()];
    clients.iter_mut().for_each(|client| populate_stream(client, &key, 3000, 400));
    let operation = site.keyway.post("/moves", everything_to("b")).ok();
    for n in 3001.. {
        for client in &mut clients {
            client.ok(cmd!["XADD", key, "MAXLEN", 2999, format!("{n}-1"), "n", n]);
            let read = client.ok(cmd!["XREADGROUP", "GROUP", "auditors", n % 3, "STREAMS", key, ">"]);
            assert_eq!(read[0][1][0][0], format!("{n}-1"));
            client.ok(cmd!["XACK", key, "auditors", format!("{}-1", n - n % 4)]);
            client.ok(cmd!["XDEL", key, format!("{}-1", n - n % 5)]);
        }
        if site.keyway.get(&path_of(&operation))["state"] != "running" {
            break;
        }
    }
    site.keyway.finish(&operation);
    assert_same(&snapshot([&site.shard("b").master]), &snapshot([&control]));
}

#[test]
fn padding_by_a_bitfield_that_overflows_arrives() {
    let site = Deployment::start(2, 0, "");
    fill(&mut site.client(), 600);
    let keys = site.shard("a").master.client().scan("");
    let operation = start_slowly(&site.keyway, "/moves", everything_to("b"), 100);
    site.client().pipeline(keys.iter().map(|key| format!("BITFIELD {key} OVERFLOW FAIL INCRBY u2 798 9")));
    site.keyway.finish(&operation);
    assert!(site.client().pipeline(keys.iter().map(|key| cmd!["STRLEN", key])).iter().all(|it| *it == 100));
}

#[test]
fn a_flush_during_a_move_leaves_nothing_to_come_back() {
    let moving = Suspended::start(|client| fill(client, 200));
    // On the source alone, as a script would do it.
    moving.source().call("FLUSHALL");
    moving.site.client().ok("SET later 1");
    moving.finish();
    assert_eq!(moving.target().client().scan(""), ["later"]);
}

#[test]
fn a_source_that_is_full_is_relieved() {
    let site = Deployment::start(1, 0, "");
    let (a, b) = (&site.shards[0].master, spare("b"));
    populate(&mut a.client());
    a.call("DEBUG POPULATE 4000 bulk 2000");
    let (keys, used) = (size(a), a.info("used_memory").parse::<u64>().unwrap());
    a.call(cmd!["CONFIG", "SET", "maxmemory", used - 1_000_000]);
    site.client().fails("SET one more", "OOM");
    site.keyway.operate("/shards", joining(&b));
    assert_eq!(size(a) + size(&b.master), keys);
    wait_until("there is room", || site.client().call(cmd!["SET", site.keyway.key_on("a", "k"), 1]) == "OK");
}

#[test]
fn a_target_that_evicts_is_filled_again() {
    let moving = Suspended::start(|client| fill(client, 500));
    moving.target().call("CONFIG SET maxmemory-policy allkeys-random maxmemory 1");
    wait_until("copies are evicted", || moving.target().info("evicted_keys") != "0");
    moving.target().call("CONFIG SET maxmemory 0");
    moving.finish();
    assert_filled(&mut moving.site.client(), 500);
}

#[test]
fn a_slow_move_outlasts_the_idle_timeout_of_its_nodes() {
    let site = Deployment::over(Shard::start_many(2, 0, &Node::builder().config("timeout 5")), "");
    let keys: Vec<String> = (0..).map(key).filter(|key| slot_of(key) < 8192).take(8).collect();
    let mut client = site.client();
    client.ok("SELECT 3");
    client.pipeline(keys.iter().map(|key| cmd!["SET", key, 1]));
    site.keyway.operate("/moves", with(everything_to("b"), "max_keys_per_second", json!(1)));
    assert!(site.shard("b").master.info("db3").starts_with("keys=8,"));
    assert!(!site.keyway.log().contains("is interrupted"));
}
