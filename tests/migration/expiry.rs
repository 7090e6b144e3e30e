//! Keys that expire, or are kept from expiring, while they move.

use std::fs;
use std::process::Command;
use std::time::Duration;

use crate::fixtures::*;
use crate::support::*;

#[test]
fn keys_that_are_renewed_all_the_time_outlive_a_hold_that_is_longer_than_their_ttl() {
    let (a, b) = (Node::start(), Node::start());
    let line = Relay::to(&b.address());
    let builder = Keyway::builder().config(r#"failover.hold = "40s""#);
    let keyway = builder.shard("a", &a, &[]).shard_at("b", &line.address(), &[]).start();
    let tag = keyway.key_on("a", "tag");
    let [large, small, lasting] = ["large", "small", "lasting"].map(|name| format!("{{{tag}}}{name}"));
    let mut client = keyway.client();
    client.pipeline((0..300).map(|field| cmd!["HSET", large, field, "v".repeat(1000)]));
    client.pipeline([cmd!["SET", small, 1], cmd!["SET", lasting, 1, "EX", 15]]);
    let expiry = client.call(cmd!["PEXPIRETIME", lasting]);
    line.slice(200);

    let renew = || {
        let replies = client.pipeline([&large, &small].map(|key| cmd!["PEXPIRE", key, 1500]));
        assert_eq!(replies, [1, 1], "both keys live");
        std::thread::sleep(Duration::from_millis(20));
    };
    while_repeating(renew, || {
        let operation = keyway.post("/moves", with(everything_to("b"), "slots", [[slot_of(&tag); 2]])).ok();
        let is_running = || keyway.get(&path_of(&operation))["state"] == "running";
        wait_until("the slot is held", || {
            keyway.get(&path_of(&operation))["phase"] == "flipping" || !is_running()
        });
        line.stall_only("migrate");
        holds_for(Duration::from_millis(1700), "the large key lives", || {
            [&a, &b].iter().any(|node| node.call(cmd!["HLEN", large]) == 300)
        });
        line.heal();
        keyway.finish(&operation);
    });
    assert_eq!(b.call(cmd!["HLEN", large]), 300);
    assert!((0..=1500).contains(&b.call(cmd!["PTTL", small]).int()));
    assert_eq!(b.call(cmd!["PEXPIRETIME", lasting]), expiry);
}

/// Moves a large hash whose TTL is renewed all the time, with a flip that takes long to be stored.
/// `prefix` and `fields` make the commands for a key's TTL into those for a field's.
pub fn assert_outlives_a_slow_flip(server: Server, prefix: &str, fields: &str) {
    let node = Node::builder().server(server);
    let (a, b) = (node.start(), node.start());
    let line = Relay::to(&b.address());
    let builder = Keyway::builder().config(r#"failover.hold = "40s""#);
    let keyway = builder.shard("a", &a, &[]).shard_at("b", &line.address(), &[]).start();
    let (mut client, key) = (keyway.client(), keyway.key_on("a", "large"));
    client.pipeline((0..300).map(|field| cmd!["HSET", key, field, "v".repeat(1000)]));
    line.slice(200);
    let ttl = |node: &Node| {
        let reply = node.call(format!("{prefix}PTTL {key} {fields}").as_str());
        if fields.is_empty() { reply.int() } else { reply.items()[0].int() }
    };
    let is_whole = || b.call(cmd!["HLEN", key]) == 300;

    let renew = || {
        client.call(format!("{prefix}PEXPIRE {key} 1500 {fields}").as_str());
        std::thread::sleep(Duration::from_millis(20));
    };
    while_repeating(renew, || {
        let operation = keyway.post("/moves", with(everything_to("b"), "slots", [[slot_of(&key); 2]])).ok();
        wait_until("its expiry is put off", || ttl(&a) > 1500);
        // The next save waits until the pipe is opened, and then fails.
        let draft = keyway.dir().join("keyway.state.json.new");
        assert!(Command::new("mkfifo").arg(&draft).status().unwrap().success());
        wait_until("the last copy has begun", || !is_whole());
        wait_until("it is complete", is_whole);
        holds_for(Duration::from_millis(1600), "the copy lives", is_whole);
        let pipe = draft.with_extension("pipe");
        fs::rename(&draft, &pipe).unwrap();
        let _reader = fs::File::options().read(true).write(true).open(pipe).unwrap();
        keyway.finish(&operation);
    });
    assert!(is_whole() && (0..=1500).contains(&ttl(&b)));
}

#[test]
fn a_key_that_is_renewed_all_the_time_outlives_a_flip_that_is_slow_to_be_stored() {
    assert_outlives_a_slow_flip(Server::UnderTest, "", "");
}

#[test]
fn a_key_that_nobody_renews_has_its_own_expiry_time_again_after_a_long_hold() {
    let (a, b) = (Node::start(), Node::start());
    let line = Relay::to(&b.address());
    let builder = Keyway::builder().config(r#"failover.hold = "100s""#);
    let keyway = builder.shard("a", &a, &[]).shard_at("b", &line.address(), &[]).start();
    let (mut client, key) = (keyway.client(), keyway.key_on("a", "large"));
    client.pipeline((0..300).map(|field| cmd!["HSET", key, field, "v".repeat(1000)]));
    client.call(cmd!["EXPIRE", key, 40]);
    let expiry = client.call(cmd!["PEXPIRETIME", key]);
    line.slice(200);
    let change = || {
        client.call(cmd!["HINCRBY", key, "changes", 1]);
        std::thread::sleep(Duration::from_millis(20));
    };
    while_repeating(change, || {
        keyway.operate("/moves", with(everything_to("b"), "slots", [[slot_of(&key); 2]]));
    });
    assert!(a.calls_of("pexpireat") > 0, "its expiry was put off");
    assert_eq!(b.call(cmd!["PEXPIRETIME", key]), expiry);
}

pub fn in_one_slot() -> Vec<String> {
    (0..2000).map(|number| format!("{{tag}}{number}")).collect()
}

/// The keys expire one after another over `period`, while they move back and forth.
pub fn assert_each_expires_once(first: Server, keys: &[String], period: usize) {
    let node = Node::builder().config("notify-keyspace-events Ex");
    let site = all_on_a(&node.clone().server(first), &node, "");
    let mut subscriber = site.client();
    subscriber.ok("SUBSCRIBE __keyevent@0__:expired");
    let set = |(index, key)| cmd!["SET", key, 1, "PX", 200 + period * index / keys.len()];
    site.client().pipeline(keys.iter().enumerate().map(set));
    for shard in ["b", "a"].into_iter().cycle() {
        site.keyway.operate("/moves", everything_to(shard));
        if site.masters().all(|master| size(master) == 0) {
            break;
        }
    }
    // Its answer follows all that the masters had published.
    subscriber.send("SUBSCRIBE end");
    let messages = std::iter::repeat_with(|| subscriber.reply()).take_while(|reply| reply[0] == "message");
    let (mut heard, mut expected) =
        (Vec::from_iter(messages.map(|message| message[2].text())), keys.to_vec());
    heard.sort();
    expected.sort();
    assert!(heard == expected, "{} events for {} keys", heard.len(), expected.len());
}

#[test]
fn each_key_that_expires_during_a_move_is_announced_once() {
    assert_each_expires_once(Server::UnderTest, &Vec::from_iter((0..2000).map(key)), 2000);
}

#[test]
fn so_is_each_key_of_a_slot_in_which_some_key_is_always_about_to_expire() {
    assert_each_expires_once(Server::UnderTest, &in_one_slot(), 4000);
}
