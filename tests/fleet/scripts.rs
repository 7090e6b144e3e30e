//! Scripts that run in keyway, through several proxies.

use std::thread;

use crate::fleet::*;
use crate::support::*;

fn two_proxies(shards: &[Shard], config: &str) -> Fleet {
    Fleet::start(2, Keyway::builder().shards(shards).config(config))
}

#[test]
fn a_script_is_fetched_from_the_proxy_that_has_it_and_is_atomic_through_both() {
    let shards = Shard::start_many(3, 0, &Node::builder());
    let fleet = two_proxies(&shards, "");
    let [first, second] = fleet.by_rank().map(|member| &member.keyway);
    let step = "local count = redis.call('get', 'a:3') or 0 redis.call('set', 'b:3', count + 1)
        redis.call('set', 'a:3', redis.call('get', 'b:3')) return count + 1";
    let [sha, other] =
        [step, "return redis.call('get', 'c:3')"].map(|it| first.client().ok(["SCRIPT", "LOAD", it]).text());
    assert_eq!(second.client().call(["SCRIPT", "EXISTS", &other, &"0".repeat(40)]), [1, 0]);
    let mut counts: Vec<_> = thread::scope(|scope| {
        let count = |proxy: &Keyway| {
            let (mut client, sha) = (proxy.client(), &sha);
            scope.spawn(move || Vec::from_iter((0..25).map(|_| client.ok(["EVALSHA", sha, "0"]).int())))
        };
        [first, second, first, second].map(count).into_iter().flat_map(|it| it.join().unwrap()).collect()
    });
    counts.sort_unstable();
    assert_eq!(counts, Vec::from_iter(1..=100));
}

#[test]
fn a_long_script_is_killed_through_another_proxy() {
    let shards = Shard::start_many(2, 0, &Node::builder());
    let fleet = two_proxies(&shards, "");
    let [first, second] = fleet.by_rank().map(|member| &member.keyway);
    let mut stuck = first.client();
    stuck.send(["EVAL", "redis.call('get', 'k') while true do end", "0"]);
    wait_until("it is killed", || second.client().call("SCRIPT KILL") == "OK");
    assert!(stuck.reply().is_error_with("Script killed by user"));
    second.client().fails("SCRIPT KILL", "NOTBUSY");
}

#[test]
fn another_proxy_finishes_a_dead_ones_scripts_with_the_refusals_and_ends_that_they_met() {
    let shards = Shard::start_many(3, 0, &Node::builder());
    let config = "scripts.time_limit = '1s'\nclients.allow_anonymous = true
        clients.user = [{ name = 'careful', password = 'pw', deny = ['del'] }]";
    let fleet = two_proxies(&shards, config);
    let [survivor, victim] = fleet.by_rank().map(|member| &member.keyway);
    let mut client = victim.client();
    client.ok("AUTH careful pw");
    let endless = "redis.call('rpush', 'a:3', 'first') while true do end";
    // It waits between its writes for a key that only the test can set, on the node itself.
    let waiting = "local refusal = redis.pcall('del', 'a:3') redis.call('select', 1) redis.call('rpush', 'b:3', 'second')
        while not redis.call('get', 'c:7') do end
        redis.call('select', 0) redis.call('rpush', 'a:3', refusal.err:sub(1, 6), redis.pcall('del', 'a:3').err:sub(1, 6))";
    survivor.reload("scripts.time_limit = '60s'");
    for request in
        [&["MULTI"][..], &["EVAL", endless, "0"], &["EVAL", waiting, "0"], &["INCR", "c:3"], &["EXEC"]]
    {
        client.send(request);
    }
    let [mut b, mut c] = [1, 2].map(|shard| shards[shard].master.client());
    b.ok("SELECT 1");
    wait_until("the second script has begun", || b.call("LLEN b:3") == 1);
    victim.kill();
    c.pipeline(["SELECT 1", "SET c:7 1"]);
    let mut reader = survivor.client();
    wait_until("it is finished", || reader.call("GET c:3") == "1");
    assert_eq!(reader.call("LRANGE a:3 0 -1"), ["first", "NOPERM", "NOPERM"]);
    assert_eq!(b.call("LLEN b:3"), 1);
}
