//! Which shard gets a request, and which requests no single shard can serve.

use std::process::Command;

use crate::like_redis::assert_like_redis;
use crate::support::*;
use crate::{sizes, three_shards};

/// Each names two slots. Those of `a:3` and `a:7` share a shard, for now.
const CROSSING: [&str; 28] = [
    "RENAME a:3 b:3",
    "RENAME a:3 a:7",
    "RENAMENX a:3 b:3",
    "COPY a:3 b:3",
    "MSETNX a:7 1 b:7 2",
    "LCS a:7 b:7",
    "BITOP AND a:7 {a:7}x b:7",
    "PFCOUNT a:7 b:7",
    "PFMERGE a:7 b:7",
    "LMOVE a:3 b:3 LEFT LEFT",
    "RPOPLPUSH a:3 b:3",
    "BLMOVE a:3 b:3 LEFT LEFT 0",
    "BLPOP a:3 b:3 0",
    "LMPOP 2 a:3 b:3 LEFT",
    "SINTER a:7 b:7",
    "SUNIONSTORE a:7 b:7",
    "SMOVE a:7 b:7 m",
    "ZUNIONSTORE a:7 1 b:7",
    "ZDIFF 2 a:7 b:7",
    "ZRANGESTORE a:7 b:7 0 -1",
    "GEORADIUS a:7 0 0 1 km STORE b:7",
    "GEOSEARCHSTORE a:7 b:7 FROMLONLAT 0 0 BYRADIUS 1 km",
    "XREAD COUNT 1 STREAMS a:7 b:7 0 0",
    "SORT a:3 STORE b:3",
    "SORT a:3 BY weight:*",
    "SORT a:3 GET {b:3}name:*",
    "SORT_RO a:3 GET # GET name:*->field",
    "EVAL \"return #KEYS\" 2 a:3 b:3",
];

#[test]
fn each_key_is_stored_on_the_shard_that_owns_its_slot() {
    let site = three_shards("");
    let tagged = ["{a:3}x", "x{b:3}", "{c:3}{a:3}", "{}{a:3}", "{a:3", "a}{b:3}", "{{a:3}}", "", "\r\n"];
    let plain = (0..300).map(|n| format!("key:{n}").into_bytes());
    let keys: Vec<_> = plain.chain(tagged.map(Vec::from)).chain([b"\xff\x00{\x80}".to_vec()]).collect();
    site.client().pipeline(keys.iter().map(|key| cmd!["SET", key, 1]));

    let mut masters: Vec<_> = site.masters().map(Node::client).collect();
    for key in &keys {
        let owner = usize::from(slot_of(key)) * 3 / 16_384;
        assert_eq!(masters[owner].call(cmd!["EXISTS", key]), 1, "{}", key.escape_ascii());
    }
    assert_eq!(sizes(&site).iter().sum::<i64>(), keys.len() as i64);
}

#[test]
fn slots_are_dealt_by_weight_in_file_order() {
    let (light, heavy) = (Node::start(), Node::start());
    let keyway = Keyway::builder()
        .config(format!("[[shard]]\nname = 'z'\nmaster = '{}'\nweight = 3", heavy.address()))
        .shard("a", &light, &[])
        .start();
    assert_eq!(keyway.shard("z")["slots"], serde_json::json!([[0, 12_287]]));
    assert_eq!(keyway.shard("a")["slots"], serde_json::json!([[12_288, 16_383]]));
    let keys: Vec<_> = (0..400).map(|n| format!("key:{n}")).collect();
    keyway.client().pipeline(keys.iter().map(|key| ["SET", key, "v"]));
    assert_eq!(light.call("DBSIZE"), keys.iter().filter(|key| slot_of(key) >= 12_288).count() as i64);
}

#[test]
fn the_six_split_commands_answer_as_one_server_would() {
    assert_like_redis(
        &three_shards(""),
        &[
            "MSET c:3 1 a:3 2 b:3 3 a:7 4 | MGET a:7 missing b:3 c:3 a:3 c:7 a:7",
            "MSET a:3 first b:3 x a:3 last | GET a:3",
            "MSET a:3 1 b:3 2 | LPUSH c:3 x | MGET a:3 c:3 b:3",
            "MSET a:3 1 b:3 2 c:3 3 | EXISTS a:3 b:3 a:3 missing c:3 | TOUCH a:3 c:3 missing",
            "MSET a:3 1 b:3 2 c:3 3 | DEL a:3 b:3 a:3 missing | UNLINK c:3 a:3 c:3 | DBSIZE",
            "MSET a:3 1 a:7 2 | MGET a:7 a:3 | DEL a:3 a:7",
            "SELECT 5 | MSET a:3 1 b:3 2 | SELECT 0 | MGET a:3 b:3 | SELECT 5 | MGET a:3 b:3",
        ],
    );
}

