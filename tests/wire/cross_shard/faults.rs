//! A request that crosses shards is applied whole or not at all, whatever fails.

use super::wait_until_tidy;
use crate::support::*;
use crate::{A_MOMENT, three_shards};

const TRANSFER: [&str; 4] = ["MULTI", "DECR a:3", "INCR b:3", "EXEC"];

/// Three shards, with a relay before `b`.
fn with_relay(config: &str) -> (Deployment, Relay) {
    let shards = Shard::start_many(3, 0, &Node::builder());
    let relay = Relay::to(&shards[1].master.address());
    let builder =
        Keyway::builder().shards(&shards[..1]).shard_at("b", &relay.address(), &[]).shards(&shards[2..]);
    (
        Deployment { keyway: builder.config("failover.down_after = '1m'").config(config).start(), shards },
        relay,
    )
}

/// Leaves a transaction half done: `a` has its step, and `b` only the intent.
fn half_a_transfer(site: &Deployment, relay: &Relay) -> Client {
    let mut client = site.client();
    client.pipeline(TRANSFER);
    wait_until_tidy(site);
    // The intent is answered once `a` takes writes again, and by then nothing more reaches `b`.
    site.shard("a").master.call("CLIENT PAUSE 60000 WRITE");
    client.pipeline(&TRANSFER[..3]);
    client.send("EXEC");
    wait_until("b has the intent", || site.shard("b").master.call("EXISTS __keyway__:journal") == 1);
    relay.stall_present(Flow::Requests);
    site.shard("a").master.call("CLIENT UNPAUSE");
    wait_until("a has its step", || site.shard("a").master.call("GET a:3") == "-2");
    client
}

#[test]
fn a_wait_for_a_stuck_transaction_ends_at_the_hold_whatever_scripts_run_beside_it() {
    const SPIN: &str = "redis.call('get', ARGV[1]) while not redis.call('get', 'c:7') do end return 1";
    let (site, relay) = with_relay("workers = 1\nbackend.timeout = '1m'\nfailover.hold = '6s'");
    let [mut scripted, mut on_node, mut across] = [(); 3].map(|()| site.client());
    let library = "#!lua name=l\nredis.register_function('spin', function() while not redis.call('get', 'c:' .. 1) do end end)";
    scripted.ok(["FUNCTION", "LOAD", library]);
    // This script is the first to lock a key in the slot of `a:3`, and ends before the transaction.
    scripted.send(["EVAL", SPIN, "0", "{a:3}read"]);
    wait_until("the script spins", || site.shard("c").master.calls_of("get") > 0);
    let _stuck = half_a_transfer(&site, &relay);
    site.shard("c").master.call("SET c:7 1");
    assert_eq!(scripted.reply(), 1);

    on_node.send(["EVAL", "return redis.call('incr', KEYS[1])", "1", "{a:3}other"]);
    across.send("RENAME a:3 c:3");
    site.client().ok("PING");
    scripted.send("FCALL spin 0");
    for client in [&mut on_node, &mut across] {
        let reply = client.reply();
        assert!(reply.is_error_with("CLUSTERDOWN a key is locked"), "{reply:?}");
    }
    across.fails("GET c:1", "You can only call FUNCTION KILL");
}

#[test]
fn a_proxy_that_died_halfway_finishes_the_request_before_it_serves_its_keys() {
    let (site, relay) = with_relay("workers = 1");
    let _client = half_a_transfer(&site, &relay);
    site.keyway.kill();
    relay.cut();
    relay.heal();
    assert_eq!(site.shard("b").master.call("GET b:3"), "1");
    site.keyway.restart();
    assert_eq!(site.client().call("MGET a:3 b:3"), ["-2", "2"]);
    wait_until_tidy(&site);
    assert_eq!(site.keyway.metric("keyway_cross_shard_recoveries_total", &[("outcome", "finished")]), 1.0);
}

