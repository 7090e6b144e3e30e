//! Client-side caching. A tracking client's `PING` is answered behind the invalidations for all earlier
//! writes, which lets these tests show that one has not come.

use serde_json::json;

use crate::like_redis::assert_like_redis;
use crate::*;

/// Stands for the null invalidation.
const ALL: &str = "(all)";
const NOTHING: [&str; 0] = [];

fn tracking(site: &Keyway, options: &str) -> Client {
    let mut client = site.client().resp3();
    client.ok(format!("CLIENT TRACKING ON {options}"));
    client
}

#[track_caller]
fn names(push: &Reply) -> Vec<String> {
    assert!(matches!(push, Reply::Push(parts) if parts[0] == "invalidate"), "{push:?}");
    if push[1].is_nil() { vec![ALL.to_owned()] } else { push[1].texts() }
}

/// The reply, and the invalidations that came ahead of it.
#[track_caller]
fn call(client: &mut Client, request: &str) -> (Reply, Vec<String>) {
    let (mut reply, mut heard) = (client.call(request), Vec::new());
    while let Reply::Push(_) = reply {
        heard.extend(names(&reply));
        reply = client.reply();
    }
    (reply, sorted(heard))
}

#[track_caller]
fn heard(client: &mut Client) -> Vec<String> {
    call(client, "PING").1
}

fn feeds(node: &Node) -> usize {
    node.call("CLIENT LIST").text().matches(":tracking-").count()
}

fn behind_relay(node: &Node, config: &str) -> (Relay, Keyway) {
    let relay = Relay::to(&node.address());
    let keyway = Keyway::builder().shard_at("a", &relay.address(), &[]).config(config).start();
    (relay, keyway)
}

#[test]
fn the_commands_answer_as_redis_does() {
    let info = "CLIENT TRACKINGINFO | CLIENT GETREDIR";
    let conversations = [
        &format!(
            "{info} | CLIENT CACHING YES | CLIENT TRACKING ON NOLOOP | {info} | CLIENT TRACKING OFF | {info}"
        ),
        &format!(
            "CLIENT TRACKING ON OPTIN | CLIENT CACHING NO | CLIENT CACHING YES | {info} | PING | {info}"
        ),
        &format!(
            "CLIENT TRACKING ON OPTOUT | CLIENT CACHING YES | CLIENT CACHING no | {info} | NOPE | {info}"
        ),
        "CLIENT TRACKING ON OPTIN | CLIENT CACHING maybe | CLIENT TRACKING ON OPTOUT | CLIENT TRACKING ON BCAST",
        &format!("CLIENT TRACKING ON BCAST PREFIX b PREFIX a | CLIENT TRACKING ON BCAST PREFIX c | {info}"),
        "CLIENT TRACKING ON BCAST PREFIX foo | CLIENT TRACKING ON BCAST PREFIX fo | CLIENT TRACKING ON",
        "CLIENT TRACKING ON PREFIX a | CLIENT TRACKING ON BCAST OPTIN | CLIENT TRACKING ON OPTIN OPTOUT",
        "CLIENT TRACKING | CLIENT TRACKING maybe | CLIENT TRACKING ON PREFIX | CLIENT TRACKING ON other",
        "CLIENT TRACKING ON REDIRECT x | CLIENT TRACKING ON REDIRECT 999999 | CLIENT TRACKING ON REDIRECT -1",
        &format!("CLIENT TRACKING ON BCAST | {info} | RESET | {info}"),
        &format!("MULTI | CLIENT TRACKING ON OPTIN | CLIENT CACHING NO | {info} | EXEC | {info}"),
        &format!("MULTI | CLIENT TRACKING ON | DISCARD | {info}"),
    ];
    assert_like_redis(&three_shards(""), &conversations);
}

