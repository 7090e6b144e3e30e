//! Moves between Redis 6.2, Redis 7, Redis 8 and Valkey, few of which read each other's payloads.

use crate::fixtures::*;
use crate::snapshot::*;
use crate::support::*;

/// Shard `a` runs `from` and has all slots; `b` runs `to`.
fn pair(from: Server, to: Server) -> Deployment {
    all_on_a(&Node::builder().server(from), &Node::builder().server(to), "")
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

#[test]
fn a_hash_field_that_is_renewed_all_the_time_outlives_a_long_hold() {
    crate::expiry::assert_outlives_a_slow_flip(Server::Redis8, "H", "FIELDS 1 7");
}

fn assert_stays(site: &Deployment, reason: &str) {
    let a = &site.shard("a").master;
    fill(&mut site.client(), 100);
    let before = snapshot([a]);
    assert_cannot_move(site, &[r#""special""#, reason]);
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

#[test]
fn thousands_of_streams_in_one_slot_are_compared_under_the_hold_and_not_rebuilt() {
    const STREAMS: usize = 1000;
    let site = pair(Server::Redis8, Server::Valkey);
    let (a, b) = (&site.shard("a").master, &site.shard("b").master);
    a.client()
        .pipeline((0..STREAMS).map(|number| cmd!["XADD", format!("{{s}}{number}"), "1-1", "n", number]));
    site.keyway.operate("/moves", everything_to("b"));
    assert_eq!((size(b), b.calls_of("xadd")), (STREAMS, STREAMS as u64));
}

#[test]
fn streams_that_no_hold_has_time_for_fail_the_move_once_and_before_any_flip() {
    let [a, b] = [Server::Redis8, Server::Valkey].map(|server| Node::builder().server(server));
    let site = all_on_a(&a, &b, "");
    site.keyway.reload(r#"failover.hold = "60ms""#);
    let mut client = site.shard("a").master.client();
    client.pipeline((0..700).map(|number| cmd!["XADD", format!("{{s}}{number}"), "1-1", "n", number]));
    let error = failure(&site.keyway, &site.keyway.post("/moves", everything_to("b")).ok());
    assert!(
        error.contains("such as \"{s}") && error.contains("(30ms)") && !error.contains("gave up"),
        "{error}"
    );
    assert_eq!(slot_count(&site.keyway, "b"), 0);
}

/// What Redis 6.2 holds is compared with what the same requests make of a node of the `target`'s kind.
fn from_redis_6(target: Server) {
    let (site, control) = (pair(Server::Redis6, target), Node::builder().server(target).start());
    let (a, b) = (&site.shard("a").master, &site.shard("b").master);
    for node in [a, &control] {
        populate(&mut node.client());
        populate_large(&mut node.client());
    }
    site.keyway.post("/moves", with(everything_to("b"), "dry_run", true)).ok();
    site.keyway.operate("/moves", everything_to("b"));
    assert_same_as_redis_6_tells(&snapshot([b]), &snapshot([&control]));
    assert_eq!(size(a), 0);
    site.keyway.operate("/moves", everything_to("a"));
    site.keyway.operate("/moves", everything_to("b"));
    assert_same_as_redis_6_tells(&snapshot([b]), &snapshot([&control]));
}

#[test]
fn everything_moves_between_redis_6_and_the_system_server() {
    from_redis_6(Server::System);
}

#[test]
fn everything_moves_between_redis_6_and_valkey() {
    from_redis_6(Server::Valkey);
}

#[test]
fn each_key_that_expires_while_it_leaves_or_reaches_redis_6_is_announced_once() {
    crate::expiry::assert_each_expires_once(Server::Redis6, &crate::expiry::in_one_slot(), 4000);
}
