//! Scripts that keyway runs itself: that they do what they do on a node, and can do no harm.

use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::like_redis::assert_like_redis;
use crate::support::*;
use crate::three_shards;

const ALWAYS: &str = "scripts.run_in_keyway = 'always'";
const PUSH: &str = "return redis.call('rpush', KEYS[1] .. ':q', ARGV[1])";
const LIBRARY: &str = "#!lua name=queues
    local function queue(keys) return keys[1] .. ':q' end
    redis.register_function('push', function(keys, args) return redis.call('rpush', queue(keys), args[1]) end)
    redis.register_function('bump', function(keys) return redis.call('incr', keys[1]) end)
    redis.register_function('fail', function() error('on purpose') end)
    redis.register_function{function_name = 'Peek', flags = {'no-writes'},
        callback = function(keys) return {redis.call('llen', queue(keys)), redis.pcall('del', 'a')} end}";

pub fn runs_in_keyway(site: &Deployment) -> f64 {
    site.keyway.metric("keyway_script_runs_total", &[])
}

/// Every key with its value.
fn contents(client: &mut Client) -> Vec<(String, Reply)> {
    let keys = crate::sorted(client.call("KEYS *").texts());
    keys.into_iter().map(|key| (key.clone(), client.call(["DUMP", &key]))).collect()
}

#[test]
fn every_script_gives_the_reply_and_leaves_the_data_that_it_does_on_a_node() {
    assert_scripts_alike(&three_shards(ALWAYS), &Node::start());
}

#[test]
fn mixed_servers_a_script_on_valkey_gets_valkeys_errors() {
    let valkey = || Node::builder().server(Server::Valkey);
    let shards = ["a", "b", "c"].map(|name| Shard::start(name, 0, &valkey()));
    let (site, plain) = (Deployment::over(shards.into(), ALWAYS), valkey().start());
    assert_scripts_alike(&site, &plain);
    let unknown = ["EVALSHA", &"0".repeat(40), "0"];
    assert_eq!(site.client().call(unknown), plain.client().call(unknown));

    plain.call("CONFIG SET busy-reply-threshold 100");
    let [expected, got] =
        [(plain.client(), plain.client()), (site.client(), site.client())].map(|(mut stuck, mut other)| {
            stuck.send(["EVAL", "while true do end", "0"]);
            wait_for("it is busy", || {
                Some(other.call("FUNCTION KILL")).filter(|reply| !reply.is_error_with("NOTBUSY"))
            })
        });
    assert_eq!(got, expected);
    plain.call("SCRIPT KILL");
}

/// Valkey hashes strings in its own way.
fn orders_tables_as_lua_does(node: &Node) -> bool {
    !node.call("INFO server").text().contains("valkey_version")
}

