//! A subscriber fares as it would on a connection of its own to one Redis, or is disconnected.

use std::fs;
use std::time::{Duration, Instant};

use crate::like_redis::assert_like_redis;
use crate::support::*;
use crate::{A_MOMENT, SPREAD, three_shards};

const PATIENT: &str = "failover.down_after = '10m'";
/// In the name of a link for subscriptions.
const LINK: &str = "subscriptions-";

fn subscriber(keyway: &Keyway, channel: &str) -> Client {
    let mut client = keyway.client();
    assert_eq!(client.call(["SUBSCRIBE", channel])[0], "subscribe");
    client
}

/// Shard `a` is behind the relay.
fn relayed(nodes: &[Node; 3], config: &str) -> (Keyway, Relay) {
    let relay = Relay::to(&nodes[0].address());
    let builder = Keyway::builder().shard_at("a", &relay.address(), &[]).config(PATIENT).config(config);
    (builder.shard("b", &nodes[1], &[]).shard("c", &nodes[2], &[]).start(), relay)
}

#[test]
fn subscriptions_work_on_a_master_that_cannot_save() {
    let site = Deployment::start(1, 0, "workers = 1");
    let master = &site.shard("a").master;
    // A snapshot cannot be renamed onto a folder.
    fs::create_dir_all(master.dir().join("dump.rdb/in-the-way")).unwrap();
    master.client().pipeline([cmd!["CONFIG", "SET", "save", "3600 1"], cmd!["BGSAVE"]]);
    wait_until("it refuses PING", || master.client().call("PING").is_error());

    let (mut staying, mut leaving) = (subscriber(&site.keyway, "news"), subscriber(&site.keyway, "news"));
    assert_eq!(leaving.call("UNSUBSCRIBE")[0], "unsubscribe");
    assert_eq!(site.client().call("PUBLISH news hello"), 1);
    assert!(!staying.is_silent_for(A_MOMENT * 25), "the message was lost");
    assert_eq!(staying.reply(), ["message", "news", "hello"]);
}

#[test]
fn no_publish_overtakes_subscriptions_that_were_sent_before_it() {
    for (shards, workers) in [(1, 1), (3, 1), (3, 4)] {
        let site = Deployment::start(shards, 0, &format!("workers = {workers}"));
        let [mut listener, mut reader, mut publisher] = [(); 3].map(|()| site.client());
        for client in [&mut listener, &mut reader, &mut publisher] {
            client.ok("PING");
        }
        let script = publisher.ok(["SCRIPT", "LOAD", "return redis.call('publish', ARGV[1], 'x')"]).text();
        for round in 0..90 {
            let channels: Vec<_> = (0..5).map(|number| format!("{round}:{number}")).collect();
            let (key, channel) = (SPREAD[round / 3 % 3], channels[4].as_str());
            listener.send("UNSUBSCRIBE");
            channels.iter().for_each(|channel| listener.send(["SUBSCRIBE", channel]));
            reader.ok(["GET", SPREAD[round / 9 % 3]]);
            let count = match round % 3 {
                0 => publisher.call(["PUBLISH", channel, "x"]).int(),
                1 => {
                    let (set, publish) = (format!("SET {key} x"), format!("PUBLISH {channel} x"));
                    publisher.pipeline(["MULTI", &set, &publish, "EXEC"])[3][1].int()
                }
                _ => publisher.call(["EVALSHA", &script, "1", key, channel]).int(),
            };
            assert_eq!(count, 1, "round {round} with {shards} shards and {workers} workers");
            listener.replies(if round == 0 { 1 } else { 5 });
            assert!(listener.replies(5).iter().all(|reply| reply[0] == "subscribe"));
            assert_eq!(listener.reply(), ["message", channel, "x"]);
        }
    }
}

