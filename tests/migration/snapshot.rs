//! One of everything that a node can hold, and a reading of it that is the same on every server.

use std::collections::BTreeMap;

use crate::support::*;

/// Far enough away never to come, and within what every server takes for a field.
const LATER: u64 = 4_000_000_000_000;

/// In the description of a stream, what follows this is unknown to Redis 6.2.
const SINCE_REDIS_7: &str = " and since Redis 7 ";

pub type Snapshot = BTreeMap<(u32, String), Vec<String>>;

/// Fills databases 0 and 5 with every type: small and in pieces, with and without a TTL.
pub fn populate(client: &mut Client) {
    for (db, size) in [(5, 3), (0, 300)] {
        client.ok(cmd!["SELECT", db]);
        let mut requests = Vec::new();
        for suffix in ["kept", "expiring"] {
            let key = |kind: &str| format!("{kind}:{suffix}");
            for n in 0..size {
                requests.push(cmd!["APPEND", key("string"), b"\0\xff\r\n"]);
                requests.push(cmd!["RPUSH", key("list"), n % 7]);
                requests.push(cmd!["HSET", key("hash"), n, format!("value {n}")]);
                requests.push(cmd!["SADD", key("set"), format!("member {n}")]);
                requests.push(cmd!["SADD", key("integers"), n]);
                requests.push(cmd!["ZADD", key("zset"), format!("{n}.1"), n, "-inf", "least"]);
                requests.push(cmd!["PFADD", key("hll"), n]);
            }
            requests.push(cmd!["SET", key("empty"), ""]);
            requests.push(cmd!["GEOADD", key("geo"), "13.361389", "38.115556", "Palermo"]);
        }
        let kinds = ["string", "list", "hash", "set", "integers", "zset", "hll", "empty", "geo"];
        for (n, kind) in (0..).zip(kinds) {
            requests.push(cmd!["PEXPIREAT", format!("{kind}:expiring"), LATER + n]);
        }
        assert!(!client.pipeline(requests).iter().any(Reply::is_error));
        populate_stream(client, "stream", size + 6, 1);
        client.ok(cmd!["PEXPIREAT", "stream", LATER]);
        client.ok("XGROUP CREATE stream:unused group $ MKSTREAM");
    }
}

/// Two groups, an idle consumer, and pending entries of which some were trimmed or deleted.
pub fn populate_stream(client: &mut Client, key: &str, entries: usize, value_size: usize) {
    let value = "v".repeat(value_size);
    client.pipeline((1..=entries).map(|n| cmd!["XADD", key, format!("{n}-1"), "n", n, "value", value]));
    for request in [
        format!("XGROUP CREATE {key} workers 0"),
        format!("XGROUP CREATE {key} auditors $"),
        format!("XGROUP CREATECONSUMER {key} workers idle"),
        format!("XREADGROUP GROUP workers ann COUNT 6 STREAMS {key} >"),
        format!("XACK {key} workers 2-1"),
        format!("XCLAIM {key} workers bob 0 5-1"),
        format!("XTRIM {key} MINID 2-1"),
        format!("XDEL {key} 4-1 {entries}-1"),
    ] {
        client.ok(request);
    }
}

/// Keys too large to be moved whole, in database 0.
pub fn populate_large(client: &mut Client) {
    let element = |n: usize| format!("{n:0>300}");
    client.ok(cmd!["SETRANGE", "large:string", 700_000, "end"]);
    client.ok(cmd!["SETRANGE", "large:whole-pieces", 4 * 128 * 1024 - 1, "!"]);
    for n in (0..2400).step_by(200) {
        let elements: Vec<String> = (n..n + 200).map(element).collect();
        let pairs = |first: fn(usize) -> String| (n..n + 200).flat_map(|n| [first(n), element(n)]).collect();
        for (command, key, args) in [
            ("RPUSH", "large:list", elements.clone()),
            ("SADD", "large:set", elements),
            ("HSET", "large:hash", pairs(|n| format!("field {n}"))),
            ("ZADD", "large:zset", pairs(|n| format!("{n}.3"))),
        ] {
            client.ok([vec![command.to_owned(), key.to_owned()], args].concat());
        }
    }
    client.ok(cmd!["PEXPIREAT", "large:list", LATER]);
    populate_stream(client, "large:stream", 1500, 400);
}

pub fn has_field_ttls(node: &Node) -> bool {
    !node.call("COMMAND INFO HPEXPIREAT")[0].is_nil()
}

pub fn populate_field_ttls(client: &mut Client, key: &str) {
    client.ok(cmd!["HSET", key, "soon", 1, "never", 2]);
    client.ok(cmd!["HPEXPIREAT", key, LATER, "FIELDS", 1, "soon"]);
}

