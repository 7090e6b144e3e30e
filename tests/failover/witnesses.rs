//! Whose word confirms a write under `durability = "replicated"`, and what asking for it takes.

use std::time::Duration;

use crate::site::*;
use crate::support::*;

const REPLICATED: &str = "failover.durability = \"replicated\"\nfailover.down_after = \"60s\"";
const A_WHILE: Duration = Duration::from_millis(500);

fn for_user(rights: &str) -> Deployment {
    let node = Node::builder().config(format!("user keyway on >pw {rights}"));
    let login = "backend = { username = \"keyway\", password = \"pw\" }";
    ready(Deployment::over(Shard::start_many(1, 1, &node), &format!("{REPLICATED}\n{login}")))
}

#[test]
fn writes_are_confirmed_for_a_user_without_channels_or_role() {
    for rights in ["~* resetchannels +@all", "~* resetchannels +@all -role -wait"] {
        let site = for_user(rights);
        let (replica, mut client) = (pair(&site).1, site.client());
        for round in 1..=20 {
            assert_eq!(client.call("INCR n"), round);
            assert_eq!(replica.call("GET n"), round.to_string());
        }
    }
}

#[test]
fn either_witness_confirms_while_the_other_is_frozen() {
    let site = one_shard(2, &format!("{REPLICATED}\nworkers = 1"));
    let (replicas, mut client) = (&site.shards[0].replicas, site.client());
    client.ok("SET n 0");
    for round in 1..=4 {
        let (frozen, other) = (&replicas[round % 2], &replicas[1 - round % 2]);
        frozen.freeze();
        assert_eq!(client.call("INCR n"), round as i64);
        assert_eq!(other.call("GET n"), round.to_string());
        frozen.thaw();
        wait_until_healthy(&site.keyway);
    }
}

#[test]
fn a_witness_that_lags_is_asked_with_pauses_and_holds_up_every_kind_of_write() {
    let master = Node::start();
    let (replica, relay) = relayed_replica(&master, "");
    let site = shard_of(master, vec![replica], &format!("{REPLICATED}\nworkers = 1"));
    let replica = pair(&site).1;
    let [mut plain, mut popping, mut watching] = [(); 3].map(|()| site.client());
    assert_eq!(plain.call("RPUSH list item"), 1);
    watching.ok("WATCH watched");

    relay.stall(Flow::Both);
    let (asked, began) = (replica.calls_of("info"), std::time::Instant::now());
    plain.send_all(["SELECT 1", "SET k v"]);
    assert_eq!(plain.reply(), "OK");
    popping.send("BLPOP list 0");
    watching.send_all(["MULTI", "SET watched v", "EXEC"]);
    assert_eq!(watching.replies(2), ["OK", "QUEUED"]);
    for client in [&mut plain, &mut popping, &mut watching] {
        assert!(client.is_silent_for(A_WHILE / 2));
    }
    let questions = replica.calls_of("info") - asked;
    assert!(u128::from(questions) < began.elapsed().as_millis() / 2, "{questions} questions");

    relay.heal();
    assert_eq!(plain.reply(), "OK");
    assert_eq!(popping.reply(), ["list", "item"]);
    assert_eq!(watching.reply(), ["OK"]);
}

#[test]
fn a_witness_that_has_turned_to_another_master_confirms_nothing() {
    let config =
        format!("{REPLICATED}\nfailover.enabled = false\nfailover.hold = '500ms'\nbackend.timeout = '2s'");
    let (master, stranger) = (Node::start(), Node::start());
    let (replica, relay) = relayed_replica(&master, "");
    let site = shard_of(master, vec![replica], &config);
    let mut client = site.client();
    client.ok("SET k 1");
    // The stranger's offset is far ahead of the master's.
    let _follower = Node::replica_of(&stranger);
    stranger.call(["SET", "padding", &"x".repeat(1 << 20)]);

    // The replica dials the same address, and finds another history there.
    relay.stall(Flow::Both);
    client.send("SET k 2");
    wait_until("the master has the write", || site.shards[0].master.call("GET k") == "2");
    relay.retarget(&stranger.address());
    pair(&site).1.call("CLIENT KILL TYPE master");
    relay.cut();
    relay.heal();
    assert!(client.reply().is_error_with("outcome unknown"));
}
