//! Writers that are faster than the copier, and replicas that are slower.

use std::time::Duration;

use crate::fixtures::*;
use crate::snapshot::*;
use crate::support::*;

#[test]
fn a_move_ends_although_keys_change_faster_than_they_are_copied() {
    const KEYS: usize = 24_000;
    let (a, b) = (Node::start(), Node::start());
    let line = Relay::to(&b.address());
    let keyway = Keyway::builder().shard("a", &a, &[]).shard_at("b", &line.address(), &[]).start();
    keyway.operate("/moves", everything_to("a"));
    line.slice(1000);
    // A script changes a thousand keys for the price of one request, and stays within its slot.
    const WRITE: &str = "for i = 1, 1000 do redis.call('SET', KEYS[1] .. i, ARGV[1]) end";
    let tags: Vec<String> = (0..KEYS / 1000).map(|number| format!("{{{number}}}")).collect();
    let (mut client, mut round) = (keyway.client(), 0);
    let mut write_all = || {
        round += 1;
        for tag in &tags {
            client.ok(cmd!["EVAL", WRITE, 1, tag, round]);
            std::thread::sleep(Duration::from_millis(30));
        }
    };
    write_all();
    while_repeating(write_all, || drop(keyway.operate("/moves", everything_to("b"))));

    for tag in &tags {
        let names = (1..=1000).map(|number| format!("{tag}{number}"));
        let values = b.call(Vec::from_iter(["MGET".to_owned()].into_iter().chain(names)));
        assert!(values.items().iter().all(|value| *value == round.to_string()), "{tag}");
    }
    assert_eq!([size(&a), size(&b)], [0, KEYS]);
    let copies = a.calls_of("memory|usage") as usize;
    assert!(copies < 12 * KEYS, "{copies} copies were made");
}

#[test]
fn slots_whose_changes_take_too_much_memory_get_a_pass_of_their_own() {
    let moving = Suspended::start(|client| {
        (0..16).rev().for_each(|db| drop(client.pipeline([cmd!["SELECT", db], cmd!["SET", "seed", db]])));
        fill(client, 200);
    });
    // A change does not say in which database it was, so each name counts for all sixteen.
    let padding = "x".repeat(64 * 1024);
    let pairs = (0..70).flat_map(|number| [format!("{number}{padding}"), number.to_string()]);
    moving.source().call(Vec::from_iter(["MSET".to_owned()].into_iter().chain(pairs)));
    moving.site.client().pipeline((0..100).map(|number| cmd!["DEL", key(number)]));
    let before = snapshot([moving.source()]);
    moving.finish();
    assert!(snapshot([moving.source(), moving.target()]) == before);
    assert!(moving.site.keyway.log().contains("a pass of their own"));
}

#[test]
fn a_replica_that_keyway_does_not_list_confirms_no_copies() {
    let site = Deployment::start(2, 1, r#"failover.down_after = "30s""#);
    let b = site.shard("b");
    fill(&mut site.client(), 100);
    let operation = start_slowly(&site.keyway, "/moves", everything_to("b"), 40);
    b.replicas[0].call("CLIENT PAUSE 60000 WRITE");
    let _strangers = [Node::replica_of(&b.master), Node::replica_of(&b.master)];
    wait_until("the master has every key", || size(&b.master) == 100);
    holds_for(Duration::from_millis(1200), "no slot flips", || slot_count(&site.keyway, "a") == 8192);
    b.replicas[0].call("CLIENT UNPAUSE");
    site.keyway.finish(&operation);
    assert_eq!(size(&b.replicas[0]), 100);
}