#[test]
fn a_subscription_in_flight_holds_only_its_shards_requests_and_not_for_long() {
    let nodes = [(); 3].map(|()| Node::start());
    let (keyway, relay) = relayed(&nodes, "workers = 3");
    let [mut listener, mut held, mut other] = [subscriber(&keyway, "old"), keyway.client(), keyway.client()];
    relay.stall_only(LINK);
    listener.send_all(["SUBSCRIBE new", "SUBSCRIBE newer"]);
    wait_until("shard b has them", || nodes[1].call("PUBSUB NUMSUB newer")[1] == 1);
    held.send("GET a:3");
    assert_eq!(other.call(["EVAL", "return redis.call('publish', 'newer', 'early')", "1", "b:3"]), 1);
    assert!(held.reply().is_nil());

    // What shard b has published meanwhile follows the confirmation.
    assert!(listener.is_silent_for(A_MOMENT));
    relay.heal();
    assert_eq!(listener.replies(2).iter().map(|reply| reply[1].text()).collect::<Vec<_>>(), ["new", "newer"]);
    assert_eq!(listener.reply(), ["message", "newer", "early"]);
}

#[test]
fn a_script_that_runs_for_the_first_time_waits_for_a_subscription_in_flight() {
    let nodes = [(); 3].map(|()| Node::start());
    let (keyway, relay) = relayed(&nodes, "workers = 1");
    let (mut listener, mut publisher) = (subscriber(&keyway, "old"), keyway.client());
    relay.stall_only(LINK);
    let began = Instant::now();
    listener.send("SUBSCRIBE new");
    wait_until("shard b has it", || nodes[1].call("PUBSUB NUMSUB new")[1] == 1);
    publisher.ok(["EVAL", "return redis.call('publish', 'new', 'x')", "1", "a:3"]);
    assert!(began.elapsed() > Duration::from_millis(900), "it did not wait its second");
}

#[test]
fn a_first_subscription_during_an_endless_script_gets_busy() {
    let shards = Shard::start_many(1, 0, &Node::builder().config("lua-time-limit 100"));
    let site = Deployment::over(shards, "workers = 1");
    let (mut client, mut stuck) = (site.client(), site.client());
    stuck.send(["EVAL", "while true do end", "1", "k"]);
    wait_until("the node is busy", || client.call("GET k").is_error_with("BUSY"));
    let error = client.fails("SUBSCRIBE news", "BUSY");
    assert!(error.starts_with("BUSY"), "{error}");
    assert_eq!(client.call("SCRIPT KILL"), "OK");
    assert!(stuck.reply().is_error_with("killed"));
    wait_until("it can subscribe", || !client.call("SUBSCRIBE news").is_error());
}

#[test]
fn subscribers_are_disconnected_when_messages_pass_the_nodes_limit() {
    let node = Node::builder().config("client-output-buffer-limit pubsub 256kb 0 0");
    let site = Deployment::over(Shard::start_many(1, 0, &node), "workers = 1");
    let (_greedy, mut bystander) = (subscriber(&site.keyway, "large"), subscriber(&site.keyway, "small"));
    let mut publisher = site.client();
    // In pieces, since Valkey lets one large message pass.
    let flood = "for _ = 1, 128 do redis.call('publish', 'large', string.rep('x', 8192)) end";
    site.shards[0].master.call(["EVAL", flood, "0"]);
    publisher.call("PUBLISH small missed");
    assert!(!bystander.is_silent_for(A_MOMENT * 50), "it has neither the message nor been told");
    assert!(bystander.replies_until_closed().is_empty());

    let mut again = subscriber(&site.keyway, "small");
    assert_eq!(publisher.call("PUBLISH small heard"), 1);
    assert_eq!(again.reply()[2], "heard");
}

#[test]
fn subscribers_are_disconnected_when_their_link_is_lost_and_its_master_lives_on() {
    let site = three_shards("");
    let (mut listener, mut other) = (subscriber(&site.keyway, "news"), site.client());
    assert_eq!(site.shard("c").master.call("CLIENT KILL TYPE pubsub"), 1);
    assert!(!listener.is_silent_for(A_MOMENT * 50), "it has not been told");
    assert!(listener.replies_until_closed().is_empty());
    assert_eq!(other.call("PUBLISH news x"), 0);
}