#[test]
fn its_keys_stay_locked_while_another_shard_of_a_half_done_request_is_away() {
    let (site, relay) = with_relay("workers = 1\nfailover.hold = '500ms'");
    let _client = half_a_transfer(&site, &relay);
    site.keyway.kill();
    relay.refuse();
    site.keyway.restart();
    assert_eq!(site.client().call("SET a:7 free"), "OK");
    site.client().fails("GET a:3", "CLUSTERDOWN");
    relay.heal();
    wait_until("the request is finished", || !site.client().call("GET a:3").is_error());
    assert_eq!(site.client().call("MGET a:3 b:3"), ["-2", "2"]);
}

#[test]
fn a_shard_that_is_lost_halfway_gives_outcome_unknown_and_gets_its_step_once_later() {
    let (site, relay) = with_relay("workers = 1\nfailover.hold = '500ms'");
    let mut client = half_a_transfer(&site, &relay);
    relay.refuse();
    assert!(client.reply().is_error_with("outcome unknown"));
    site.client().fails("GET a:3", "CLUSTERDOWN");
    relay.heal();
    wait_until("the request is finished", || !site.client().call("GET a:3").is_error());
    assert_eq!(site.client().call("MGET a:3 b:3"), ["-2", "2"]);
    wait_until_tidy(&site);
}

#[test]
fn a_shard_that_is_away_gives_an_error_with_nothing_applied_and_no_key_locked() {
    let site = three_shards("failover.hold = '1s'");
    let mut client = site.client();
    site.shard("b").master.kill();
    client.pipeline(&TRANSFER[..3]);
    client.send("EXEC");
    holds_for(A_MOMENT, "the other shard's key is served", || site.client().call("GET a:3").is_nil());
    assert!(client.reply().is_error_with("not applied"));
    assert!(client.call("GET a:3").is_nil());
}

#[test]
fn a_full_shard_refuses_the_whole_request_and_can_still_be_emptied() {
    let site = three_shards("");
    let mut client = site.client();
    client.pipeline(["RPUSH b:7 1 2", "SADD b:3 m", "SADD a:7 m"]);
    site.shard("b").master.call("CONFIG SET maxmemory 1");
    assert!(client.pipeline(["MULTI", "SET a:3 1", "SADD b:3 n", "EXEC"])[3].is_error_with("OOM"));
    client.fails("RENAME a:7 b:3", "OOM");
    assert_eq!([client.call("EXISTS a:3"), client.call("SCARD a:7")], [0, 1]);
    assert_eq!(client.call("BLPOP c:3 b:7 0"), ["b:7", "1"]);
    assert_eq!(client.call("FLUSHALL"), "OK");
    wait_until("all is gone", || crate::sizes(&site) == [0, 0, 0]);
}

#[test]
fn a_shard_that_fills_up_halfway_still_gets_its_step() {
    let (site, relay) = with_relay("workers = 1");
    let mut client = half_a_transfer(&site, &relay);
    site.shard("b").master.call("CONFIG SET maxmemory 1");
    relay.heal();
    assert_eq!(client.reply(), [-2, 2]);
}

#[test]
fn a_shard_that_refuses_writes_fails_the_whole_request_and_holds_up_no_shutdown() {
    let site = three_shards("");
    let mut client = site.client();
    client.pipeline(["SET a:3 v", "SET b:3 old"]);
    site.shard("b").master.call("CONFIG SET min-replicas-to-write 1");
    for request in ["RENAME a:3 b:3", "RENAME b:3 a:3", "SUNIONSTORE b:3 a:7 c:7"] {
        client.fails(request, "NOREPLICAS");
    }
    assert_eq!(client.call("MGET a:3 b:3"), ["v", "old"]);
    wait_until_tidy(&site);
    assert!(site.keyway.stop().success());
}