fn assert_scripts_alike(site: &Deployment, plain: &Node) {
    let is_ordered = orders_tables_as_lua_does(plain);
    let lines =
        include_str!("lua/api.txt").lines().filter(|line| !line.is_empty() && !line.starts_with("# "));
    let lines = lines.filter(|line| is_ordered || !line.starts_with("local order = {} for k in pairs"));
    let mut differences = Vec::new();
    for protocol in [2, 3] {
        let mut clients = [plain.client(), site.client()];
        for script in lines.clone().map(|line| line.replace("<LF>", "\n")) {
            let [expected, got] = clients.each_mut().map(|client| {
                client.pipeline([cmd!["HELLO", protocol], cmd!["FLUSHALL"]]);
                (client.call(["EVAL", &script, "2", "a:3", "b:3", "x", "7"]), contents(client))
            });
            if got != expected {
                differences
                    .push(format!("RESP{protocol}: {script}\n  redis: {expected:?}\n keyway: {got:?}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert!(runs_in_keyway(site) >= lines.count() as f64 * 1.8, "too few ran in keyway");
}

#[test]
fn cjson_cmsgpack_and_struct_treat_random_values_as_a_node_does() {
    let (site, plain) = (Deployment::start(1, 0, ALWAYS), Node::start());
    let most_fields = if orders_tables_as_lua_does(&plain) { 17 } else { 1 };
    for (library, seed) in ["cjson", "cmsgpack", "struct"].into_iter().flat_map(|it| [(it, 1), (it, 2)]) {
        let request = cmd!["EVAL", include_str!("lua/codecs.lua"), 0, seed, library, most_fields];
        let (expected, got) = (plain.client().ok(request.clone()), site.client().ok(request));
        assert_eq!((expected.items().len(), got.items().len()), (400, 400));
        for (expected, got) in expected.items().iter().zip(got.items()) {
            assert_eq!(got, expected, "{library} with seed {seed}");
        }
    }
    assert_eq!(runs_in_keyway(&site), 6.0);
}

#[test]
fn every_form_of_a_script_works_alone_and_in_transactions_wherever_it_runs() {
    let sha = Node::start().call(["SCRIPT", "LOAD", PUSH]).text();
    let load = format!("FUNCTION FLUSH | FUNCTION LOAD \"{}\"", LIBRARY.replace('\n', "\\n"));
    let changed = load.replace("':q'", "':other'");
    let conversations = [
        format!("SCRIPT FLUSH | EVALSHA {sha} 1 a:3 m | EVAL \"{PUSH}\" 1 a:3 m | EVALSHA {sha} 1 a:3 n | LLEN a:3:q"),
        format!("SCRIPT FLUSH | EVAL \"{PUSH}\" 1 a:3 m | SCRIPT EXISTS {sha} | SCRIPT FLUSH | EVALSHA {sha} 1 a:3 m"),
        format!("SCRIPT LOAD \"{PUSH}\" | EVALSHA_RO {sha} 1 a:3 m | EVAL_RO \"return redis.call('llen', 'b:3')\" 0"),
        format!("EVAL \"{PUSH}\" 2 a:3 | EVAL \"{PUSH}\" -1 | EVAL \"{PUSH}\" x | EVALSHA short 0"),
        format!("MULTI | SET b:3 1 | EVAL \"{PUSH}\" 1 jobs m | EVALSHA {sha} 1 jobs n | LLEN jobs:q | EXEC"),
        format!("SCRIPT FLUSH | MULTI | EVALSHA {sha} 1 a:3 m | SCRIPT LOAD \"{PUSH}\" | EVALSHA {sha} 1 b:3 m | EXEC"),
        format!("WATCH c:3 | MULTI | SELECT 2 | EVAL \"{PUSH}\" 1 a:3 m | EVAL \"error('x')\" 1 b:3 | EXEC | LLEN a:3:q"),
        "MULTI | EVAL \"redis.setresp(3) redis.call('select', 1) return redis.call('incr', 'c:3')\" 0 | GET c:3 | EXEC"
            .to_owned(),
        format!("{load} | FCALL push 1 a:3 m | FCALL_RO peek 1 a:3 | FCALL bump 1 b:3 | FCALL_RO push 1 a:3 m"),
        format!("{load} | FCALL fail 0 | FCALL missing 0 | FCALL push 2 a | MULTI | FCALL push 1 c:3 m | GET a:3 | EXEC"),
        format!("{load} | FCALL push 1 a:3 m | {changed} | FCALL push 1 a:3 m | LLEN a:3:other"),
        format!("{load} | FCALL push 1 a:3 m | FUNCTION DELETE queues | FCALL push 1 a:3 m"),
    ];
    for config in ["", ALWAYS] {
        assert_like_redis(&three_shards(config), &conversations.each_ref().map(String::as_str));
    }
}

#[test]
fn after_a_restart_a_proven_script_runs_by_its_sha_and_any_other_is_asked_for() {
    let site = three_shards("");
    let [push, count] = [PUSH, "return redis.call('incr', KEYS[1])"]
        .map(|it| site.client().ok(["SCRIPT", "LOAD", it]).text());
    wait_until("the nodes have the verdict", || {
        site.shard("b").master.info("number_of_cached_scripts") == "3"
    });
    site.keyway.restart();
    let mut client = site.client();
    assert_eq!(client.call(["EVALSHA", &count, "1", "b:3"]), 1);
    assert_eq!(client.call(["SCRIPT", "EXISTS", &count, &push]), [0, 0]);
    client.fails(["EVALSHA", &push, "1", "b:3", "m"], "NOSCRIPT");
    assert_eq!(client.call(["EVALSHA", &push, "1", "{b:3}", "m"]), 1);
    client.ok(["SCRIPT", "LOAD", PUSH]);
    assert_eq!(client.call(["EVALSHA", &push, "1", "b:3", "m"]), 1);
}

#[test]
fn nothing_of_one_script_is_left_for_the_next() {
    let site = Deployment::start(1, 0, &format!("workers = 1\n{ALWAYS}"));
    let mut client = site.client();
    let look = "return {cjson.encode(1/3), ('a'):rep(2), math.floor(1.5), #KEYS, collectgarbage('setpause', 200), false}";
    let before = client.ok(["EVAL", look, "0"]);
    for meddling in [
        "cjson.encode_number_precision(1) collectgarbage('setpause', 900) redis.setresp(3)",
        "getmetatable('').__index.rep = nil",
        "getmetatable('').__index = {}",
        "local _, real = pairs(math) rawset(real, 'floor', nil)",
        "getmetatable(_G).__index = nil",
        "table.foreach(_G, function(_, library) library.floor = nil end)",
    ] {
        client.call(["EVAL", meddling, "1", "a"]);
        assert_eq!(client.call(["EVAL", look, "0"]), before, "after {meddling}");
    }
}

#[test]
fn a_long_script_blocks_only_its_keys_and_can_be_killed_until_it_writes() {
    let site = three_shards("scripts.time_limit = '60s'");
    let (mut stuck, mut other, mut waiter) = (site.client(), site.client(), site.client());
    stuck.send([
        "EVAL",
        "redis.call('get', 'b:3') string.rep('a', 99):find(string.rep('.-', 30) .. 'b')",
        "0",
    ]);
    wait_until("it has read its key", || site.shard("b").master.calls_of("get") > 0);
    waiter.send("GET b:3");
    assert_eq!(other.call("INCR b:7"), 1);
    assert!(waiter.reply().is_error_with("BUSY"));
    other.fails("MSETNX a:3 1 b:3 1", "BUSY");
    // One of these waits for the other's locks, which have nothing to do with the script.
    site.shard("c").master.call("CLIENT PAUSE 400 WRITE");
    [&mut other, &mut waiter].into_iter().for_each(|client| client.send("RENAME b:7 c:3"));
    let replies = [other.reply(), waiter.reply()];
    assert!(replies.iter().all(|reply| *reply == "OK" || reply.is_error_with("no such key")), "{replies:?}");
    other.fails("FUNCTION KILL", "BUSY");
    assert_eq!(other.call("SCRIPT KILL"), "OK");
    assert!(stuck.reply().is_error_with("Script killed by user"));
    assert!(waiter.call("GET b:3").is_nil());
    other.fails("SCRIPT KILL", "NOTBUSY");

    site.keyway.reload("scripts.time_limit = '1s'");
    stuck.send(["EVAL", "redis.call('incr', 'b:3') while true do end", "0"]);
    wait_until("it has written", || other.call("SCRIPT KILL").is_error_with("UNKILLABLE"));
    assert!(stuck.reply().is_error_with("time_limit"));
    assert_eq!(other.call("GET b:3"), "1");
    for cause in ["killed", "time_limit"] {
        assert_eq!(site.keyway.metric("keyway_script_aborts_total", &[("cause", cause)]), 1.0);
    }
}

#[test]
fn no_busy_follows_the_reply_of_a_long_script() {
    let site = three_shards("");
    let (mut client, mut node) = (site.client(), site.shard("a").master.client());
    let script = "redis.call('incr', 'a:3') while not redis.call('get', 'c:7') do end return redis.call('incr', 'b:3')";
    client.send(["EVAL", script, "0"]);
    wait_until("it has begun", || node.call("GET a:3") == "1");
    site.client().fails("GET a:3", "BUSY");
    site.shard("c").master.call("SET c:7 1");
    assert_eq!(client.reply(), 1);
    assert_eq!(client.call("GET a:3"), "1");
}

#[test]
fn a_script_that_recurses_or_allocates_without_end_gets_an_error() {
    let site = three_shards(ALWAYS);
    let mut client = site.client();
    let (parentheses, sum) = (format!("return {}1", "(".repeat(100_000)), "+1".repeat(20_000));
    for (script, error) in [
        ("local function again() return 1 + again() end again()", "stack overflow"),
        ("local function again() ('a'):gsub('a', again) end again()", "stack overflow"),
        (
            "local text = string.rep('x', 1e5) while true do text = text .. text .. text .. text end",
            "not enough memory",
        ),
        ("return cmsgpack.unpack(string.rep('\\145', 1e5))", "stack overflow"),
        (&parentheses, "too many syntax levels"),
    ] {
        client.fails(["EVAL", script, "0"], error);
    }
    site.keyway.reload("scripts.run_in_keyway = 'auto'");
    assert_eq!(client.call(["EVAL", &format!("return 0{sum}"), "1", "a:3"]), 20_000);
}

/// The processes whose parent is the proxy.
fn interpreters(site: &Deployment) -> Vec<i32> {
    let listed = run(std::process::Command::new("ps").args(["-A", "-o", "pid=,ppid=,args="])).success();
    let proxy = site.keyway.pid().to_string();
    let rows = listed.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.filter(|row| row[1] == proxy && row.contains(&"lua-interpreter"))
        .map(|row| row[0].parse().unwrap())
        .collect()
}

#[test]
fn an_interpreter_holds_nothing_of_the_proxy_and_its_crash_costs_one_script() {
    let site = three_shards(&format!("workers = 1\n{ALWAYS}"));
    let mut client = site.client();
    client.send(["EVAL", "redis.call('incr', 'b:3') while true do end", "0"]);
    wait_until("it has written", || site.shard("b").master.call("GET b:3") == "1");
    for pid in interpreters(&site) {
        if cfg!(target_os = "linux") {
            assert_eq!(std::fs::read(format!("/proc/{pid}/environ")).unwrap(), b"");
            // Its socket twice, and two that lead nowhere.
            assert_eq!(std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count(), 4);
        }
        kill_process(Pid::from_raw(pid).unwrap(), Signal::KILL).unwrap();
    }
    assert!(client.reply().is_error_with("interpreter"));
    assert_eq!(client.call(["EVAL", "return redis.call('incr', 'b:3')", "0"]), 2);
}

#[test]
fn a_script_whose_proxy_dies_is_finished_once_and_its_interpreter_ends() {
    let site = three_shards("");
    // It waits between its writes for a key that only the test can set, on the node itself.
    let script = "local token = math.random(1e9) redis.call('rpush', 'a:3', token)
        while not redis.call('get', 'c:7') do end
        redis.call('rpush', 'b:3', token, redis.call('llen', 'a:3'))";
    site.client().send(["EVAL", script, "0"]);
    wait_until("it has begun", || site.shard("a").master.call("LLEN a:3") == 1);
    let orphans = interpreters(&site);
    assert!(!orphans.is_empty());
    site.keyway.kill();
    let is_running = |pid: &i32| {
        let state =
            run(std::process::Command::new("ps").args(["-o", "stat=", "-p", &pid.to_string()])).stdout;
        !state.trim().is_empty() && !state.contains('Z')
    };
    wait_until("its interpreters have ended", || !orphans.iter().any(is_running));
    site.shard("c").master.call("SET c:7 1");
    site.keyway.restart();
    let [first, second] = ["a:3", "b:3"].map(|key| site.client().ok(["LRANGE", key, "0", "-1"]).texts());
    assert_eq!((first.len(), second), (1, vec![first[0].clone(), "1".to_owned()]));
}

#[test]
fn a_replay_takes_the_way_that_the_script_took_though_its_watch_and_its_subscribers_are_gone() {
    let site = three_shards("");
    let script = "local heard = redis.call('publish', 'news', 'm') redis.call('rpush', 'a:3', heard)
        while not redis.call('get', 'c:7') do end
        redis.call('rpush', 'b:3', heard)";
    let (mut client, mut subscriber) = (site.client(), site.client());
    subscriber.ok("SUBSCRIBE news");
    client.ok("WATCH c:3");
    client.send_all([&["MULTI"][..], &["EVAL", script, "0"], &["EXEC"]]);
    wait_until("it has begun", || site.shard("a").master.call("LLEN a:3") == 1);
    site.keyway.kill();
    site.shard("c").master.call("SET c:7 1");
    site.keyway.restart();
    for key in ["a:3", "b:3"] {
        assert_eq!(site.client().call(["LRANGE", key, "0", "-1"]), ["1"], "{key}");
    }
}

#[test]
fn a_reply_that_rests_on_an_unrecorded_read_comes_only_once_no_replay_can_follow() {
    let site = three_shards("");
    let (mut client, mut node) = (site.client(), site.shard("a").master.client());
    client.send([
        "EVAL",
        "redis.call('incr', 'a:3') while not redis.call('get', 'c:7') do end return 7",
        "0",
    ]);
    wait_until("it has begun", || node.call("GET a:3") == "1");
    node.ok("CLIENT PAUSE 60000 WRITE");
    site.shard("c").master.call("SET c:7 1");
    wait_until("its records are to be deleted", || node.info("blocked_clients").as_deref() != Some("0"));
    assert!(client.is_silent_for(Duration::from_millis(20)));
    node.ok("CLIENT UNPAUSE");
    assert_eq!(client.reply(), 7);
}

#[test]
fn a_subscriber_that_hears_a_script_finds_all_its_writes() {
    let site = three_shards("");
    let (mut client, mut subscriber) = (site.client(), site.client());
    subscriber.ok("SUBSCRIBE news");
    let script = "redis.call('publish', 'news', 'first') redis.call('publish', 'news', 'second')
        while not redis.call('get', 'c:7') do end
        redis.call('set', 'b:3', 'v') error('at the end')";
    client.send(["EVAL", script, "0"]);
    wait_until("it has published", || site.shard("c").master.calls_of("get") > 0);
    assert_eq!(site.masters().map(|node| node.calls_of("publish")).sum::<u64>(), 0);
    site.shard("c").master.call("SET c:7 1");
    for message in ["first", "second"] {
        assert_eq!(subscriber.reply(), ["message", "news", message]);
    }
    assert_eq!(site.client().call("GET b:3"), "v");
    assert!(client.reply().is_error_with("at the end"));
}

#[test]
fn a_script_that_fills_the_proxy_is_ended_and_its_transaction_goes_on() {
    let site = three_shards("");
    site.client().ok("SETRANGE c:3 33000000 x");
    let greedy = "for _ = 1, 10 do redis.call('get', 'c:3') end";
    let requests = [&["MULTI"][..], &["INCR", "a:3"], &["EVAL", greedy, "0"], &["EXEC"]];
    let replies = site.client().pipeline(requests).pop().unwrap();
    assert!(replies[0] == 1 && replies[1].is_error_with("256 MiB"), "{replies:?}");
}

#[test]
fn a_users_limits_apply_to_each_call_of_its_scripts() {
    let users = "clients.allow_anonymous = true\nclients.user = [
        { name = 'team', password = 'pw', keys = ['team:*'] },
        { name = 'careful', password = 'pw', deny = ['del'] },
        { name = 'reader', password = 'pw', read_only = true }]";
    for shards in [1, 3] {
        let site = Deployment::start(shards, 0, users);
        let [mut team, mut careful, mut reader] = ["team", "careful", "reader"].map(|user| {
            let mut client = site.client();
            client.ok(["AUTH", user, "pw"]);
            client
        });
        site.client().ok("SET secret 1");
        assert_eq!(team.call(["EVAL", "return redis.call('incr', KEYS[1])", "1", "team:n"]), 1);
        assert_eq!(runs_in_keyway(&site), 0.0);
        assert_eq!(team.call(["EVAL", PUSH, "1", "team:{jobs}", "m"]), 1);
        team.fails(["EVAL", "return 1", "1", "secret"], "NOPERM");
        for call in
            ["'get', 'secret'", "'flushall'", "'sort', KEYS[1], 'by', '*'", "'copy', 'secret', KEYS[1]"]
        {
            team.fails(["EVAL", &format!("return redis.call({call})"), "1", "team:{jobs}"], "NOPERM");
        }
        let listed = team.ok(["EVAL", "return redis.call('keys', '*')", "0"]).texts();
        assert_eq!(crate::sorted(listed), ["team:n", "team:{jobs}:q"]);
        assert!(team.call(["EVAL", "return redis.acl_check_cmd('get', 'secret')", "0"]).is_nil());
        for script in ["return redis.call('del', KEYS[1])", "return redis.call('de' .. 'l', KEYS[1])"] {
            careful.fails(["EVAL", script, "1", "{secret}"], "NOPERM");
            let replies = careful.pipeline([&["MULTI"][..], &["EVAL", script, "1", "secret"], &["EXEC"]]);
            assert!(replies[2][0].is_error_with("NOPERM"), "{replies:?}");
        }
        assert_eq!(reader.call(["EVAL_RO", "return redis.call('get', ARGV[1])", "0", "secret"]), "1");
        reader.fails(["EVAL_RO", "return redis.call('del', ARGV[1])", "0", "secret"], "not allowed");
        assert_eq!(site.client().call("GET secret"), "1");
    }
}

#[test]
fn a_monitor_sees_each_call_and_a_subscriber_each_message_of_a_script_in_keyway() {
    let site = three_shards("");
    let (mut monitor, mut subscriber) = (site.client(), site.client());
    subscriber.ok("SUBSCRIBE news");
    monitor.ok("MONITOR");
    let script =
        "redis.call('select', 2) redis.call('set', 'b:3', 'v') return redis.call('publish', 'news', 'set')";
    assert_eq!(site.client().call(["EVAL", script, "0"]), 1);
    assert_eq!(subscriber.reply(), ["message", "news", "set"]);
    site.client().ok("ECHO end");
    let lines = std::iter::repeat_with(|| monitor.reply().text()).take_while(|line| !line.contains("ECHO"));
    let calls: Vec<_> = lines.skip(1).map(|line| line.split_once(' ').unwrap().1.to_owned()).collect();
    assert_eq!(
        calls,
        [r#"[0 lua] "select" "2""#, r#"[2 lua] "set" "b:3" "v""#, r#"[2 lua] "publish" "news" "set""#]
    );
}

#[test]
fn full_nodes_take_the_writes_of_a_script_in_keyway_only_with_allow_oom() {
    let site = three_shards(ALWAYS);
    let mut client = site.client();
    let body = "redis.call('mset', 'a:3', 1, 'b:3', 2) return redis.call('incr', 'c:3')";
    let function = format!("function_name = 'f', flags = {{'allow-oom'}}, callback = function() {body} end");
    client.ok(["FUNCTION", "LOAD", &format!("#!lua name=full\nredis.register_function{{{function}}}")]);
    site.masters().for_each(|node| drop(node.call("CONFIG SET maxmemory 1")));
    client.fails(["EVAL", body, "0"], "OOM");
    assert_eq!(client.call("DBSIZE"), 0);
    assert_eq!(client.call(["EVAL", &format!("#!lua flags=allow-oom\n{body}"), "0"]), 1);
    assert_eq!(client.call("FCALL f 0"), 2);
}

#[test]
fn full_nodes_serve_a_script_in_keyway_that_needs_no_more_memory() {
    let site = three_shards(ALWAYS);
    let mut client = site.client();
    client.pipeline(["XADD a:3 1-1 f v", "SET b:3 1", "SET c:3 1 PX 4900"]);
    site.masters().for_each(|node| drop(node.call("CONFIG SET maxmemory 1")));
    for call in
        ["'get', 'c:3'", "'xread', 'streams', 'a:3', 0", "'rename', 'b:3', 'b:7'", "'publish', 'a', 'b'"]
    {
        client.ok(["EVAL", &format!("return redis.call({call})"), "0"]);
    }
}

#[test]
fn no_key_expires_within_a_script_in_keyway() {
    let site = three_shards("");
    let script = "redis.call('set', 'a:3', 1, 'px', 1) redis.call('set', 'b:3', 1, 'px', 4000)
        local began = redis.call('time') repeat local now = redis.call('time') until (now[1] - began[1]) * 1e6 + now[2] - began[2] > 2e4
        return {redis.call('incr', 'a:3'), redis.call('ttl', 'b:3') <= 4}";
    let mut client = site.client();
    assert_eq!(client.call(["EVAL", script, "0"]), [2, 1]);
    wait_until("the key expires", || client.call("EXISTS a:3") == 0);
    assert!(client.call("PTTL b:3").int() <= 4000);
}

#[test]
fn the_operator_sees_why_a_script_runs_in_keyway_and_the_pin_that_sends_it_back() {
    let site = three_shards("");
    let mut client = site.client();
    let sha = client.ok(["SCRIPT", "LOAD", PUSH]).text();
    client.pipeline([["EVALSHA", &sha, "1", "jobs:mail", "m"]; 3]);
    let listed = &site.keyway.get("/scripts")[0];
    assert_eq!(
        (&listed["name"], &listed["runs"], &listed["calls"]),
        (&sha.as_str().into(), &3.into(), &3.into())
    );
    assert_eq!(listed["reason"], "line 1: a key of RPUSH may not be one of the declared keys");
    let pin = listed["pin"].as_str().unwrap();
    assert!(site.keyway.cli(&["scripts"]).success().contains(pin));

    let words: Vec<_> = pin.split(' ').skip(1).map(|word| word.trim_matches('\'')).collect();
    site.keyway.cli(&words).success();
    assert_eq!(client.call(["EVALSHA", &sha, "1", "jobs:mail", "m"]), 4);
    assert_eq!(runs_in_keyway(&site), 3.0);
}
