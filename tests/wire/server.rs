//! Commands that are answered for the proxy as a whole, and those that it refuses.

use std::time::SystemTime;

use crate::support::*;
use crate::three_shards;

#[test]
fn info_describes_one_standalone_master_with_the_sums_of_the_shards() {
    let node = Node::builder().config("maxmemory 100mb\nmaxmemory-policy allkeys-lru");
    let site = Deployment::over(Shard::start_many(3, 1, &node), "");
    let mut client = site.client();
    client.pipeline(SPREAD_MEGABYTES);
    client.pipeline(["SET a:7 v EX 1000", "SELECT 3", "MSET b:3 1 c:3 1"]);

    let info = client.call("INFO").info();
    assert_eq!(info["redis_mode"], "standalone");
    assert_eq!(info["role"], "master");
    assert_eq!(info["cluster_enabled"], "0");
    assert_eq!(info["loading"], "0");
    assert_eq!(info["maxmemory_policy"], "allkeys-lru");
    assert_eq!(info["redis_version"], site.shards[0].master.info("redis_version"));
    assert_eq!(info["maxmemory"], (300 << 20).to_string());
    assert!(info["used_memory"].parse::<u64>().unwrap() > 15_000_000, "{info:?}");
    assert!(info["db0"].starts_with("keys=4,expires=1,"), "{info:?}");
    assert!(info["db3"].starts_with("keys=2,expires=0,"), "{info:?}");

    let section = client.call("INFO KeySpace").text();
    assert!(section.starts_with("# Keyspace\r\ndb0:") && !section.contains("role"), "{section}");
    let two = client.call("INFO memory replication").info();
    assert!(two.contains_key("used_memory") && two.contains_key("role") && !two.contains_key("db0"));
    assert_eq!(client.call("INFO nosuchsection"), "");
    assert!(matches!(site.client().resp3().call("INFO everything"), Reply::Verbatim(_)));
    assert_eq!(client.call("ROLE")[0], "master");
}

const SPREAD_MEGABYTES: [&str; 3] =
    ["SETRANGE a:3 5000000 x", "SETRANGE b:3 5000000 x", "SETRANGE c:3 5000000 x"];

#[test]
fn mixed_servers_report_the_oldest_version() {
    let servers = [("a", Server::Redis8), ("b", Server::System), ("c", Server::Valkey)];
    let shards = servers.map(|(name, server)| Shard::start(name, 0, &Node::builder().server(server)));
    let site = Deployment::over(shards.into(), "");
    let oldest = site.masters().min_by_key(|node| node.version()).unwrap().info("redis_version");
    let mut client = site.client();
    assert_eq!(client.info("redis_version").unwrap(), oldest);
    assert_eq!(*client.call("HELLO 3").field("version"), oldest);
}

#[test]
fn time_is_the_present() {
    let site = three_shards("");
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros();
    let (before, time, after) = (now(), site.client().call("TIME").texts(), now());
    let micros = time[0].parse::<u128>().unwrap() * 1_000_000 + time[1].parse::<u128>().unwrap();
    assert!((before..=after).contains(&micros), "{time:?}");
}

#[test]
fn command_describes_the_commands_as_a_node_does() {
    let site = three_shards("");
    let (mut client, mut node) = (site.client(), site.shards[0].master.client());
    let all = client.call("COMMAND");
    assert_eq!(client.call("COMMAND COUNT"), all.items().len() as i64);
    for name in ["get", "mset", "zunionstore", "eval", "blpop", "xread"] {
        let theirs = node.call(["COMMAND", "INFO", name]);
        let listed = all.items().iter().find(|entry| entry[0] == name).expect(name);
        for ours in [listed, &client.call(["COMMAND", "INFO", name])[0]] {
            // The name, the arity and the three key positions.
            assert_eq!([0, 1, 3, 4, 5].map(|at| &ours[at]), [0, 1, 3, 4, 5].map(|at| &theirs[0][at]));
        }
    }
    assert!(client.call("COMMAND INFO nosuch")[0].is_nil());
    assert_eq!(client.call("COMMAND GETKEYS EVAL script 2 a:3 b:3 arg"), ["a:3", "b:3"]);
    assert_eq!(client.call("COMMAND DOCS get")[0], "get");
    assert!(client.call("COMMAND LIST").texts().contains(&"hset".to_owned()));
}