#[test]
fn a_split_command_with_many_keys_keeps_their_order() {
    let site = three_shards("");
    let mut client = site.client();
    let keys: Vec<_> = (0..20_000).map(|n| format!("key:{n}")).collect();
    let pairs = keys.iter().flat_map(|key| [key.as_str(); 2]);
    client.ok(["MSET"].into_iter().chain(pairs).collect::<Vec<_>>());
    assert_eq!(client.ok([vec!["MGET".to_owned()], keys.clone()].concat()).texts(), keys);
    assert_eq!(client.ok([vec!["DEL".to_owned()], keys].concat()), 20_000);
}

#[test]
fn a_split_write_that_one_shard_rejects_gets_that_error() {
    let site = three_shards("");
    site.shard("b").master.call("CONFIG SET maxmemory 1");
    site.client().fails("MSET a:3 1 b:3 2 c:3 3", "OOM");
}

#[test]
fn keys_in_several_slots_are_refused_with_the_remedies_and_counted() {
    let site = three_shards(REFUSE);
    let mut client = site.client();
    client.ok("RPUSH a:3 2 1");
    for request in CROSSING {
        let error = client.fails(request, "CROSSSLOT ");
        assert!(error.starts_with("CROSSSLOT ") && error.contains("tag") && error.contains("pin"), "{error}");
    }
    assert_eq!(client.call("LRANGE a:3 0 -1"), ["2", "1"]);
    assert_eq!(sizes(&site), [1, 0, 0]);

    client.pipeline(["RENAME a:3 b:3"; 2000]);
    assert!(site.keyway.metric("keyway_errors_total", &[]) >= 2000.0);
    let logged = || site.keyway.log().lines().filter(|line| line.contains("a:3")).count();
    wait_until("the refusal is logged", || logged() > 0);
    assert!(logged() < 100, "the log is not rate-limited");
}

#[test]
fn with_one_shard_nothing_crosses_slots() {
    let conversations = CROSSING.map(|request| format!("RPUSH a:3 2 1 | {request} | DBSIZE"));
    let mut conversations = conversations.each_ref().map(String::as_str).to_vec();
    conversations.extend([
        "MULTI | SET a:3 1 | INCR b:3 | MGET a:3 b:3 c:3 | EXEC",
        "WATCH a:3 b:3 | WATCH c:3 | MULTI | SET c:7 1 | EXEC",
        "MULTI | SET a:3 1 | SELECT 2 | SET b:3 2 | DBSIZE | KEYS * | EXEC | GET b:3",
        "MULTI | SET a:3 1 | FLUSHDB | SCAN 0 | RANDOMKEY | EXEC",
        "SET a:3 1 | EVAL \"return redis.call('GET', 'a:3')\" 0",
    ]);
    assert_like_redis(&Deployment::start(1, 0, ""), &conversations);
}

#[test]
fn a_hash_tag_lets_keys_be_used_together() {
    assert_like_redis(
        &three_shards(""),
        &[
            "SET b:3 v | RENAME b:3 {b:3}new | COPY {b:3}new x{b:3} | MSETNX {b:3}1 1 {b:3}2 2 | DBSIZE",
            "SADD {u}a 1 2 | SADD {u}b 2 3 | SINTERSTORE {u}c {u}a {u}b | ZUNION 2 {u}a {u}c WITHSCORES",
            "RPUSH {u}l 1 2 | MSET {u}w1 9 {u}w2 3 | SORT {u}l BY {u}w* GET # GET {u}w* STORE {u}o | LRANGE {u}o 0 -1",
            "RPUSH c:3 2 1 | SORT c:3 BY nosort | SORT c:3 GET # | SORT c:3 LIMIT 0 1 DESC ALPHA",
            "SET c:3 v | MOVE c:3 4 | SELECT 4 | COPY c:3 c:3 DB 6 | SELECT 6 | GET c:3",
            "SET b:3 7 | OBJECT ENCODING b:3 | XGROUP CREATE c:3 g $ MKSTREAM | XINFO CONSUMERS c:3 g",
        ],
    );
}

