//! Channels, patterns, sharded channels and keyspace events.

use crate::like_redis::assert_like_redis;
use crate::support::*;
use crate::{A_MOMENT, SPREAD, sorted, three_shards};

const PUBLISHING_SCRIPT: &str = "return redis.call(ARGV[1], ARGV[2], ARGV[3])";

/// The channel and payload of the next `count` messages, sorted, after which no more may come.
#[track_caller]
fn heard(subscriber: &mut Client, count: usize) -> Vec<String> {
    let tail = |message: &Reply| message.texts()[message.items().len() - 2..].join(" ");
    let messages = sorted(subscriber.replies(count).iter().map(tail).collect());
    assert!(subscriber.is_silent_for(A_MOMENT), "after {messages:?} came {:?}", subscriber.reply());
    messages
}

#[test]
fn subscribing_and_unsubscribing_are_answered_as_by_redis() {
    assert_like_redis(
        &three_shards(""),
        &[
            "SUBSCRIBE x y x | PSUBSCRIBE p* | UNSUBSCRIBE x never | PUNSUBSCRIBE | UNSUBSCRIBE | GET a:3",
            "UNSUBSCRIBE | PUNSUBSCRIBE | SUNSUBSCRIBE | UNSUBSCRIBE x | PING",
            "SUBSCRIBE x | SSUBSCRIBE s {s}t | SUNSUBSCRIBE s | UNSUBSCRIBE | PING | SUNSUBSCRIBE | PING",
            "SUBSCRIBE x | PING | PING hi | GET a:3 | MSET a:3 1 b:3 2 | MULTI | DISCARD | UNSUBSCRIBE | DBSIZE",
            "SET a:3 1 | GET a:3 | SUBSCRIBE x | RESET | GET a:3 | PUBLISH x nobody",
            "SUBSCRIBE | PSUBSCRIBE | SSUBSCRIBE | PUBLISH x | PUBSUB | PING",
            "PUBLISH x nobody | SPUBLISH x nobody | PUBSUB CHANNELS | PUBSUB NUMSUB | PUBSUB NUMPAT",
            "PUBSUB NUMSUB x y | PUBSUB SHARDCHANNELS | PUBSUB SHARDNUMSUB x",
        ],
    );
}

#[test]
fn each_subscriber_hears_each_message_once_and_in_order() {
    let site = three_shards("");
    let mut subscribers = [site.client(), site.client(), site.client().resp3(), site.client().resp3()];
    for subscriber in &mut subscribers {
        subscriber.ok("SUBSCRIBE news");
        subscriber.ok("PSUBSCRIBE n[aeiou]w?");
    }
    let counts = site.client().pipeline((0..200).map(|number| cmd!["PUBLISH", "news", number]));
    assert_eq!(counts, [8; 200]);

    for (index, subscriber) in subscribers.iter_mut().enumerate() {
        for number in (0..200).map(|number| number.to_string()) {
            let (message, matched) = (subscriber.reply(), subscriber.reply());
            assert_eq!(message, ["message", "news", &number]);
            assert_eq!(matched, ["pmessage", "n[aeiou]w?", "news", &number]);
            assert_eq!(matches!(message, Reply::Push(_)), index >= 2);
        }
        assert!(subscriber.is_silent_for(A_MOMENT / 4));
    }
}

#[test]
fn a_confirmed_subscription_hears_scripts_and_transactions_on_every_shard() {
    let site = three_shards("");
    let (mut subscriber, mut publisher) = (site.client(), site.client());
    for round in 0..30 {
        let (channel, key) = (format!("channel:{round}"), SPREAD[round % 3]);
        subscriber.ok(["SUBSCRIBE", &channel]);
        publisher.ok(["EVAL", PUBLISHING_SCRIPT, "1", key, "PUBLISH", &channel, "script"]);
        assert_eq!(subscriber.reply(), ["message", &channel, "script"]);
        let publish = format!("PUBLISH {channel} transaction");
        assert_eq!(publisher.pipeline(["MULTI", &format!("DEL {key}"), &publish, "EXEC"])[3], [0, 1]);
        assert_eq!(subscriber.reply(), ["message", &channel, "transaction"]);
    }
    assert!(subscriber.is_silent_for(A_MOMENT));
}