#[test]
fn a_client_hears_once_of_each_key_that_it_has_read_whoever_changes_it() {
    let site = three_shards("");
    let (mut cache, mut writer) = (tracking(&site.keyway, ""), site.client());
    cache.pipeline(["MGET a:3 b:3 c:3", "HGETALL a:7", "WATCH b:7", "UNWATCH"]);
    writer.ok("MSET a:3 1 b:3 1 b:7 1 c:7 1");
    site.shard("c").master.call("SET c:3 direct");
    assert_eq!(heard(&mut cache), SPREAD);
    writer.ok("MSET a:3 2 b:3 2");
    writer.pipeline(["SELECT 5", "HSET a:7 field 1"]);
    assert_eq!(heard(&mut cache), ["a:7"]);

    // Its own write is announced behind the reply.
    cache.ok("GET a:3");
    assert_eq!(cache.call("INCR a:3"), 3);
    assert_eq!(names(&cache.reply()), ["a:3"]);

    cache.ok("EVAL \"return redis.call('GET', KEYS[1])\" 1 a:3");
    cache.ok("EVAL \"return redis.call('INCR', KEYS[1])\" 1 b:3");
    site.client().ok("MSET a:3 0 b:3 0");
    assert_eq!(heard(&mut cache), ["a:3"]);

    site.client().ok("SET b:3 brief PX 200");
    heard(&mut cache);
    if !cache.call("GET b:3").is_nil() {
        assert_eq!(names(&cache.reply()), ["b:3"]);
    }
    heard(&mut cache);

    cache.ok("GET c:3");
    writer.ok("FLUSHALL");
    assert_eq!(heard(&mut cache), [ALL]);

    // One that is blocked hears at once.
    cache.ok("GET c:3");
    cache.send("BLPOP a:7 0");
    wait_for_blocked(&site.shard("a").master, 1);
    writer.ok("SET c:3 1");
    assert_eq!(names(&cache.reply()), ["c:3"]);
}

#[test]
fn optin_optout_and_bcast_choose_the_keys_in_transactions_too() {
    let site = three_shards("");
    let mut writer = site.client();
    let mut heard_after = |options: &str, requests: &str| {
        let mut cache = site.client().resp3();
        cache.ok(format!("CLIENT TRACKING {options}"));
        assert!(!cache.pipeline(requests.split(" | ")).iter().any(Reply::is_error));
        writer.ok("MSET a:3 1 b:3 1 c:3 1 c:7 1");
        heard(&mut cache)
    };
    assert_eq!(heard_after("ON OPTIN", "GET a:3 | CLIENT CACHING YES | GET b:3 | GET c:3"), ["b:3"]);
    assert_eq!(heard_after("ON OPTOUT", "GET a:3 | CLIENT CACHING NO | GET b:3 | GET c:3"), ["a:3", "c:3"]);
    assert_eq!(
        heard_after("ON OPTIN", "CLIENT CACHING YES | MULTI | PTTL a:3 | GET a:3 | EXEC | GET b:3"),
        ["a:3"]
    );
    assert_eq!(heard_after("ON OPTIN", "MULTI | CLIENT CACHING YES | GET a:3 | EXEC | GET b:3"), ["a:3"]);
    assert_eq!(heard_after("OFF", "MULTI | CLIENT TRACKING ON | GET a:3 | EXEC | GET b:3"), ["a:3", "b:3"]);
    assert_eq!(heard_after("ON", "GET a:3 | CLIENT TRACKING OFF"), NOTHING);
    assert_eq!(heard_after("ON BCAST PREFIX a: PREFIX c:", "PING"), ["a:3", "c:3", "c:7"]);

    let mut listener = tracking(&site.keyway, "BCAST");
    site.shard("a").master.call("MSET __keyway__:own 1 a:3 1 b:3 of-another-shard");
    assert_eq!(heard(&mut listener), ["a:3"]);
}