#[test]
fn a_busy_master_costs_subscribers_no_message() {
    let node = Node::builder().config("lua-time-limit 10");
    let site = Deployment::over(Shard::start_many(1, 0, &node), &format!("workers = 1\n{PATIENT}"));
    let master = &site.shard("a").master;
    let [mut staying, mut leaving, gone] =
        ["news", "old", "older"].map(|name| subscriber(&site.keyway, name));
    let (mut direct, mut operator) = (master.client(), master.client());
    direct.send_all([cmd!["EVAL", "while true do end", 0], cmd!["PUBLISH", "news", "after"]]);
    wait_until("it is busy", || operator.call("PING").is_error());

    drop(gone);
    assert_eq!(leaving.call("UNSUBSCRIBE old")[0], "unsubscribe");
    leaving.fails("SUBSCRIBE other", "BUSY");
    operator.ok("SCRIPT KILL");
    assert!(!staying.is_silent_for(A_MOMENT * 25), "the message was lost");
    assert_eq!(staying.reply(), ["message", "news", "after"]);
    wait_until("the node has dropped the other channels", || master.call("PUBSUB CHANNELS") == ["news"]);
}

#[test]
fn subscribers_hear_what_a_master_publishes_as_it_returns_from_being_down() {
    let site = Deployment::start(
        1,
        0,
        "failover = { down_after = '300ms', hold = '100ms' }\nbackend.timeout = '500ms'",
    );
    let master = &site.shard("a").master;
    let (mut listener, mut client, mut direct) =
        (subscriber(&site.keyway, "news"), site.client(), master.client());
    master.freeze();
    direct.send("PUBLISH news first");
    wait_until("it is down", || format!("{:?}", client.call("GET k")).contains("its master is down"));
    master.thaw();
    assert!(!listener.is_silent_for(A_MOMENT * 25), "the message was lost");
    assert_eq!(listener.reply(), ["message", "news", "first"]);
}

#[test]
fn dropped_packets_disconnect_idle_subscribers_and_quiet_does_not() {
    let network = Network::isolate();
    let [cut, whole] = [(); 2].map(|()| Deployment::start(1, 0, ""));
    let [mut deaf, mut idle] = [&cut, &whole].map(|site| subscriber(&site.keyway, "news"));
    network.cut(&cut.keyway, &cut.shard("a").master);
    assert!(!deaf.is_silent_for(A_MOMENT * 100), "it has not been told");
    assert!(deaf.replies_until_closed().is_empty());
    assert!(idle.is_silent_for(A_MOMENT));
    assert_eq!(whole.client().call("PUBLISH news x"), 1);
    assert_eq!(idle.reply()[2], "x");
}

#[test]
fn client_reply_silences_no_confirmation_and_no_message() {
    let site = three_shards("");
    assert_like_redis(
        &site,
        &[
            "CLIENT REPLY OFF | SUBSCRIBE x | PING | SUBSCRIBE | UNSUBSCRIBE | UNSUBSCRIBE | CLIENT REPLY ON",
            "CLIENT REPLY OFF | PUNSUBSCRIBE p | SSUBSCRIBE s | GET a:3 | SUNSUBSCRIBE | CLIENT REPLY ON",
            "CLIENT REPLY SKIP | PSUBSCRIBE p* | PING | CLIENT REPLY SKIP | PUNSUBSCRIBE | PING",
        ],
    );
    for mut listener in [site.client(), site.client().resp3()] {
        listener.send_all(["CLIENT REPLY OFF", "SUBSCRIBE news"]);
        assert_eq!(listener.reply()[0], "subscribe");
        site.client().ok("PUBLISH news x");
        assert_eq!(listener.reply(), ["message", "news", "x"]);
    }
}