#[test]
fn sharded_channels_are_apart_from_plain_ones() {
    let site = three_shards("");
    let [mut sharded, mut plain, mut publisher] = [site.client().resp3(), site.client(), site.client()];
    plain.ok("PSUBSCRIBE *");
    for channel in SPREAD {
        assert_eq!(sharded.call(["SSUBSCRIBE", channel])[0], "ssubscribe");
        assert_eq!(publisher.call(["SPUBLISH", channel, "direct"]), 1);
        assert_eq!(sharded.reply(), ["smessage", channel, "direct"]);
        publisher.ok(["EVAL", PUBLISHING_SCRIPT, "1", channel, "SPUBLISH", channel, "script"]);
        assert_eq!(sharded.reply(), ["smessage", channel, "script"]);
    }
    assert_eq!(publisher.call("PUBLISH a:3 plain"), 1);
    assert_eq!(heard(&mut plain, 1), ["a:3 plain"]);
    assert!(heard(&mut sharded, 0).is_empty());
}

#[test]
fn keyspace_events_come_once_from_every_shard() {
    let node = Node::builder().config("notify-keyspace-events KEA");
    let site = Deployment::over(Shard::start_many(3, 1, &node), "");
    let mut subscriber = site.client();
    subscriber.ok("SUBSCRIBE __keyevent@0__:expired");
    subscriber.ok("PSUBSCRIBE __keyspace@2__:*");
    let mut client = site.client();
    client.pipeline(SPREAD.map(|key| ["SET", key, "v", "PX", "1"]));
    client.pipeline(["SELECT 2", "MSET a:7 1 c:7 1"]);
    let expired = SPREAD.map(|key| format!("__keyevent@0__:expired {key}"));
    let set = ["a:7", "c:7"].map(|key| format!("__keyspace@2__:{key} set"));
    assert_eq!(heard(&mut subscriber, 5), [&expired[..], &set].concat());
}

#[test]
fn a_subscriber_to_everything_hears_none_of_keyways_own_messages() {
    let site = Deployment::start(1, 1, "failover = { durability = 'replicated', down_after = '1s' }");
    let (mut subscriber, mut client) = (site.client(), site.client());
    subscriber.ok("PSUBSCRIBE *");
    holds_for(A_MOMENT * 8, "it hears nothing", || {
        client.ok("INCR k");
        subscriber.is_silent_for(A_MOMENT / 4)
    });
    assert_eq!(client.call("PUBSUB CHANNELS"), Reply::Array(vec![]));
    assert_eq!(client.call("KEYS *"), ["k"]);
}

#[test]
fn publish_and_pubsub_count_the_subscribers_of_all_workers() {
    let site = three_shards("workers = 3");
    let mut subscribers: Vec<_> = (0..6).map(|_| site.client()).collect();
    for (number, subscriber) in subscribers.iter_mut().enumerate() {
        let own = format!("SUBSCRIBE own:{}", number % 2);
        subscriber.pipeline(["SUBSCRIBE news", &own, "PSUBSCRIBE own:*", "SSUBSCRIBE sharded"]);
    }
    let mut client = site.client();
    assert_eq!(client.pipeline(["PUBLISH news x", "PUBLISH own:1 x", "SPUBLISH sharded x"]), [6, 9, 6]);
    assert_eq!(sorted(client.call("PUBSUB CHANNELS").texts()), ["news", "own:0", "own:1"]);
    assert_eq!(client.call("PUBSUB CHANNELS n*"), ["news"]);
    assert_eq!(client.call("PUBSUB SHARDCHANNELS"), ["sharded"]);
    assert_eq!(client.call("PUBSUB NUMPAT"), 1);
    let counts = client.call("PUBSUB NUMSUB news own:0 nobody");
    assert_eq!(["news", "own:0", "nobody"].map(|channel| counts.field(channel).int()), [6, 3, 0]);
    assert_eq!(client.call("PUBSUB SHARDNUMSUB sharded")[1], 6);

    drop(subscribers);
    wait_until("nobody is subscribed", || client.call("PUBLISH own:1 x") == 0);
    wait_until("the nodes are unsubscribed", || {
        site.masters().all(|node| node.call("PUBSUB NUMSUB news")[1] == 0)
    });
}

