//! Keys that would stall their node if they were moved or deleted in one piece.

use crate::fixtures::*;
use crate::snapshot::*;
use crate::support::*;

fn build_hash(node: &Node, key: &str, fields: usize) {
    const THOUSAND: &str = "local t = {} for i = 1, 1000 do t[2*i-1] = ARGV[1] .. ':' .. i t[2*i] = i end \
                            return redis.call('HSET', KEYS[1], unpack(t))";
    node.client().pipeline((0..fields / 1000).map(|n| cmd!["EVAL", THOUSAND, 1, key, n]));
}

/// Runs `work` while a client counts up in a field of `key`. Returns the last count.
fn while_changing(site: &Deployment, key: &str, work: impl FnOnce()) -> i64 {
    let (mut client, mut count) = (site.client(), 0);
    let increment = || {
        count += 1;
        assert_eq!(client.call(cmd!["HINCRBY", key, "count", 1]), count);
    };
    while_repeating(increment, work);
    count
}

#[test]
fn a_hash_of_a_million_fields_moves_in_pieces_and_holds_nobody_up() {
    let site = Deployment::start(2, 0, "");
    let (a, b, key) = (&site.shard("a").master, &site.shard("b").master, site.keyway.key_on("a", "huge"));
    build_hash(a, &key, 1_000_000);
    a.call(cmd!["PEXPIREAT", key, 4_000_000_000_000_u64]);
    let neighbour = format!("{{{key}}}:neighbour");
    let writers = Writers::on([(site.keyway.address(), vec![neighbour])]);
    let operation = site.keyway.post("/moves", everything_to("b")).ok();

    let copied = || b.call(cmd!["HLEN", key]).int();
    wait_until("the hash is on its way", || copied() > 0);
    writers.wait_for_more(3);
    let (expiry, so_far) = (b.call(cmd!["PEXPIRETIME", key]), copied());
    assert!(so_far < 1_000_000, "its slot was served during the copy");
    assert_eq!(expiry, -1, "half a key must not expire");

    (1..=4).for_each(|quarter| wait_until("the copy goes on", || copied() >= quarter * 250_000));
    site.keyway.finish(&operation);
    writers.audit(&mut site.client()).assert_unnoticed();
    assert_eq!(site.client().call(cmd!["HLEN", key]), 1_000_000);
    assert_eq!(site.client().call(cmd!["HMGET", key, "0:1", "999:1000"]), ["1", "1000"]);
    assert_eq!(site.client().call(cmd!["PEXPIRETIME", key]), 4_000_000_000_000);
    assert!(a.calls_of("hscan") > 900 && b.calls_of("hset") > 900, "no piece has much over 1,000 fields");
    wait_until("the source frees it in the background", || a.info("lazyfreed_objects") != "0");
}

#[test]
fn a_large_key_that_keeps_changing_moves_within_a_hold_of_its_own() {
    let site = Deployment::start(2, 0, r#"failover.hold = "40s""#);
    let key = site.keyway.key_on("a", "busy");
    build_hash(&site.shard("a").master, &key, 30_000);
    let count = while_changing(&site, &key, || drop(site.keyway.operate("/moves", everything_to("b"))));
    assert_eq!(site.shard("b").master.call(cmd!["HGET", key, "count"]), count.to_string());
    assert_eq!(site.shard("b").master.call(cmd!["HLEN", key]), 30_001);
}

#[test]
fn one_that_would_outlast_any_hold_is_named_and_stays() {
    let site = Deployment::start(2, 0, r#"failover.hold = "20ms""#);
    let key = site.keyway.key_on("a", "busy");
    build_hash(&site.shard("a").master, &key, 60_000);
    let body = with(everything_to("b"), "slots", [[slot_of(&key); 2]]);
    while_changing(&site, &key, || {
        let error = failure(&site.keyway, &site.keyway.post("/moves", body).ok());
        assert!(error.contains(&format!("{key:?}")) && error.contains("`hold`"), "{error}");
    });
    assert_eq!(site.masters().map(size).collect::<Vec<_>>(), [1, 0]);
}

#[test]
fn a_hold_copies_only_those_long_streams_whose_groups_have_changed() {
    const CHANGES: [&str; 7] = [
        "XACK {s}0 workers 1-1",
        "XREADGROUP GROUP workers ann COUNT 1 STREAMS {s}1 >",
        "XCLAIM {s}2 workers ann 0 2-1 RETRYCOUNT 9",
        "XGROUP CREATE {s}3 others 0",
        "XGROUP CREATECONSUMER {s}4 workers bob",
        "XGROUP SETID {s}5 workers 0",
        "XSETID {s}6 999-1",
    ];
    let moving = Suspended::start(|client| {
        for key in (0..30).map(|number| format!("{{s}}{number}")) {
            client.pipeline((1..=100).map(|id| cmd!["XADD", key, format!("{id}-1"), "f", "v".repeat(1000)]));
            client.ok(cmd!["XGROUP", "CREATE", key, "workers", 0]);
        }
        for key in (0..3).map(|number| format!("{{s}}{number}")) {
            client.ok(cmd!["XREADGROUP", "GROUP", "workers", "ann", "COUNT", 2, "STREAMS", key, ">"]);
        }
    });
    CHANGES.into_iter().for_each(|change| drop(moving.site.client().ok(change)));
    let (before, dumps) = (snapshot([moving.source()]), moving.source().calls_of("dump"));
    moving.finish();
    assert_same(&snapshot([moving.target()]), &before);
    assert!(moving.source().calls_of("dump") - dumps < 23, "the 23 idle streams are not copied again");
}

#[test]
fn changes_are_collected_between_one_large_key_and_the_next() {
    let site = Deployment::start(2, 0, "");
    let (a, b, tag) = (&site.shard("a").master, &site.shard("b").master, site.keyway.key_on("a", "tag"));
    (0..12).for_each(|number| build_hash(a, &format!("{{{tag}}}{number}"), 40_000));
    let operation = site.keyway.post("/moves", everything_to("b")).ok();
    // Together, these names are more than the tracker may hold.
    let (mut client, padding) = (site.client(), "x".repeat(64 * 1024));
    for round in 0..10 {
        wait_until("the next hash is on its way", || size(b) > round);
        let names = (0..110).map(|number| format!("{{{tag}}}{round}:{number}{padding}"));
        client.pipeline(names.map(|name| cmd!["SET", name, 1, "PX", 1]));
    }
    site.keyway.finish(&operation);
}
