//! Upgrades under traffic from a released keyway, whose binary `KEYWAY_TEST_RELEASE` names.

use std::path::PathBuf;
use std::process::Command;

use serde_json::json;

use crate::fleet::*;
use crate::support::*;

const SCRIPT: &str = "return redis.call('TYPE', KEYS[1])";

fn release() -> PathBuf {
    std::env::var_os("KEYWAY_TEST_RELEASE").expect("KEYWAY_TEST_RELEASE is not set").into()
}

/// Has `command` take the place of `running`, which has the config of `keyway`.
#[track_caller]
fn replace(keyway: &Keyway, running: &Process, mut command: Command) -> Process {
    command.args(["run", "--takeover", "--config"]).arg(keyway.config_path());
    let successor = Process::start(command);
    successor.wait_until_up(|| successor.log().contains("the old process has drained"));
    assert_eq!(running.wait_for_exit().code(), Some(0));
    successor
}

/// Replies that no upgrade may change. Of an error only the code counts, since its hint may get better.
fn replies(keyway: &Keyway, sha: &str) -> Vec<Reply> {
    let requests = [
        "MSET red 1 green 2 blue 3",
        "MGET red green blue none",
        "SUNION red green",
        &format!("EVALSHA {sha} 1 red"),
        &format!("EVALSHA {sha} 2 red green"),
        "MULTI",
        "INCR red",
        "INCR green",
        "EXEC",
        "MULTI",
        "INCR red",
        "GET {red}:none",
        "EXEC",
        "LPUSH red x",
        "DEL red green blue",
    ];
    let code = |reply| match reply {
        Reply::Error(text) => Reply::Error(text.split(' ').next().unwrap().to_owned()),
        other => other,
    };
    keyway.client().pipeline(requests).into_iter().map(code).collect()
}

#[track_caller]
fn assert_only_reconnected(writers: Writers, keyway: &Keyway, times: usize) {
    writers.wait_for_more(32);
    let audit = writers.audit(&mut keyway.client());
    audit.assert_nothing_lost();
    assert!(audit.errors.is_empty() && audit.disconnects == times, "{audit:?}");
}

#[test]
#[ignore = "needs KEYWAY_TEST_RELEASE"]
fn a_proxy_on_a_state_file_is_upgraded_in_mid_move_and_can_go_back() {
    let shards = Shard::start_many(2, 1, &Node::builder());
    let keyway = &Keyway::builder().shards(&shards).program(release()).start();
    let sha = keyway.client().ok(["SCRIPT", "LOAD", SCRIPT]).text();
    let (before, writers) = (replies(keyway, &sha), Fleet::writers([keyway]));
    let operation = begin_slow_move(keyway);
    wait_until("keys are copied", || {
        keyway.get(&format!("/operations/{}", operation["id"]))["keys_done"] != 0
    });

    let new = replace(keyway, keyway, keyway_command());
    assert_eq!(keyway.get(&format!("/operations/{}", operation["id"]))["state"], "running");
    keyway.finish(&operation);
    keyway.operate("/shards/b/switchover", json!({}));
    keyway.cli(&["backup", keyway.dir().join("backup").to_str().unwrap()]).success();
    assert_eq!(replies(keyway, &sha), before);

    let old = replace(keyway, &new, Command::new(release()));
    assert_eq!(replies(keyway, &sha), before);
    let _new = replace(keyway, &old, keyway_command());
    assert_moved(keyway, &shards);
    keyway.cli(&["placement", "--cross-shard", "atomic"]).success();
    assert_only_reconnected(writers, keyway, 3);
}

#[test]
#[ignore = "needs KEYWAY_TEST_RELEASE"]
fn a_proxy_on_a_state_file_is_upgraded_and_moved_to_etcd_in_one_step() {
    let (shards, etcd) = (Shard::start_many(2, 0, &Node::builder()), Etcd::start());
    let keyway = &Keyway::builder().shards(&shards).program(release()).start();
    let (writers, operation) = (Fleet::writers([keyway]), begin_slow_move(keyway));
    keyway.edit_config(format!("state.etcd = [{:?}]", etcd.url()));
    let _new = replace(keyway, keyway, keyway_command());
    keyway.finish(&operation);
    assert_moved(keyway, &shards);
    assert_only_reconnected(writers, keyway, 1);
}

#[test]
#[ignore = "needs KEYWAY_TEST_RELEASE"]
fn a_fleet_is_upgraded_one_proxy_at_a_time_and_works_under_a_leader_of_either_version() {
    let shards = Shard::start_many(2, 1, &Node::builder());
    let fleet = Fleet::start(3, Keyway::builder().shards(&shards).config(REPLICATED).program(release()));
    let [leader, second, third] = fleet.by_rank().map(|member| &member.keyway);
    let load = |proxy: &Keyway| proxy.client().ok(["SCRIPT", "LOAD", SCRIPT]).text();
    let sha = fleet.proxies().map(load).last().unwrap();
    let (before, writers) = (replies(leader, &sha), Fleet::writers(fleet.proxies()));
    let assert_same_replies = || fleet.proxies().for_each(|proxy| assert_eq!(replies(proxy, &sha), before));
    let backup = third.dir().join("backup");
    let (backup, switch) = (["backup", backup.to_str().unwrap()], ["placement", "--cross-shard", "atomic"]);

    let _third = replace(third, third, keyway_command());
    assert_same_replies();
    third.operate("/shards/a/switchover", json!({}));
    for refused in [&backup[..], &switch].map(|verb| third.cli(verb)) {
        assert!(refused.code == Some(1) && refused.stderr.contains("too old"), "{refused:?}");
    }

    let operation = begin_slow_move(third);
    let _leader = replace(leader, leader, keyway_command());
    // An election is won by chance, and a proxy that is restarted gives up the lead.
    let mut olds = Vec::new();
    while fleet.by_rank::<3>()[0].keyway.address() == second.address() {
        olds.push(replace(second, olds.last().unwrap_or(second), Command::new(release())));
    }
    third.finish(&operation);
    second.operate("/shards/b/switchover", json!({}));
    assert_same_replies();
    for refused in [&backup[..], &switch].map(|verb| third.cli(verb)) {
        assert!(refused.code == Some(1) && refused.stderr.contains("too old"), "{refused:?}");
    }

    let _second = replace(second, olds.last().unwrap_or(second), keyway_command());
    fleet.wait_until_whole();
    assert_same_replies();
    assert_moved(second, &shards);
    third.cli(&switch).success();
    third.cli(&backup).success();
    assert_only_reconnected(writers, second, 3 + olds.len());
}