#[test]
fn config_get_reads_a_master_and_withholds_secrets() {
    let node = Node::builder().password("of-nodes").config("maxmemory-samples 7");
    let site = Deployment::over(Shard::start_many(3, 0, &node), "backend.password = 'of-nodes'");
    for mut client in [site.client(), site.client().resp3()] {
        assert_eq!(client.call("CONFIG GET maxmemory-samples"), ["maxmemory-samples", "7"]);
        for pattern in ["*", "requirepass", "REQUIREPASS", "m?sterauth", "databases *auth* *pass*"] {
            let request = format!("CONFIG GET {pattern}");
            let replies = client.pipeline([&request, "MULTI", &request, "EXEC"]);
            assert!(!format!("{replies:?}").contains("of-nodes"), "{pattern}: {replies:?}");
        }
    }
}

#[test]
fn config_set_is_refused_until_allowed_and_then_reaches_every_node() {
    let site = Deployment::start(2, 1, "");
    let mut client = site.client();
    let samples = |node: &Node| node.call("CONFIG GET maxmemory-samples")[1].text();
    client.fails("CONFIG SET maxmemory-samples 9", "allow_config_set");
    assert!(site.masters().all(|node| samples(node) == "5"));

    site.keyway.reload("clients.allow_config_set = true");
    wait_until("it is allowed", || client.call("CONFIG SET maxmemory-samples 9") == "OK");
    assert!(site.shards.iter().flat_map(Shard::nodes).all(|node| samples(node) == "9"));
    client.fails("CONFIG SET maxmemory-samples many", "ERR");
}

#[test]
fn slowlog_records_slow_requests_of_any_worker_without_passwords() {
    let site = three_shards("clients = { slower_than = '100ms', password = 'hush' }");
    let [mut slow, mut reader] = [site.client(), site.client()];
    slow.ok("HELLO 2 AUTH default hush SETNAME sloth");
    reader.ok("AUTH hush");
    site.shard("b").master.call("CLIENT PAUSE 500 WRITE");
    slow.pipeline(["SET b:3 value", "AUTH hush"]);

    let entries = reader.call("SLOWLOG GET -1");
    let entry = entries.items().iter().find(|entry| entry[3] == ["SET", "b:3", "value"]).expect("no entry");
    assert!(entry[2].int() >= 100_000, "{entry:?}");
    assert_eq!(entry[5], "sloth");
    assert!(!format!("{entries:?}").contains("hush"));
    assert!(reader.call("SLOWLOG LEN").int() >= 1);
    reader.ok("SLOWLOG RESET");
    assert!(reader.call("SLOWLOG GET").items().iter().all(|entry| entry[3][0] != "SET"));
}

#[test]
fn commands_that_would_subvert_the_proxy_are_refused_on_an_open_connection() {
    for shards in [1, 3] {
        let site = Deployment::start(shards, 0, "");
        let mut client = site.client();
        client.ok("SET a:3 v");
        let own_port = site.shards[0].master.port();
        for request in [
            &format!("REPLICAOF 127.0.0.1 {own_port}"),
            "SLAVEOF NO ONE",
            "FAILOVER",
            "SHUTDOWN NOSAVE",
            "DEBUG SLEEP 0",
            &format!("MIGRATE 127.0.0.1 {own_port} a:3 1 100"),
            "SWAPDB 0 1",
            "SYNC",
            "PSYNC ? -1",
            "REPLCONF listening-port 1",
            "ACL SETUSER intruder on",
            "MODULE LOAD nothing.so",
            "CLIENT PAUSE 100000",
            "CONFIG REWRITE",
            "SCRIPT DEBUG YES",
        ] {
            let error = client.fails(request, "ERR");
            assert!(!error.contains("unknown"), "{request}: {error:?} does not say why");
            assert_eq!(client.call("GET a:3"), "v", "after {request}");
        }
        assert!(site.masters().all(Node::is_master));
    }
}

#[test]
fn each_request_is_counted_once_under_a_bounded_set_of_names() {
    let site = three_shards("");
    site.client().pipeline([
        "MGET a:3 b:3 c:3",
        "GeT a:3",
        "GET b:3",
        "MULTI",
        "INCR c:3",
        "EXEC",
        "made-up-name",
    ]);
    let count = |command| site.keyway.metric("keyway_requests_total", &[("command", command)]);
    assert_eq!(["mget", "get", "multi", "incr", "exec"].map(count), [1.0, 2.0, 1.0, 1.0, 1.0]);
    assert!(!site.keyway.metrics().contains("made-up-name"));
}
