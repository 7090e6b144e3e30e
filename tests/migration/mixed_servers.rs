//! Moves between Redis 7, Redis 8 and Valkey, few of which read each other's payloads.

use crate::fixtures::*;
use crate::snapshot::*;
use crate::support::*;

/// Shard `a` runs `from` and has all slots; `b` runs `to`.
fn pair(from: Server, to: Server) -> Deployment {
    let shard = |name, server| Shard::start(name, 0, &Node::builder().server(server));
    let site = Deployment::over(vec![shard("a", from), shard("b", to)], "");
    site.keyway.operate("/moves", everything_to("a"));
    site
}

fn there_and_back(from: Server, to: Server) {
    let site = pair(from, to);
    let (a, b) = (&site.shard("a").master, &site.shard("b").master);
    populate(&mut a.client());
    populate_large(&mut a.client());
    if has_field_ttls(a) && has_field_ttls(b) {
        populate_field_ttls(&mut a.client(), "fields");
        populate_field_ttls(&mut a.client(), "large:hash");
    }
    a.call(["FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('seven', function() return 7 end)"]);
    let before = snapshot([a]);
    site.keyway.operate("/moves", everything_to("b"));
    assert_same(&snapshot([b]), &before);
    assert_eq!(b.call("FCALL seven 0"), 7);
    site.keyway.operate("/moves", everything_to("a"));
    assert_same(&snapshot([a]), &before);
}

#[test]
fn everything_moves_between_the_system_server_and_redis_8() {
    there_and_back(Server::System, Server::Redis8);
}

#[test]
fn everything_moves_between_the_system_server_and_valkey() {
    there_and_back(Server::System, Server::Valkey);
}

#[test]
fn everything_moves_between_redis_8_and_valkey() {
    there_and_back(Server::Redis8, Server::Valkey);
}

fn assert_stays(site: &Deployment, reason: &str) {
    let (a, b) = (&site.shard("a").master, &site.shard("b").master);
    fill(&mut site.client(), 100);
    let before = snapshot([a]);
    let error = failure(&site.keyway, &site.keyway.post("/moves", everything_to("b")).ok());
    assert!(error.contains(r#""special""#) && error.contains(reason), "{error}");
    assert_eq!((slot_count(&site.keyway, "b"), size(b)), (0, 0));
    assert_same(&snapshot([a]), &before);
}

#[test]
fn a_field_ttl_that_the_target_cannot_hold_fails_the_move_before_its_flip() {
    // As Redis 7.0 is, whichever version the system has.
    let old = Node::builder().server(Server::Valkey).config("rename-command HPEXPIREAT \"\"");
    let new = Node::builder().server(Server::Redis8);
    let site = Deployment::over(vec![Shard::start("a", 0, &new), Shard::start("b", 0, &old)], "");
    site.keyway.operate("/moves", everything_to("a"));
    populate_field_ttls(&mut site.shard("a").master.client(), "special");
    assert_stays(&site, "TTLs on hash fields");
}

#[test]
fn a_type_that_the_target_lacks_fails_the_move_before_its_flip() {
    let site = pair(Server::Redis8, Server::Valkey);
    site.shard("a").master.call("VADD special VALUES 2 0.5 0.25 point");
    assert_stays(&site, "vectorset");
}

#[test]
fn entries_that_were_handed_back_move_only_to_a_server_that_knows_of_them() {
    let site = pair(Server::Redis8, Server::Valkey);
    populate_stream(&mut site.client(), "special", 10, 1);
    site.shard("a").master.call("XNACK special workers FAIL IDS 1 6-1");
    assert_stays(&site, "XNACK");

    let site = pair(Server::Redis8, Server::Redis8);
    let (a, b) = (&site.shard("a").master, &site.shard("b").master);
    for key in ["configured", "handed-back"] {
        populate_stream(&mut a.client(), key, 1500, 400);
    }
    a.call("XCFGSET configured IDMP-MAXSIZE 7");
    a.call("XNACK handed-back workers FAIL IDS 1 6-1");
    let before = snapshot([a]);
    site.keyway.operate("/moves", everything_to("b"));
    assert_same(&snapshot([b]), &before);
    assert_eq!(*b.call("XINFO STREAM configured").field("idmp-maxsize"), 7);
}

#[test]
fn a_replica_that_could_never_sync_is_refused() {
    let site = Deployment::start(1, 0, "");
    let [master, replica] =
        [Server::Redis8, Server::Valkey].map(|server| Node::builder().server(server).start());
    let b = Shard { name: "b".to_owned(), master, replicas: vec![replica] };
    let refused = site.keyway.post("/shards", joining(&b));
    assert!(refused.status == 422 && refused.body.contains("the same server"), "{}", refused.body);
}

#[test]
fn fields_that_expire_while_their_hash_is_copied_do_not_stay() {
    const FIELDS: &str = "local t = redis.call('TIME') local now = t[1] * 1000 + math.floor(t[2] / 1000) \
                          for i = 1, 30000 do redis.call('HSET', KEYS[1], i, i) \
                          redis.call('HPEXPIREAT', KEYS[1], now + 300 + math.floor(i / 8), 'FIELDS', 1, i) end";
    let site = pair(Server::Redis8, Server::Redis8);
    let (a, b) = (&site.shard("a").master, &site.shard("b").master);
    a.call("HSET fading lasting 1");
    a.call(cmd!["EVAL", FIELDS, 1, "fading"]);
    site.keyway.operate("/moves", everything_to("b"));
    wait_until("only the field without a TTL is left", || b.call("HLEN fading") == 1);
    assert_eq!(b.call("HKEYS fading"), ["lasting"]);
}