#[test]
fn requests_across_shards_are_tracked_and_invalidate_only_the_keys_that_they_change() {
    let site = three_shards("");
    let (mut cache, mut writer) = (tracking(&site.keyway, "OPTIN"), site.client());
    let mut listener = tracking(&site.keyway, "BCAST");
    writer.pipeline(["SADD a:7 x", "SADD b:7 y", "SET a:3 1", "SET b:3 2 PX 4000"]);
    heard(&mut listener);

    // As rueidis asks for several keys.
    let mget = ["CLIENT CACHING YES", "MULTI", "PTTL a:3", "PTTL b:3", "MGET a:3 b:3", "EXEC"];
    assert_eq!(cache.pipeline(mget)[5][2], ["1", "2"]);
    assert_eq!(cache.pipeline(["CLIENT CACHING YES", "SUNION a:7 b:7"])[1].items().len(), 2);
    writer.ok("SUNIONSTORE c:7 a:7 b:7");
    assert_eq!(heard(&mut cache), NOTHING);
    assert_eq!(heard(&mut listener), ["c:7"]);

    writer.ok("SMOVE a:7 b:7 x");
    writer.ok("RENAME a:3 b:3");
    assert_eq!(heard(&mut cache), ["a:3", "a:7", "b:3", "b:7"]);

    // Its own transaction's reply comes first, and what that has read after writing stays tracked or is invalidated.
    let own = ["CLIENT CACHING YES", "MULTI", "INCR a:3", "INCR c:3", "MGET a:3 c:3", "EXEC"];
    assert_eq!(cache.pipeline(own)[5][2], ["1", "1"]);
    writer.ok("MSET a:3 5 c:3 5");
    assert_eq!(heard(&mut cache), ["a:3", "c:3"]);
}

#[test]
fn noloop_spares_a_client_its_own_writes_and_no_others() {
    let site = three_shards("");
    let mut writer = site.client();
    for options in ["NOLOOP", "BCAST NOLOOP"] {
        let mut cache = tracking(&site.keyway, options);
        for write in ["SET a:3 1", "INCR a:3", "MSET a:3 5 b:3 5", "DEL a:3 b:3"] {
            cache.ok("MGET a:3 b:3");
            cache.ok(write);
            assert_eq!(heard(&mut cache), NOTHING, "{options}: {write}");
        }
        cache.pipeline(["GET a:3", "MULTI", "SET a:3 1", "EXEC"]);
        assert_eq!(heard(&mut cache), NOTHING, "{options}");
        assert_eq!(cache.pipeline(["GET a:3", "SETNX a:3 2"])[1], 0);
        writer.ok("SET a:3 3");
        assert_eq!(heard(&mut cache), ["a:3"], "{options}");
    }
}

#[test]
fn noloop_tells_of_another_write_that_is_reported_together_with_the_clients_own() {
    let node = Node::start();
    let (relay, keyway) = behind_relay(&node, "");
    for (options, write) in [("BCAST NOLOOP", "SET key mine"), ("NOLOOP", "SETNX key mine")] {
        node.call("SET key old");
        let mut cache = tracking(&keyway, options);
        cache.ok("GET key");
        // The client's write has run, and keyway has yet to see its reply.
        let calls = || node.calls_of("set") + node.calls_of("setnx");
        let before = calls();
        relay.stall_only(":shared-");
        node.call("SET key theirs");
        cache.send(write);
        relay.stall_only(":tracking-");
        wait_until("the write has run", || calls() == before + 2);
        node.call("SET key theirs");
        relay.heal();
        let replies = cache.replies(2);
        let push = replies.iter().find(|reply| matches!(reply, Reply::Push(_)));
        assert_eq!(names(push.unwrap()), ["key"], "{options}");
    }
}

