//! What a client behind a load balancer needs: any request may go to any proxy.

use std::collections::BTreeSet;

use serde_json::json;

use crate::fleet::*;
use crate::support::*;

#[test]
fn messages_and_cursors_work_across_proxies() {
    let shards = Shard::start_many(3, 0, &Node::builder());
    let fleet = Fleet::start(2, Keyway::builder().shards(&shards));
    let [one, other] = fleet.by_rank().map(|member| &member.keyway);

    let mut subscriber = one.client();
    subscriber.call(cmd!["PSUBSCRIBE", "*"]);
    let channels: BTreeSet<_> = (0..20).map(|n| format!("news:{n}")).collect();
    other.client().pipeline(channels.iter().map(|channel| cmd!["PUBLISH", channel, "hello"]));
    let heard = subscriber.replies(channels.len());
    assert_eq!(heard.iter().map(|message| message.items()[2].text()).collect::<BTreeSet<_>>(), channels);

    fill(one, 500);
    let (mut cursor, mut keys) = ("0".to_owned(), BTreeSet::new());
    for proxy in fleet.proxies().cycle() {
        let page = proxy.client().ok(cmd!["SCAN", cursor, "COUNT", 40]);
        keys.extend(page.items()[1].texts());
        cursor = page.items()[0].text();
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(keys.len(), 500);
}

#[test]
fn a_script_seen_by_one_proxy_runs_through_another_on_any_master_present_or_future() {
    let (shards, spare) = (Shard::start_many(2, 1, &Node::builder()), Node::start());
    let fleet = Fleet::start(2, Keyway::builder().shards(&shards));
    let [other, seer] = fleet.by_rank().map(|member| &member.keyway);
    let loaded = seer.client().ok(cmd!["SCRIPT", "LOAD", "return 1"]).text();
    assert_eq!(seer.client().ok(cmd!["EVAL", "return 2", 1, "k"]), 2);
    let evaluated = "7f923f79fe76194c868d7e1d0820de36700eb649";
    let run_on = |shard: &str| {
        let key = other.key_on(shard, "k");
        other.client().pipeline([loaded.as_str(), evaluated].map(|sha| cmd!["EVALSHA", sha, 1, key]))
    };
    let answers = [Reply::Int(1), Reply::Int(2)];
    wait_until("both scripts run on both shards", || run_on("a") == answers && run_on("b") == answers);

    wait_until("it runs without keys too", || other.client().call(cmd!["EVALSHA", loaded, 0]) == 1);
    let reader = seer.client().ok(cmd!["SCRIPT", "LOAD", "return redis.call('get', 'k')"]).text();
    assert!(other.client().call(cmd!["EVALSHA", reader, 0]).is_nil());

    wait_until("the replica has them", || {
        shards[0].replicas[0].call(cmd!["SCRIPT", "EXISTS", loaded, evaluated]) == [1, 1]
    });
    other.operate("/shards/a/switchover", json!({}));
    assert_eq!(run_on("a"), answers);
    other.operate("/shards", json!({"name": "c", "master": spare.address()}));
    wait_until("they run on the new shard", || run_on("c") == answers);
}

#[test]
fn the_check_before_a_second_shard_and_the_advice_cover_every_proxy() {
    let (shards, spare) = (Shard::start_many(1, 0, &Node::builder()), Node::start());
    let fleet = Fleet::start(2, Keyway::builder().shards(&shards).config(REFUSE));
    let [leader, follower] = fleet.by_rank().map(|member| &member.keyway);
    follower.client().ok(cmd!["RPOPLPUSH", "jobs:waiting", "jobs:active"]);

    let shard = json!({"name": "b", "master": spare.address()});
    let refused = leader.post("/shards", shard.clone());
    assert!(refused.status == 409 && refused.body.contains("jobs:waiting"), "{refused:?}");

    let advice = leader.operate("/advice", json!({"seconds": 1}));
    leader.operate("/placement", json!({"pins": advice["result"]["pins"]}));
    leader.operate("/shards", shard);
    follower.client().ok(cmd!["RPOPLPUSH", "jobs:waiting", "jobs:active"]);
}