/// All that `nodes` hold between them. No key may be on two.
pub fn snapshot<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Snapshot {
    let mut snapshot = Snapshot::new();
    for node in nodes {
        let (mut client, field_ttls) = (node.client(), has_field_ttls(node));
        for db in 0..16 {
            client.ok(cmd!["SELECT", db]);
            for key in client.ok("KEYS *").items() {
                let earlier =
                    snapshot.insert((db, show(key)), describe(&mut client, key.bytes(), field_ttls));
                assert!(earlier.is_none(), "{key:?} is on two nodes");
            }
        }
    }
    snapshot
}

#[track_caller]
pub fn assert_same(found: &Snapshot, expected: &Snapshot) {
    assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(expected.keys()));
    for (key, expected) in expected {
        let difference = found[key].iter().zip(expected).find(|(found, expected)| found != expected);
        assert_eq!((difference, found[key].len()), (None, expected.len()), "{key:?}");
    }
}

/// As [`assert_same`], but for the counters of streams, which Redis 6.2 lacks, and for expiry times,
/// which it tells only relative to its clock.
#[track_caller]
pub fn assert_same_as_redis_6_tells(found: &Snapshot, expected: &Snapshot) {
    let coarse = |snapshot: &Snapshot| -> Snapshot {
        let line = |line: &String| match line.split_once(" until ") {
            Some((kind, time)) => format!("{kind} until {}", (time.parse::<i64>().unwrap() + 500) / 1000),
            None => line.split(SINCE_REDIS_7).next().unwrap().to_owned(),
        };
        snapshot.iter().map(|(key, lines)| (key.clone(), lines.iter().map(line).collect())).collect()
    };
    assert_same(&coarse(found), &coarse(expected));
}

fn show(reply: &Reply) -> String {
    reply.bytes().escape_ascii().to_string()
}

fn describe(client: &mut Client, key: &[u8], field_ttls: bool) -> Vec<String> {
    let kind = client.ok(cmd!["TYPE", key]).text();
    let mut lines: Vec<String> = match kind.as_str() {
        "string" => {
            client.ok(cmd!["GET", key]).bytes().chunks(4096).map(|it| it.escape_ascii().to_string()).collect()
        }
        "list" => client.ok(cmd!["LRANGE", key, 0, -1]).items().iter().map(show).collect(),
        "set" => client.ok(cmd!["SMEMBERS", key]).items().iter().map(show).collect(),
        "hash" => describe_hash(client, key, field_ttls),
        "zset" => {
            // Servers spell the same score with different numbers of digits.
            let line =
                |pair: &[Reply]| format!("{} {}", show(&pair[0]), pair[1].text().parse::<f64>().unwrap());
            client.ok(cmd!["ZRANGE", key, 0, -1, "WITHSCORES"]).items().chunks(2).map(line).collect()
        }
        "stream" => describe_stream(client, key),
        _ => vec![show(&client.ok(cmd!["DUMP", key]))],
    };
    if kind == "set" || kind == "hash" {
        lines.sort();
    }
    lines.push(format!("{kind} until {}", client.ok(cmd!["PEXPIRETIME", key]).int()));
    lines
}

fn describe_hash(client: &mut Client, key: &[u8], field_ttls: bool) -> Vec<String> {
    let all = client.ok(cmd!["HGETALL", key]);
    let pairs = || all.items().chunks(2);
    let mut expiries = vec![-1; pairs().len()];
    if field_ttls {
        let replies =
            client.pipeline(pairs().map(|pair| cmd!["HPEXPIRETIME", key, "FIELDS", 1, pair[0].bytes()]));
        expiries = replies.iter().map(|reply| reply[0].int()).collect();
    }
    pairs()
        .zip(expiries)
        .map(|(pair, until)| format!("{} {} {until}", show(&pair[0]), show(&pair[1])))
        .collect()
}

fn describe_stream(client: &mut Client, key: &[u8]) -> Vec<String> {
    let fields =
        |of: &Reply, names: &[&str]| format!("{:?}", Vec::from_iter(names.iter().map(|name| of.field(name))));
    let info = client.ok(cmd!["XINFO", "STREAM", key]);
    let mut lines = vec![
        fields(&info, &["length", "last-generated-id"])
            + SINCE_REDIS_7
            + &fields(&info, &["max-deleted-entry-id", "entries-added"]),
    ];
    for group in client.ok(cmd!["XINFO", "GROUPS", key]).items() {
        lines.push(
            fields(group, &["name", "consumers", "pending", "last-delivered-id"])
                + SINCE_REDIS_7
                + &fields(group, &["entries-read"]),
        );
        let name = group.field("name").bytes();
        let consumers = client.ok(cmd!["XINFO", "CONSUMERS", key, name]);
        lines.extend(consumers.items().iter().map(|consumer| fields(consumer, &["name", "pending"])));
        let pending = client.ok(cmd!["XPENDING", key, name, "-", "+", 100_000]);
        lines.extend(pending.items().iter().map(|item| format!("{:?}", [&item[0], &item[1], &item[3]])));
    }
    lines.extend(client.ok(cmd!["XRANGE", key, "-", "+"]).items().iter().map(|entry| format!("{entry:?}")));
    lines
}
