//! The switch between "refuse" and "atomic", and keyway's own keys on the nodes.

use std::fs;
use std::ops::Range;
use std::time::Duration;

use serde_json::{Value, json};

use crate::fixtures::*;
use crate::support::*;

const SWITCH: &str = "/placement/cross-shard";
/// Writes beside its declared key, and returns the list's new length.
const PUSH: &str = "return redis.call('RPUSH', KEYS[1] .. ':q', ARGV[1])";

fn atomic() -> Value {
    json!({"cross_shard": "atomic"})
}

fn mode(keyway: &Keyway) -> Value {
    keyway.get("/topology")["cross_shard"].take()
}

fn stored(keyway: &Keyway) -> Value {
    serde_json::from_slice(&fs::read(keyway.dir().join("keyway.state.json")).unwrap()).unwrap()
}

/// Every key of database 0 on the masters, keyway's own included.
fn all_keys(site: &Deployment) -> Vec<String> {
    site.masters().flat_map(|node| node.call("KEYS *").texts()).collect()
}

#[test]
fn a_first_start_is_atomic_unless_several_shards_hold_keys() {
    let start = |shards, key: &str, config| {
        let shards = Shard::start_many(shards, 0, &Node::builder());
        shards[0].master.call(["SET", key, "v"]);
        Deployment::over(shards, config)
    };
    for (shards, key, config) in
        [(1, "a:3", ""), (2, "__keyway__:mark", ""), (2, "a:3", "placement.cross_shard = 'atomic'")]
    {
        let site = start(shards, key, config);
        assert_eq!((mode(&site.keyway), &stored(&site.keyway)["format"]), ("atomic".into(), &2.into()));
        assert_eq!(site.keyway.get("/topology")["format"], 2);
    }
    let site = start(2, "a:3", "");
    assert_eq!((mode(&site.keyway), &stored(&site.keyway)["format"]), ("refuse".into(), &1.into()));
    assert!(site.keyway.log().contains("keyway placement --cross-shard atomic"));
    assert!(site.keyway.cli(&["status"]).success().contains("keyway placement --cross-shard atomic"));

    let mut edited = site.keyway.get("/topology");
    assert_eq!(edited["format"], 1);
    edited["cross_shard"] = "atomic".into();
    assert!(site.keyway.put("/topology", edited).body.contains("--cross-shard atomic"));
}

#[test]
fn the_switch_brings_strays_of_every_kind_home_and_can_be_undone() {
    let site = Deployment::start(2, 1, REFUSE);
    let (keyway, mut wrong) = (&site.keyway, site.shard("a").master.client());
    let [text, large, stream] = ["text", "large", "stream"].map(|name| keyway.key_on("b", name));
    fill(&mut site.client(), 100);
    wrong.ok(cmd!["SET", text, "kept", "EX", 1000]);
    wrong.pipeline((0..4000).map(|field| cmd!["HSET", large, field, "v".repeat(100)]));
    wrong.ok("SELECT 3");
    wrong.ok(cmd!["XADD", stream, "1-1", "f", "v"]);
    wrong.ok(cmd!["XGROUP", "CREATE", stream, "group", 0]);
    wrong.ok(cmd!["XREADGROUP", "GROUP", "group", "reader", "STREAMS", stream, ">"]);

    let plan = keyway.cli(&["placement", "--cross-shard", "atomic", "--dry-run"]).success();
    assert!(plan.contains("3 keys"), "{plan}");
    assert_eq!(mode(keyway), "refuse");
    assert!(keyway.cli(&["placement", "--cross-shard", "atomic"]).success().contains("keys moved: 3"));

    let mut client = site.client();
    assert_eq!(client.pipeline([cmd!["GET", text]]), ["kept"]);
    assert!((900..=1000).contains(&client.call(cmd!["TTL", text]).int()));
    assert_eq!(client.call(cmd!["HLEN", large]), 4000);
    client.ok("SELECT 3");
    assert_eq!(client.call(cmd!["XPENDING", stream, "group"])[0], 1);
    assert_eq!(all_keys(&site).len(), 102);
    assert_nothing_misplaced(keyway);
    assert_eq!((mode(keyway), &stored(keyway)["format"]), ("atomic".into(), &2.into()));

    keyway.cli(&["placement", "--cross-shard", "refuse"]).success();
    client.fails("RENAME a:3 b:3", "CROSSSLOT");
    assert_eq!(stored(keyway)["format"], 1);
}

#[test]
fn scripts_that_run_throughout_the_switch_lose_nothing() {
    let site = Deployment::start(3, 0, REFUSE);
    let (mut client, mut lengths) = (site.client(), [0; 40]);
    let mut push = || {
        let replies = client.pipeline((0..40).map(|job| cmd!["EVAL", PUSH, 1, format!("job{job}"), "m"]));
        for (length, reply) in lengths.iter_mut().zip(replies) {
            *length += 1;
            assert_eq!(reply, *length);
        }
    };
    push();
    let slowly = with(atomic(), "max_keys_per_second", 100);
    while_repeating(&mut push, || drop(site.keyway.operate(SWITCH, slowly)));
    push();
    assert_eq!(site.client().pipeline((0..40).map(|job| cmd!["LLEN", format!("job{job}:q")])), lengths);
    assert_nothing_misplaced(&site.keyway);
}

