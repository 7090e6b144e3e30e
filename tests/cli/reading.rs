use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use serde_json::json;

use crate::support::*;
use crate::{assert_fails, cli, json_of};

#[test]
fn status_gives_the_verdict_first_and_then_every_node() {
    let site = Deployment::start(2, 1, "");
    let status_that = |start: &str| {
        wait_for(start, || Some(cli(&site.keyway, "status").success()).filter(|text| text.starts_with(start)))
    };
    let status = status_that("healthy; 2 shards placed by slots");
    let row = status.lines().find(|line| line.contains(&site.shard("b").master.address())).unwrap();
    assert_eq!(
        row.split_whitespace().take(4).collect::<Vec<_>>(),
        ["b", &site.keyway.master_of("b"), "master", "8,192"]
    );

    let whole = json_of(&site.keyway, "status");
    assert_eq!(whole["shards"], site.keyway.get("/topology")["shards"]);
    assert_eq!(whole["nodes"].as_array().unwrap().len(), 4);
    assert_eq!(whole["proxies"][0]["leader"], true);

    site.shard("a").replicas[0].kill();
    status_that("DEGRADED: 1 replica");
    cli(&site.keyway, "freeze").success();
    site.shard("b").master.kill();
    assert!(status_that("DOWN: 1 master").contains("FROZEN"));
    assert_eq!(cli(&site.keyway, "health").success(), "ready\n");
    assert_eq!(json_of(&site.keyway, "unfreeze"), json!({"frozen": false}));
}

#[test]
fn locate_takes_any_key_and_a_database() {
    let site = Deployment::start(2, 0, "[[pin]]\nname = 'rest'\ndb = 1");
    let expected = format!("slot 12182 on shard b ({})\n", site.keyway.master_of("b"));
    assert_eq!(cli(&site.keyway, "locate foo").success(), expected);
    assert_eq!(json_of(&site.keyway, "locate foo --db 1")["pin"], "rest");
    let key = b"-a+b&c=\xff";
    let mut command = keyway_command();
    command.args(["--admin", &site.keyway.admin_address(), "locate", "--"]).arg(OsStr::from_bytes(key));
    assert!(run(&mut command).success().starts_with(&format!("slot {} ", slot_of(key))));
}

#[test]
fn the_token_comes_from_the_environment() {
    let site = Deployment::start(1, 0, "admin.token = 's3cret'");
    let with_token = |verb, token| {
        run(keyway_command().args([verb, "--admin", &site.keyway.admin_url()]).env("KEYWAY_TOKEN", token))
    };
    assert_fails(with_token("status", ""), 1, "set KEYWAY_TOKEN");
    assert_fails(with_token("status", "guess"), 1, "the token is wrong");
    with_token("status", "s3cret\n").success();
    with_token("health", "").success();
}

#[test]
fn the_clients_port_is_not_mistaken_for_the_api() {
    let site = Deployment::start(1, 0, "");
    assert_fails(cli(&site.keyway, &format!("health --admin {}", site.keyway.address())), 1, "admin port");
}

#[test]
fn a_key_cannot_steer_the_terminal() {
    let site = Deployment::start(1, 0, "");
    let key = "evil\u{1b}[2J\u{9b}\u{202e}\nforged";
    site.client().pipeline((0..4000).map(|_| cmd!["GET", key]));
    wait_until("the key is hot", || json_of(&site.keyway, "hotkeys")[0]["key"] == key);
    let table = cli(&site.keyway, "hotkeys").success();
    assert!(table.ends_with("evil\\u001b[2J\\u009b\\u202e\\nforged\n"), "{table}");
    assert!(cli(&site.keyway, "hotkeys --json").success().is_ascii());
}

#[test]
fn check_looks_at_the_nodes_only_when_asked() {
    let site = Deployment::start(1, 1, "");
    let line = format!("check --config {}", site.keyway.config_path().display());
    assert!(cli(&site.keyway, &format!("{line} --nodes")).success().contains("the nodes are ready"));
    site.keyway.kill();
    site.shard("a").master.kill();
    assert!(cli(&site.keyway, &line).success().ends_with("is valid: 1 shard, 1 replica\n"));
    let checked = cli(&site.keyway, &format!("{line} --nodes"));
    assert_eq!(checked.code, Some(1));
    assert!(checked.stdout.contains(&site.shard("a").master.address()), "{checked:?}");
}
