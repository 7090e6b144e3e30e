use toml::{Table, toml};

use crate::import;

const POOLS: &str = include_str!("../fixtures/nutcracker.yml");

/// A Redis pool with `lines` from line 4 on.
fn pool(lines: &str) -> String {
    format!("p:\n  listen: 127.0.0.1:22121\n  redis: true\n  {}\n", lines.replace('\n', "\n  "))
}

#[track_caller]
fn refused(yaml: &str, args: &[&str], words: &[&str]) {
    let result = import(yaml, args);
    assert_eq!((result.code, result.stdout.as_str()), (Some(1), ""), "{result:?}");
    assert!(words.iter().all(|word| result.stderr.contains(word)), "{words:?}: {}", result.stderr);
    assert!(!result.stderr.contains("hunter2"), "{}", result.stderr);
}

#[test]
fn each_of_the_eighteen_settings_is_carried_over_or_explained() {
    let output = import(POOLS, &["--pool", "sessions"]).success();
    let expected = toml! {
        listen = "0.0.0.0:22121"
        clients = { password = "0123" }
        backend = { password = "0123", db = 0, timeout = "400ms" }
        placement = { algorithm = "modulo", hash = "murmur", hash_tag = "::", cross_shard = "refuse" }
        failover = { enabled = false }
        shard = [
            { name = "east", master = "10.0.0.1:6379", weight = 2 },
            { name = "shard-1", master = "cache.prod:6379", weight = 1, ring_name = "Cache.Prod:6379" },
            { name = "shard-2", master = "10.0.0.3:11211", weight = 1, ring_name = "10.0.0.3" },
            { name = "shard-3", master = "[::1]:6379", weight = 1, ring_name = "::1:6379" },
        ]
    };
    assert_eq!(output.parse::<Table>().unwrap(), expected);
    let lines = POOLS.lines().skip(2).take(18);
    for setting in lines.map(|line| line.trim().split(':').next().unwrap()) {
        assert!(output.contains(setting), "{setting} is not mentioned:\n{output}");
    }
    assert!(output.contains("never rehashes") && output.contains("move no data"), "{output}");
}

#[test]
fn twemproxys_defaults_are_spelled_out() {
    let config: Table = import(POOLS, &["--pool", "local"]).success().parse().unwrap();
    let placement = toml! { algorithm = "ketama" hash = "fnv1a_64" hash_tag = "" cross_shard = "refuse" };
    assert_eq!(config["placement"], placement.into());
    assert_eq!(config["listen"].as_str(), Some("unix:/run/nutcracker/local.sock"));
    assert_eq!(config["socket_mode"].as_str(), Some("0660"));
}

#[test]
fn an_open_pool_without_a_password_stays_open() {
    let output = import(pool("servers: ['a:1:1']").replace("127.0.0.1", "0.0.0.0"), &[]).success();
    assert!(output.contains("\nallow_anonymous = true"), "{output}");
}

#[test]
fn the_manner_of_saving_changes_nothing() {
    let expected = import(POOLS, &["--pool", "sessions"]).success();
    let windows = format!("\u{feff}---\r\n{}", POOLS.replace('\n', " \r\n"));
    assert_eq!(import(&windows, &["--pool", "sessions"]).success(), expected);
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(import(utf16, &["--pool", "sessions"]).success(), expected);
}

#[test]
fn crc32_on_a_ring_is_kept_with_a_warning() {
    let result = import(pool("hash: crc32\nservers: ['a:1:1', 'b:1:1']"), &[]);
    assert!(result.stderr.contains("nearly all keys on one shard"), "{result:?}");
    assert!(result.success().contains("hash = \"crc32\""));
}

#[test]
fn a_pool_that_cannot_be_imported_gets_the_cause() {
    refused(POOLS, &[], &["--pool", "sessions", "local", "pages"]);
    refused(POOLS, &["--pool", "session"], &["no pool", "sessions"]);
    refused(POOLS, &["--pool", "pages"], &["memcached"]);
    refused(
        &pool("distribution: random\nservers: ['a:1:1', 'b:1:1']"),
        &[],
        &["line 4", "random", "no placement"],
    );
    refused(&pool("servers:\n- /run/redis.sock:1"), &[], &["line 5", "unix socket"]);
    refused(&pool("servers:\n- a:1:1 x\n- a:1:1 y"), &[], &["line 6", "two names"]);
}

#[test]
fn random_over_one_server_is_imported() {
    let output = import(pool("distribution: random\nservers: ['a:1:1']"), &[]).success();
    assert!(output.contains("algorithm = \"ketama\""), "{output}");
}

#[test]
fn a_value_that_twemproxy_refuses_is_named() {
    for (setting, value, cause) in [
        ("hash_tag", "", "empty"),
        ("hash_tag", "''", "empty"),
        ("redis_auth", "", "empty"),
        ("preconnect", "", "empty"),
        ("preconnect", "yes", "true, false"),
        ("backlog", "many", "whole number"),
        ("timeout", "+5", "whole number"),
    ] {
        refused(&pool(&format!("{setting}: {value}\nservers: ['a:1:1']")), &[], &["line 4", setting, cause]);
    }
}

#[test]
fn a_mistake_gets_its_line_and_never_the_password() {
    for (lines, words) in [
        ("hash: fnv1a64", ["line 4", "`fnv1a_64`?"]),
        ("hashtag: '{}'", ["line 4", "`hash_tag`?"]),
        ("hash_tag: {}", ["line 4", "quotes"]),
        ("hash: md5\nhash: md5", ["line 5", "line 4"]),
        ("servers:\n- 10.0.0.1:6379", ["line 5", "host:port:weight"]),
        ("servers:\n- a:1:0", ["line 5", "weight"]),
        ("servers:\n- a:1:1 x\n- b:1:1 x", ["line 6", "\"x\""]),
        ("hash:\u{a0}md5\ntimeout: 1", ["line 4", "no-break"]),
        ("servers:", ["line 4", "list"]),
        ("timeout: 400ms", ["line 4", "no unit"]),
        ("redis_auth: \"hunter2", ["line", "YAML"]),
        ("redis_auth: *hunter2", ["line 4", "quotes"]),
        ("redis_auth: &hunter2", ["line 4", "quotes"]),
        ("redis_auth: !hunter2", ["line 4", "quotes"]),
        ("redis_auth: [hunter2]", ["line 4", "quotes"]),
        ("redis_auth:hunter2", ["line", "YAML"]),
    ] {
        refused(&pool(lines), &[], &words);
    }
    refused("", &[], &["no pool"]);
    refused("listen: 127.0.0.1:1", &[], &["line 1", "expected a pool"]);
    refused(&"[".repeat(100_000), &[], &["line 1"]);
}