#[test]
fn an_invalidation_never_overtakes_the_reply_that_it_outdates() {
    let (a, b) = (Node::start(), Node::start());
    let relay = Relay::to(&a.address());
    let keyway = Keyway::builder().shard_at("a", &relay.address(), &[]).shard("b", &b, &[]).start();
    let [slow, key, other] =
        [("a", "slow"), ("b", "key"), ("b", "other")].map(|(shard, name)| keyway.key_on(shard, name));
    b.call(cmd!["SET", key, "old"]);
    let mut cache = tracking(&keyway, "");
    cache.ok(cmd!["MGET", slow, other]);

    // The reply from b waits in keyway for the one from a.
    relay.stall_only(":shared-");
    cache.send_all([cmd!["GET", slow], cmd!["GET", key]]);
    wait_until("the key has been read", || b.calls_of("get") == 1);
    b.call(cmd!["SET", key, "new"]);
    b.call(cmd!["SET", other, "new"]);
    assert_eq!(names(&cache.reply()), [other], "one that outdates no reply does not wait");
    relay.heal();
    assert_eq!(cache.replies(2)[1], "old");
    assert_eq!(names(&cache.reply()), [key]);
}

#[test]
fn redirect_reaches_a_client_of_any_worker_in_either_protocol() {
    let site = three_shards("");
    let (mut writer, mut listener) = (site.client(), site.client());
    let id = listener.call("CLIENT ID").int();
    listener.ok("SUBSCRIBE __redis__:invalidate");
    // Two workers take turns, so one of these shares the listener's.
    let mut readers = [site.client(), site.client().resp3()];
    for (reader, key) in readers.iter_mut().zip(SPREAD) {
        reader.ok(cmd!["CLIENT", "TRACKING", "ON", "REDIRECT", id]);
        assert_eq!(reader.call("CLIENT GETREDIR"), id);
        assert!(reader.call("CLIENT INFO").text().contains(&format!(" redir={id} ")));
        reader.ok(cmd!["GET", key]);
        writer.ok(cmd!["SET", key, 1]);
        let message = listener.reply();
        assert!(
            message[0] == "message" && message[1] == "__redis__:invalidate" && message[2] == [key],
            "{message:?}"
        );
    }
    writer.ok("FLUSHALL");
    assert!(listener.replies(2).iter().all(|message| message[2] == Reply::Nil));

    let [_, mut reader] = readers;
    listener.send("QUIT");
    listener.replies_until_closed();
    reader.ok("GET a:3");
    writer.ok("SET a:3 2");
    assert_eq!(
        reader.reply(),
        Reply::Push(vec![Reply::Bulk("tracking-redir-broken".into()), Reply::Int(id)])
    );
    assert_eq!(reader.call("CLIENT TRACKINGINFO").field("flags").texts(), ["on", "broken_redirect"]);
    assert!(reader.call("CLIENT INFO").text().contains(" flags=tR "));
}

#[test]
fn nodes_have_one_link_a_worker_for_all_who_track_and_none_once_nobody_does() {
    let site = three_shards("");
    site.client().ok("MGET a:3 b:3 c:3");
    assert!(site.masters().all(|node| feeds(node) == 0));
    let mut clients: Vec<_> = (0..20).map(|_| tracking(&site.keyway, "")).collect();
    clients.iter_mut().for_each(|client| drop(client.ok("MGET a:3 b:3 c:3")));
    assert!(site.masters().all(|node| feeds(node) == 2));
    assert_eq!(site.keyway.metric("keyway_tracking_clients", &[]), 20.0);
    assert_eq!(site.client().info("tracking_total_items").unwrap(), "60");

    clients.truncate(2);
    clients[0].ok("CLIENT TRACKING OFF");
    clients[1].ok("RESET");
    wait_until("the nodes track nothing", || site.masters().all(|node| node.info("tracking_clients") == "0"));
    wait_until("the table is empty", || site.keyway.metric("keyway_tracked_keys", &[]) == 0.0);
}