#[test]
fn a_request_starts_over_if_a_new_master_may_lack_what_it_has_read() {
    let shards =
        [("a", 1), ("b", 0), ("c", 0)].map(|(name, count)| Shard::start(name, count, &Node::builder()));
    let site = Deployment::over(shards.into(), "backend.timeout = '1m'");
    let (a, b, mut client) = (site.shard("a"), &site.shard("b").master, site.client());
    client.pipeline(["RPUSH a:3 lost kept", "WAIT 1 0"]);
    a.replicas[0].client().pipeline(["CONFIG SET replica-read-only no", "LPOP a:3"]);
    b.call("CLIENT PAUSE 60000 WRITE");
    client.send("LMOVE a:3 b:3 LEFT LEFT");
    wait_until("a has the intent", || a.master.call("EXISTS __keyway__:journal") == 1);
    site.keyway.operate("/shards/a/switchover", serde_json::json!({}));
    site.client().ok("SET a:7 served");
    b.call("CLIENT UNPAUSE");
    assert_eq!(client.reply(), "kept");
    assert_eq!(client.call("LRANGE b:3 0 -1"), ["kept"]);
}

#[test]
fn a_key_that_a_transaction_has_given_a_ttl_lasts_to_its_end_and_no_longer() {
    let (site, relay) = with_relay("backend.timeout = '1m'");
    let (mut client, a) = (site.client(), &site.shard("a").master);
    client.pipeline(["MULTI", "SET a:3 v PX 500", "SET a:7 v", "RENAME a:7 b:7", "GET a:3"]);
    relay.stall_after(&["RESTORE"], 0);
    client.send("EXEC");
    wait_until("the copy stalls", || relay.caught() > 0);
    a.call("SET later v PX 500");
    wait_until("the TTL has passed", || a.call("EXISTS later") == 0);
    relay.heal();
    assert_eq!(client.reply()[3], "v");
    assert!(client.call("PTTL a:3").int() <= 1);
}

#[test]
fn a_script_that_is_killed_just_before_its_first_write_writes_nothing() {
    const SCRIPT: &str = "while not redis.call('get', 'a:3') do end redis.call('strlen', 'b:3') return redis.call('incr', 'a:7')";
    let (site, relay) = with_relay("backend.timeout = '1m'\nscripts.time_limit = '1m'");
    let (mut client, mut operator) = (site.client(), site.client());
    relay.stall_after(&["strlen"], 0);
    client.send(["EVAL", SCRIPT, "0"]);
    // The wrong command kills nothing, and tells when the right one would.
    wait_until("it has run for long", || {
        operator.call("FUNCTION KILL").is_error_with("only call SCRIPT KILL")
    });
    site.shard("a").master.call("SET a:3 go");
    wait_until("its last read stalls", || relay.caught() > 0);
    assert_eq!(operator.call("SCRIPT KILL"), "OK");
    relay.heal();
    assert!(client.reply().is_error_with("Script killed by user"));
    assert!(client.call("GET a:7").is_nil());
}

#[test]
fn a_waiter_that_was_told_outcome_unknown_takes_nothing_more() {
    let (site, relay) = with_relay("failover.hold = '500ms'");
    let (mut waiter, mut other) = (site.client(), site.client());
    other.pipeline(["XGROUP CREATE a:3 g 0 MKSTREAM", "XGROUP CREATE b:3 g 0 MKSTREAM"]);
    relay.stall_after(&["XREADGROUP"], 0);
    waiter.send("XREADGROUP GROUP g waiter BLOCK 0 STREAMS a:3 b:3 > >");
    wait_until("the step on b stalls", || relay.caught() > 0);
    relay.refuse();
    assert!(waiter.reply().is_error_with("outcome unknown"));
    // Its first attempt is now finished, and finds nothing.
    relay.heal();
    wait_until_tidy(&site);
    other.ok("XADD a:3 1-1 f v");
    holds_for(A_MOMENT, "the entry is not delivered", || other.call("XPENDING a:3 g")[0] == 0);
}