#[test]
fn a_script_in_keyway_outlasts_the_switch_to_refuse_and_later_ones_follow_each_switch() {
    const SLOW: &str = "redis.call('incr', 'a:3') while not redis.call('get', 'c:3') do end return redis.call('incr', 'b:3')";
    let site = Deployment::start(3, 0, "scripts.time_limit = '1m'");
    let (keyway, mut client) = (&site.keyway, site.client());
    let runs_in_keyway = || keyway.metric("keyway_script_runs_total", &[]);
    let sha = client.call(["SCRIPT", "LOAD", PUSH]).text();
    let push = |client: &mut Client, jobs: Range<usize>| {
        client.pipeline(jobs.map(|job| cmd!["EVALSHA", sha, 1, format!("job{job}"), "m"]))
    };
    assert_eq!(push(&mut client, 0..6), [1; 6]);

    client.send(["EVAL", SLOW, "0"]);
    wait_until("it has written", || site.shard("a").master.call("GET a:3") == "1");
    let operation = keyway.post(SWITCH, json!({"cross_shard": "refuse"})).ok();
    site.shard("c").master.call("SET c:3 go");
    assert_eq!(client.reply(), 1);
    keyway.finish(&operation);
    assert_eq!(client.call("MGET a:3 b:3"), ["1", "1"]);

    // Nodes now run the same script, and leave its lists beside its declared keys.
    assert_eq!(push(&mut client, 6..12), [1; 6]);
    assert_eq!(runs_in_keyway(), 7.0);
    keyway.operate(SWITCH, atomic());
    assert_eq!(push(&mut client, 0..12), [2; 12]);
    assert_eq!(runs_in_keyway(), 19.0);
    assert_nothing_misplaced(keyway);
}

#[test]
fn a_shard_that_leaves_waits_for_a_long_script_unless_it_is_down() {
    let site = Deployment::start(
        3,
        0,
        "scripts.time_limit = '5m'\nfailover = { down_after = '500ms', hold = '1s' }",
    );
    let (keyway, mut client) = (&site.keyway, site.client());
    keyway.operate("/moves", everything_to("c"));
    client.send(["EVAL", "while not redis.call('get', 'go') do end return 1", "0"]);
    wait_until("the script spins", || site.shard("c").master.calls_of("get") > 0);
    let removal = keyway.delete("/shards/a").ok();
    let is_waiting = || keyway.get(&path_of(&removal))["phase"] == "waiting for locks";
    wait_until("the removal waits", is_waiting);
    holds_for(Duration::from_secs(5), "the shard stays", is_waiting);

    site.shard("a").master.kill();
    keyway.finish(&removal);
    assert_eq!(shard_names(keyway), ["b", "c"]);
    site.shard("c").master.call("SET go 1");
    assert_eq!(client.reply(), 1);
}

#[test]
fn a_shard_that_leaves_is_not_waited_for_while_it_lacks_the_replica_for_its_writes() {
    let config = "scripts.time_limit = '5m'\nfailover = { min_replicas = 1, hold = '1s' }";
    let site = Deployment::start(2, 1, config);
    site.keyway.operate("/moves", everything_to("b"));
    let mut client = site.client();
    client.send(["EVAL", "while not redis.call('get', 'go') do end", "0"]);
    wait_until("the script spins", || site.shard("b").master.calls_of("get") > 0);
    site.shard("a").replicas[0].kill();
    site.keyway.finish(&site.keyway.delete("/shards/a").ok());
    assert_eq!(shard_names(&site.keyway), ["b"]);
}