#[test]
fn keys_beyond_the_limit_of_the_table_are_invalidated() {
    let site = three_shards("clients = { max_tracked_keys = 100, allow_config_set = true }");
    let mut cache = tracking(&site.keyway, "");
    let keys: Vec<_> = (0..250).map(|number| format!("a-key-with-a-rather-long-name:{number}")).collect();
    assert_eq!(cache.call(format!("MGET {}", keys.join(" "))).items().len(), 250);
    let mut evicted = heard(&mut cache);
    assert_eq!(evicted.len(), 150);
    site.client().ok("CONFIG SET tracking-table-max-keys 40");
    evicted.extend(cache.replies(60).iter().flat_map(names));
    site.client().ok(format!("MSET {} 1", keys.join(" 1 ")));
    evicted.extend(heard(&mut cache));
    assert_eq!(sorted(evicted), sorted(keys));
}

#[test]
fn a_cache_is_emptied_when_the_link_that_reports_changes_breaks_or_goes_silent() {
    let node = Node::start();
    let (relay, keyway) = behind_relay(&node, "");
    let mut cache = tracking(&keyway, "");
    cache.ok("GET key");
    relay.cut();
    assert_eq!(names(&cache.reply()), [ALL]);
    wait_until("it is tracked again", || {
        call(&mut cache, "GET key");
        node.call("INCR key");
        heard(&mut cache) == ["key"]
    });

    // Reads still work, and each is followed by another null invalidation.
    relay.stall_only(":tracking-");
    for _ in 0..2 {
        call(&mut cache, "GET key");
        node.call("INCR key");
        assert_eq!(names(&cache.reply()), [ALL]);
    }
}

#[test]
fn a_cache_follows_failovers_and_moves_and_is_filled_from_masters() {
    let site = Deployment::start(1, 1, "backend.read_from = 'replica'\nfailover.down_after = '500ms'");
    let Shard { master, replicas, .. } = site.shard("a");
    let mut plain = site.client();
    wait_until("the replica serves reads", || {
        plain.ok("GET key").is_nil() && replicas[0].calls_of("get") > 0
    });
    let (mut cache, served) = (tracking(&site.keyway, ""), replicas[0].calls_of("get"));
    assert!(cache.pipeline(["GET key"; 5]).iter().all(Reply::is_nil));
    assert_eq!(replicas[0].calls_of("get"), served);

    let mut is_emptied_and_goes_on = |key: &str| {
        assert_eq!(names(&cache.reply()), [ALL]);
        wait_until("the key is tracked again", || {
            call(&mut cache, &format!("GET {key}"));
            plain.call(cmd!["INCR", key]);
            heard(&mut cache) == [key]
        });
        cache.ok(cmd!["GET", key]);
    };
    master.kill();
    is_emptied_and_goes_on("key");
    let spare = Node::start();
    site.keyway.operate("/shards", json!({"name": "b", "master": spare.address()}));
    is_emptied_and_goes_on(&site.keyway.key_on("b", "moved"));
}

#[test]
fn tracking_is_refused_where_a_master_forbids_it() {
    let site = three_shards("");
    site.shard("b").master.call("ACL SETUSER default -client +client|setname +client|id");
    let mut client = site.client().resp3();
    assert!(client.fails("CLIENT TRACKING ON", "shard \"b\"").contains("NOPERM"));
    assert_eq!(client.call("CLIENT GETREDIR"), -1);
}

#[test]
fn rueidis_is_told_that_there_is_no_cluster_and_other_clients_that_there_is() {
    let site = three_shards("");
    let mut client = site.client();
    let handshake = [
        "HELLO 3",
        "CLIENT TRACKING ON OPTIN",
        "CLIENT SETINFO LIB-NAME rueidis",
        "CLIENT SETINFO LIB-VER 1.0.70",
    ];
    assert!(!client.pipeline(handshake).iter().any(Reply::is_error));
    client.fails("CLUSTER SLOTS", "cluster support disabled");
    client.fails("CLUSTER SHARDS", "cluster support disabled");
    client.ok("CLIENT SETINFO LIB-NAME redis-py");
    assert_eq!(client.call("CLUSTER SLOTS")[0][1], 16383);
}
