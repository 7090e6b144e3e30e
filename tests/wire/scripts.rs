//! Lua scripts and functions.

use crate::like_redis::assert_like_redis;
use crate::support::*;
use crate::{SPREAD, sizes, three_shards};

const INCREMENT: &str = "return redis.call('INCR', KEYS[1])";
const LIBRARY: &str = "#!lua name=counters
    redis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)
    redis.register_function{function_name = 'peek', flags = {'no-writes'},
        callback = function(keys) return redis.call('GET', keys[1]) end}";

fn sha_of(script: &str) -> String {
    use sha1::Digest;
    sha1::Sha1::digest(script).iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn a_script_seen_once_runs_by_its_sha_on_every_shard() {
    let site = three_shards("");
    for (round, introduction) in
        [&["SCRIPT", "LOAD", "_"][..], &["EVAL", "_", "1", "a:7"]].into_iter().enumerate()
    {
        let script = format!("{INCREMENT} -- {round}");
        let sha = sha_of(&script);
        site.client().fails(["EVALSHA", &sha, "1", "b:3"], "NOSCRIPT");
        site.client().ok(introduction.iter().map(|word| word.replace('_', &script)).collect::<Vec<_>>());
        for (key, sha) in SPREAD.into_iter().zip([&sha, &sha.to_uppercase(), &sha]) {
            assert_eq!(site.client().call(["EVALSHA", sha, "1", key]), round as i64 + 1);
        }
        assert_eq!(site.client().call(["SCRIPT", "EXISTS", &sha, &sha_of("other")]), [1, 0]);
    }
}

#[test]
fn a_script_is_loaded_in_order_within_pipelines_and_transactions() {
    let sha = sha_of(INCREMENT);
    let start = format!("SCRIPT FLUSH | EVAL \"{INCREMENT}\" 1 a:3");
    let conversations = [
        format!(
            "{start} | SET b:3 10 | EVALSHA {sha} 1 b:3 | INCRBY b:3 100 | EVALSHA {sha} 1 b:3 | GET b:3"
        ),
        format!("{start} | MULTI | SET c:3 5 | EVALSHA {sha} 1 c:3 | GET c:3 | EXEC"),
        format!("{start} | WATCH c:3 | MULTI | EVALSHA {sha} 1 c:3 | EXEC"),
        format!("{start} | SCRIPT EXISTS {sha} | SCRIPT FLUSH | SCRIPT EXISTS {sha} | EXISTS a:3"),
        format!("SCRIPT FLUSH | SCRIPT LOAD \"{INCREMENT}\" | EVALSHA {sha} 1 c:3 | SCRIPT FLUSH ASYNC"),
        format!("SCRIPT LOAD \"not lua\" | EVAL \"not lua\" 1 a:3 | SCRIPT EXISTS {}", sha_of("not lua")),
        "EVAL_RO \"return redis.call('GET', KEYS[1])\" 1 b:3 | SCRIPT KILL | SCRIPT FLUSH NOW".to_owned(),
    ];
    assert_like_redis(&three_shards(""), &conversations.each_ref().map(String::as_str));
}

#[test]
fn a_flushed_script_is_gone_from_every_shard() {
    let site = three_shards("");
    let mut client = site.client();
    let sha = client.ok(["SCRIPT", "LOAD", INCREMENT]).text();
    client.pipeline(SPREAD.map(|key| ["EVALSHA", &sha, "1", key]));
    site.client().ok("SCRIPT FLUSH");
    for key in SPREAD {
        client.fails(["EVALSHA", &sha, "1", key], "NOSCRIPT");
    }
}

#[test]
fn a_node_that_lost_its_scripts_gets_them_again() {
    let site = three_shards("");
    let mut client = site.client();
    let sha = client.ok(["SCRIPT", "LOAD", INCREMENT]).text();
    assert_eq!(client.call(["EVALSHA", &sha, "1", "b:3"]), 1);
    site.shard("b").master.call("SCRIPT FLUSH");
    assert_eq!(client.call(["EVALSHA", &sha, "1", "b:3"]), 2);
    site.shard("b").master.restart();
    wait_until("the shard serves again", || client.call("GET b:3").is_nil());
    assert_eq!(client.call(["EVALSHA", &sha, "1", "b:3"]), 1);
}

#[test]
fn a_script_without_keys_runs_only_if_it_can_touch_none() {
    let site = three_shards(REFUSE);
    let mut client = site.client();
    assert_eq!(client.call(["EVAL", "return ARGV[1]", "0", "plain"]), "plain");
    assert_eq!(client.call(["EVAL", "redis.pcall('time') return redis.call(\"PING\")", "0"]), "PONG");
    for script in [
        "return redis.call('SET', 'b:3', 1)",
        "redis.call('PING') return redis.pcall('set', 'b:3', 1)",
        "return redis.call(ARGV[1], 'b:3', 1)",
        "local run = redis.call return run('SET', 'b:3', 1)",
        "return redis['call']('SET', 'b:3', 1)",
        "return redis . call ('SET', 'b:3', 1)",
        "return redis.call('PING' and 'SET', 'b:3', 1)",
        "return redis.call('KEYS', '*')",
    ] {
        client.fails(["EVAL", script, "0", "SET"], "pin");
        let sha = client.ok(["SCRIPT", "LOAD", script]).text();
        client.fails(["EVALSHA", &sha, "0", "SET"], "pin");
    }
    assert_eq!(sizes(&site), [0, 0, 0]);
    client.fails(["EVALSHA", &sha_of("never seen"), "0"], "NOSCRIPT");
}

#[test]
fn a_script_without_keys_runs_on_the_pin_of_its_database() {
    let pins = "pin = [{ name = 'jobs', keys = ['job:*'] }, { name = 'rest', db = 1 }]";
    let site = three_shards(&format!("{REFUSE}\n{pins}"));
    let mut client = site.client();
    let script = ["EVAL", "return redis.call('INCR', 'a:3')", "0"];
    client.fails(script, "pin");
    client.ok("SELECT 1");
    assert_eq!(client.call(script), 1);
    assert_eq!(client.call("GET a:3"), "1");
}

#[test]
fn functions_are_loaded_listed_and_deleted_on_every_shard() {
    let site = three_shards(REFUSE);
    let mut client = site.client();
    let libraries =
        || site.masters().map(|node| node.call("FUNCTION LIST").items().len()).collect::<Vec<_>>();
    assert_eq!(client.call(["FUNCTION", "LOAD", LIBRARY]), "counters");
    client.fails(["FUNCTION", "LOAD", LIBRARY], "already exists");
    for key in SPREAD {
        assert_eq!(client.call(["FCALL", "bump", "1", key]), 1);
        assert_eq!(client.call(["FCALL_RO", "peek", "1", key]), "1");
    }
    assert_eq!(sizes(&site), [1, 1, 1]);
    client.fails("FCALL bump 2 a:3 b:3", "CROSSSLOT");
    assert_eq!(client.call("FUNCTION LIST").items().len(), 1);

    let dump = client.ok("FUNCTION DUMP");
    client.ok("FUNCTION DELETE counters");
    assert_eq!(libraries(), [0, 0, 0]);
    client.ok(cmd!["FUNCTION", "RESTORE", dump.bytes()]);
    assert_eq!(libraries(), [1, 1, 1]);
    client.ok("FUNCTION FLUSH");
    assert_eq!(libraries(), [0, 0, 0]);
}

#[test]
fn script_kill_reaches_the_shard_that_is_busy() {
    let node = Node::builder().config("busy-reply-threshold 50");
    let site = Deployment::over(Shard::start_many(3, 0, &node), "workers = 1\nbackend.timeout = '60s'");
    let (mut stuck, mut rescuer) = (site.client(), site.client());
    stuck.send(["EVAL", "while true do end", "1", "b:3"]);
    wait_until("the node is busy", || site.shard("b").master.client().call("PING").is_error_with("BUSY"));
    assert_eq!(rescuer.call("SCRIPT KILL"), "OK");
    assert!(stuck.reply().is_error_with("killed"));
}