#[test]
fn old_copies_on_a_shard_that_owns_nothing_stop_the_switch() {
    let site = all_on_a(&Node::builder(), &Node::builder(), REFUSE);
    site.shard("b").master.call("SET deleted old");
    let error = failure(&site.keyway, &site.keyway.post(SWITCH, atomic()).ok());
    assert!(error.contains(r#"shard "b" owns nothing"#), "{error}");
    assert!(site.client().call("GET deleted").is_nil());
}

#[test]
fn a_key_that_two_shards_have_stops_the_switch_with_its_name() {
    let site = Deployment::start(3, 0, REFUSE);
    let [a, b, c] = ["a", "b", "c"].map(|name| &site.shard(name).master);
    let [twice, late] = ["twice", "late"].map(|name| site.keyway.key_on("c", name));
    [a, b].iter().for_each(|node| drop(node.call(cmd!["SET", twice, node.address()])));
    assert!(site.keyway.post(SWITCH, with(atomic(), "dry_run", true)).body.contains(&twice));
    let error = failure(&site.keyway, &site.keyway.post(SWITCH, atomic()).ok());
    assert!(error.contains(&twice) && error.contains(r#""a" and "b""#), "{error}");

    // A client takes a stray's name while that is being copied.
    b.call(cmd!["DEL", twice]);
    a.call(cmd!["SET", late, "the script's"]);
    a.client().pipeline((0..20).map(|number| cmd!["SET", format!("{{{twice}}}{number}"), number]));
    let operation = start_slowly(&site.keyway, SWITCH, atomic(), 20);
    wait_for_keys(&site.keyway, &operation, 1);
    site.client().ok(cmd!["SET", late, "the client's"]);
    assert!(failure(&site.keyway, &operation).contains(&late));
    assert_eq!([a, c].map(|node| node.call(cmd!["GET", late])), ["the script's", "the client's"]);
    assert_eq!((mode(&site.keyway), all_keys(&site).len()), ("refuse".into(), 23));
}

#[test]
fn a_switch_goes_on_after_a_crash_before_or_after_its_commit() {
    let site = Deployment::start(2, 0, REFUSE);
    let (keyway, a, b) = (&site.keyway, &site.shard("a").master, &site.shard("b").master);
    let keys: Vec<_> = (0..20).map(|number| keyway.key_on("b", &format!("k{number}-"))).collect();
    a.client().pipeline(keys.iter().map(|key| cmd!["SET", key, key]));
    // Without RENAMENX the switch gets no further than its commit.
    b.call("ACL SETUSER default -renamenx");
    let operation = start_slowly(keyway, SWITCH, atomic(), 40);
    wait_for_keys(keyway, &operation, 1);
    assert_eq!(keyway.post("/moves", everything_to("b")).status, 409);
    keyway.kill();
    let copied = b.call("KEYS *").texts();
    let deleted = keys.iter().find(|key| copied[0].ends_with(*key)).unwrap();
    a.call(cmd!["DEL", deleted]);
    keyway.restart();

    wait_until("the mode is stored", || mode(keyway) == "atomic");
    keyway.kill();
    b.call("ACL SETUSER default +renamenx");
    keyway.restart();
    assert_eq!(keyway.finish(&operation)["result"]["keys_moved"], 19);
    for (key, value) in keys.iter().zip(site.client().pipeline(keys.iter().map(|key| cmd!["GET", key]))) {
        assert!(if key == deleted { value.is_nil() } else { value == key.as_str() }, "{key}: {value:?}");
    }
    assert_eq!(size(b), 19);
}

#[test]
fn a_proxy_of_the_first_release_stands_against_the_switch() {
    let etcd = Etcd::start();
    let site = Deployment::start(2, 0, &format!("{REFUSE}\nstate.etcd = [{:?}]", etcd.url()));
    let member: Value = serde_json::from_str(include_str!("../fixtures/member-1.json")).unwrap();
    let id = member["id"].as_str().unwrap();
    let key = format!("/keyway/state/members/{id}");
    etcd.ctl(&["put", &key, &member.to_string()]);
    let refused = site.keyway.post(SWITCH, atomic());
    assert!(refused.status == 409 && refused.body.contains(id), "{refused:?}");

    etcd.ctl(&["del", &key]);
    site.keyway.operate(SWITCH, atomic());
    assert!(etcd.ctl(&["get", "/keyway/state/record"]).contains(r#""format":2"#));
}

#[test]
fn keyways_own_keys_are_not_moved_audited_heard_or_held_against_a_node() {
    let node = Node::builder().config("notify-keyspace-events KEA\nmaxmemory-policy allkeys-lru");
    let (site, b) = (Deployment::over(Shard::start_many(1, 0, &node), ""), spare("b"));
    let (a, mut listener) = (&site.shard("a").master, site.client());
    listener.ok("SUBSCRIBE __keyevent@0__:set");
    a.client().pipeline((0..20).map(|number| cmd!["SET", format!("__keyway__:{number}"), 1]));
    b.master.call("SET __keyway__:left 1");
    site.client().ok("SET heard 1");
    assert_eq!(listener.reply()[2], "heard");

    site.client().ok("SUNIONSTORE here there");
    let plan = site.keyway.post("/shards", with(joining(&b), "dry_run", true)).ok();
    assert!(plan.to_string().contains("SUNIONSTORE"), "{plan:#}");
    site.keyway.operate("/shards", joining(&b));
    assert_nothing_misplaced(&site.keyway);
    site.keyway.finish(&site.keyway.delete("/shards/a").ok());
    assert_eq!(size(a), 0);
    assert_eq!(b.master.call("KEYS *"), ["heard"]);

    let check = run(keyway_command().args(["check", "--nodes", "-c"]).arg(site.keyway.config_path()));
    assert!((check.stdout + &check.stderr).contains("may evict keyway's journal"));
}