#[test]
fn a_message_is_published_only_after_its_clients_earlier_writes() {
    let site = three_shards("failover.down_after = '10m'");
    let mut subscriber = site.client();
    subscriber.ok("SUBSCRIBE changed");
    let mut writer = site.client();
    for (key, shard) in SPREAD.into_iter().zip(&site.shards) {
        shard.master.freeze();
        writer.send_all([["SET", key, "new"], ["PUBLISH", "changed", key]]);
        assert!(subscriber.is_silent_for(A_MOMENT));
        shard.master.thaw();
        assert_eq!(subscriber.reply()[2], key);
        assert_eq!(shard.master.call(["GET", key]), "new");
    }
}

#[test]
fn a_resp3_subscriber_runs_commands_while_messages_arrive() {
    let site = three_shards("");
    let mut client = site.client().resp3();
    client.ok("SUBSCRIBE news");
    client.send_all((0..200).flat_map(|number| [cmd!["PUBLISH", "news", number], cmd!["INCR", "b:3"]]));
    let (messages, replies): (Vec<_>, Vec<_>) =
        client.replies(600).into_iter().partition(|reply| matches!(reply, Reply::Push(_)));
    assert_eq!(replies, (1..=200).flat_map(|count| [1, count]).collect::<Vec<i64>>());
    assert!(messages.iter().zip(0..).all(|(message, number)| message[2] == number.to_string()));
}

#[test]
fn no_message_follows_the_confirmation_of_an_unsubscribe() {
    let site = three_shards("workers = 1");
    let [mut leaving, mut staying, mut publisher] = [(); 3].map(|()| site.client());
    staying.ok("SUBSCRIBE news");
    for _ in 0..20 {
        assert_eq!(leaving.call("SUBSCRIBE news")[0], "subscribe");
        publisher.send_all(["PUBLISH news x"; 50]);
        leaving.send_all(["UNSUBSCRIBE news", "ECHO next"]);
        while leaving.reply()[0] == "message" {}
        assert_eq!(leaving.reply(), "next");
        publisher.replies(50);
        staying.replies(50);
    }
}

#[test]
fn subscriptions_survive_a_restart_of_the_nodes() {
    let site = three_shards("");
    let mut subscriber = site.client();
    subscriber.pipeline(["SUBSCRIBE news", "PSUBSCRIBE n*"]);
    site.masters().for_each(Node::restart);
    for node in site.masters() {
        wait_until("it is resubscribed", || {
            node.call("PUBSUB NUMSUB news")[1] != 0 && node.call("PUBSUB NUMPAT") != 0
        });
    }
    assert_eq!(site.client().call("PUBLISH news back"), 2);
    assert_eq!(heard(&mut subscriber, 2), ["news back", "news back"]);
}

#[test]
fn a_channel_that_the_nodes_forbid_is_refused_and_other_subscribers_hear_on() {
    let site = three_shards("workers = 1");
    for node in site.masters() {
        assert_eq!(node.call("ACL SETUSER default resetchannels &app:* &__keyway__:*"), "OK");
    }
    let (mut listener, mut other) = (site.client(), site.client());
    listener.ok("SUBSCRIBE app:1");
    other.fails("SUBSCRIBE forbidden", "NOPERM");
    assert_eq!(other.call("PUBLISH app:1 news"), 1);
    assert_eq!(listener.reply(), ["message", "app:1", "news"]);
}
