//! `keyway check --nodes`, and the same warnings from a running proxy.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::others::Sentinel;
use crate::site::*;
use crate::support::*;

/// The exit code and all the output, for one shard of these nodes.
pub fn check(config: &str, name: &str, master: &str, replicas: &[String]) -> (Option<i32>, String) {
    let dir = scratch_dir();
    let path = dir.path().join("proxy.toml");
    let shard = format!("[[shard]]\nname = {name:?}\nmaster = {master:?}\nreplicas = {replicas:?}");
    fs::write(&path, format!("{config}\n{shard}")).unwrap();
    let ended = run(keyway_command().args(["check", "--nodes", "--config"]).arg(path));
    (ended.code, ended.stdout + &ended.stderr)
}

#[track_caller]
pub fn assert_finds(config: &str, nodes: &[&Node], code: i32, texts: &[&str]) {
    let replicas: Vec<_> = nodes[1..].iter().map(|node| node.address()).collect();
    let (exit, output) = check(config, "a", &nodes[0].address(), &replicas);
    assert!(exit == Some(code) && texts.iter().all(|text| output.contains(text)), "{exit:?}: {output}");
}

#[test]
fn sound_nodes_pass_with_a_warning_if_they_share_a_host() {
    let master = Node::start();
    let (code, output) = check("", "a", &master.address(), &[]);
    assert!(code == Some(0) && !output.contains("warning:"), "{output}");
    assert_finds("", &[&master, &Node::replica_of(&master)], 0, &["same host"]);
}

#[test]
fn commands_that_are_renamed_or_forbidden_are_named() {
    let without = |command| Node::builder().config(format!("rename-command {command} \"\"")).start();
    assert_finds("", &[&without("CONFIG")], 0, &["CONFIG", "failover works"]);
    assert_finds("", &[&without("REPLICAOF"), &Node::start()], 1, &["missing the command REPLICAOF"]);
    let limited = Node::builder().config("user keyway on >pw ~* &* +@all -client|kill").start();
    assert_finds("backend = { username = \"keyway\", password = \"pw\" }", &[&limited], 0, &["CLIENT KILL"]);
}

#[test]
fn a_read_only_config_file_is_named() {
    let master = Node::start();
    fs::set_permissions(master.dir().join("redis.conf"), fs::Permissions::from_mode(0o444)).unwrap();
    assert_finds("", &[&master, &Node::replica_of(&master)], 0, &["read-only config file"]);
}

#[test]
fn cluster_mode_a_dead_node_and_a_node_listed_twice_are_errors() {
    let cluster_port = Port::reserve();
    let clustered =
        Node::builder().config(format!("cluster-enabled yes\ncluster-port {}", cluster_port.number()));
    assert_finds("", &[&clustered.start()], 1, &["cluster mode"]);
    let (node, dead) = (Node::start(), Port::reserve());
    let alias = Relay::to(&node.address());
    let (code, output) = check("", "a", &node.address(), &[alias.address(), dead.address()]);
    assert_eq!(code, Some(1));
    assert!(output.contains("under another name") && output.contains("cannot be checked"), "{output}");
}

#[test]
fn a_sentinel_must_know_the_shards_name() {
    let master = Node::start();
    let _replica = Node::replica_of(&master);
    let sentinel = Sentinel::start(&master);
    let config = format!("failover.sentinels = [{:?}]", sentinel.address());
    assert_finds(&config, &[&master], 0, &[]);
    let (code, output) = check(&config, "other", &master.address(), &[]);
    assert!(code == Some(1) && output.contains("knows no master"), "{output}");
}

#[test]
fn a_master_without_masterauth_is_warned_of_and_never_counts_as_a_replica() {
    let config = "backend.password = \"s3cret\"";
    let master = Node::builder().password("s3cret").config("masterauth \"\"").start();
    let replicas = vec![Node::builder().password("s3cret").replica_of(&master)];
    assert_finds(config, &[&master, &replicas[0]], 1, &["masterauth"]);
    let site = shard_of(master, replicas, config);
    let (old, new) = pair(&site);
    wait_for_event(&site.keyway, "has no masterauth");

    old.kill();
    wait_for_master(&site.keyway, new);
    old.restart();
    wait_for_event(&site.keyway, "cannot sync");
    assert_eq!(status(&site.keyway, &old.address())["healthy"], false);
    assert_eq!(site.keyway.metric("keyway_healthy_replicas", &[]), 0.0);
    assert!(!site.keyway.log().contains("s3cret"));
}