#[test]
fn a_pin_acts_as_a_hash_tag_and_the_first_that_matches_wins() {
    let site = three_shards(
        r#"
        placement.cross_shard = "refuse"
        pin = [
            { name = "queues", keys = ["bull:*", "r[qx]:?"], except = ["bull:cache:*"] },
            { name = "jobs", keys = ["bull:*"] },
            { name = "rest", db = 1, except = ["b:*"] },
        ]"#,
    );
    let mut client = site.client();
    let mut assert_placed = |db: u32, key: &str, shard: &str| {
        client.pipeline([cmd!["SELECT", db], cmd!["SET", key, "v"]]);
        let found = site.shard(shard).master.client().pipeline([cmd!["SELECT", db], cmd!["GET", key]]);
        assert_eq!(found, ["OK", "v"], "{key} of database {db} is not on {shard}");
    };
    assert_placed(0, "bull:1", "a");
    assert_placed(0, "rq:1", "a");
    assert_placed(0, "bull:{c:3}", "a");
    assert_placed(0, "bull:cache:1", "b");
    assert_placed(1, "bull:1", "a");
    assert_placed(1, "a:3", "c");
    assert_placed(1, "b:3", "b");
    assert_placed(2, "a:3", "a");

    client.ok("SELECT 0");
    client.ok("RENAME bull:1 rx:2");
    client.ok("RENAME rx:2 {queues}tagged");
    client.ok("SORT bull:list BY bull:weight:* GET bull:name:*");
    client.fails("RENAME rq:1 bull:cache:1", "CROSSSLOT");
    // The key that this pattern names may fall under `except`.
    client.fails("SORT bull:list BY bull:*", "CROSSSLOT");
    client.fails("SORT {jobs}list BY bull:{jobs}*", "CROSSSLOT");
}

#[test]
fn a_key_cannot_move_to_a_database_that_would_place_it_elsewhere() {
    let site = three_shards(&format!("{REFUSE}\npin = [{{ name = 'rest', db = 1 }}]"));
    let mut client = site.client();
    client.ok("SET a:3 v");
    client.fails("MOVE a:3 1", "CROSSSLOT");
    client.fails("COPY a:3 a:3 DB 1", "CROSSSLOT");
    client.fails("COPY a:3 a:3 REPLACE db 1", "CROSSSLOT");
    assert_eq!(client.call("COPY a:3 a:3 DB 2"), 1);
    client.ok("SET {rest}k v");
    assert_eq!(client.call("MOVE {rest}k 1"), 1);
    assert_eq!(client.pipeline(["SELECT 1", "RENAME {rest}k b:3", "GET b:3"]), ["OK", "OK", "v"]);
}

/// `PROBE.INCR label key [key…]` increments its first key; `PROBE.KEYLESS` has none.
const MODULE: &str = r#"
static int (*create)(void *, const char *, void *, const char *, int, int, int);
static void (*describe)(void *, const char *, int, int);
static void *(*call)(void *, const char *, const char *, ...);
static int (*reply)(void *, void *);

static int incr(void *context, void **args) { return reply(context, call(context, "INCR", "s", args[2])); }
static int keyless(void *context) { return reply(context, call(context, "PING", "")); }

int RedisModule_OnLoad(void *context) {
    int (*find)(const char *, void *) = *(void **)context;
    find("RedisModule_CreateCommand", &create);
    find("RedisModule_SetModuleAttribs", &describe);
    find("RedisModule_Call", &call);
    find("RedisModule_ReplyWithCallReply", &reply);
    describe(context, "probe", 1, 1);
    return create(context, "probe.incr", incr, "write", 2, -1, 1)
        || create(context, "probe.keyless", keyless, "", 0, 0, 0);
}
"#;

#[test]
fn a_command_that_only_the_nodes_know_is_routed_by_their_key_positions() {
    let dir = scratch_dir();
    std::fs::write(dir.path().join("probe.c"), MODULE).unwrap();
    run(Command::new("cc").args(["-shared", "-fPIC", "-o", "probe.so", "probe.c"]).current_dir(&dir))
        .success();
    let node = Node::builder().config(format!("loadmodule {:?}", dir.path().join("probe.so")));
    let site = Deployment::over(Shard::start_many(3, 0, &node), REFUSE);

    let mut client = site.client();
    assert_eq!(client.pipeline(["PROBE.INCR a:3 b:3", "probe.incr a:3 c:3 {c:3}x", "INCR b:3"]), [1, 1, 2]);
    assert_eq!(sizes(&site), [0, 1, 1]);
    client.fails("PROBE.INCR label a:3 b:3", "CROSSSLOT");
    client.fails("PROBE.KEYLESS", "ERR");
    assert_eq!(client.pipeline(["MULTI", "PROBE.INCR label c:3", "EXEC"])[2], [2]);
    assert_eq!(client.call("COMMAND INFO probe.incr")[0][0], "probe.incr");
}

#[test]
fn mixed_servers_serve_their_newer_commands() {
    for server in [Server::Redis8, Server::Valkey] {
        let site = Deployment::over(Shard::start_many(3, 0, &Node::builder().server(server)), REFUSE);
        let mut client = site.client();
        for key in crate::SPREAD {
            client.ok(["HSET", key, "f", "v"]);
            assert_eq!(client.call(["HEXPIRE", key, "100", "FIELDS", "1", "f"]), [1], "{server:?}");
        }
        // Its keys follow a count, which only the key specifications of `COMMAND` describe.
        client.ok("MSETEX 2 {b:7}x 1 {b:7}y 2 EX 100");
        assert_eq!(sizes(&site), [1, 3, 1]);
        client.fails("MSETEX 2 a:7 1 b:7 2", "CROSSSLOT");
    }
}
