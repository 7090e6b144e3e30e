use std::process::Command;

use serde_json::json;

use crate::import;
use crate::support::{Client, Keyway, KeywayBuilder, Node, Port, Process, cmd, scratch_dir, wait_until};

const HASHES: [&str; 12] = [
    "one_at_a_time",
    "md5",
    "crc16",
    "crc32",
    "crc32a",
    "fnv1_64",
    "fnv1a_64",
    "fnv1_32",
    "fnv1a_32",
    "hsieh",
    "murmur",
    "jenkins",
];

/// A running twemproxy with one pool.
struct Nutcracker {
    yaml: String,
    port: Port,
    _process: Process,
}

impl Nutcracker {
    /// `servers` pairs each node with what follows its address, such as `2 name`.
    fn start<'a>(settings: &[&str], servers: impl IntoIterator<Item = (&'a Node, &'a str)>) -> Nutcracker {
        let (port, stats, dir) = (Port::reserve(), Port::reserve(), scratch_dir());
        let mut yaml = format!("pool:\n  listen: {}\n  redis: true\n", port.address());
        yaml.extend(settings.iter().map(|setting| format!("  {setting}\n")));
        yaml += "  servers:\n";
        yaml.extend(servers.into_iter().map(|(node, rest)| format!("  - {}:{rest}\n", node.address())));
        let path = dir.path().join("nutcracker.yml");
        std::fs::write(&path, &yaml).unwrap();
        let mut command = Command::new("nutcracker");
        command.arg("-c").arg(path).args(["-a", "127.0.0.1", "-s", &stats.number().to_string()]);
        let process = Process::start(command);
        process.wait_until_up(|| Client::try_connect(&port.address()).is_ok());
        Nutcracker { yaml, port, _process: process }
    }

    fn client(&self) -> Client {
        Client::connect(&self.port.address())
    }

    /// The imported file, on a port of its own.
    fn successor(&self) -> KeywayBuilder {
        let mut config: toml::Table = import(&self.yaml, &[]).success().parse().unwrap();
        config.remove("listen");
        Keyway::builder().config(config.to_string())
    }
}

/// Text, hash tags whole and broken, and binary keys of every length from 0 to 49.
fn keys(count: usize) -> Vec<Vec<u8>> {
    // Where C's `char` is unsigned, as on ARM Linux, twemproxy differs from itself on x86 above 127.
    let highest = if std::ffi::c_char::MIN == 0 { 127 } else { 255 };
    let mut random = fastrand::Rng::with_seed(6);
    let key = |n: usize| match n % 4 {
        1 => format!("user:{n}:name").into_bytes(),
        2 => (0..8).map(|_| random.choice(*b"{}:$ab").unwrap()).collect(),
        _ => (0..n / 4 % 50).map(|_| random.u8(..=highest)).collect(),
    };
    (0..count).map(key).collect()
}

fn write(client: &mut Client, keys: &[Vec<u8>], value: &str) {
    assert!(
        client.pipeline(keys.iter().map(|key| cmd!["SET", key, value])).iter().all(|reply| *reply == "OK")
    );
}

#[track_caller]
fn expect(client: &mut Client, keys: &[Vec<u8>], value: &str, pool: &str) {
    for (key, reply) in keys.iter().zip(client.pipeline(keys.iter().map(|key| cmd!["GET", key]))) {
        assert_eq!(reply, value, "key \"{}\" of\n{pool}", key.escape_ascii());
    }
}

/// Each proxy reads all that the other wrote.
#[track_caller]
fn agree(nutcracker: &Nutcracker, keys: &[Vec<u8>]) {
    write(&mut nutcracker.client(), keys, "old");
    let keyway = nutcracker.successor().start();
    expect(&mut keyway.client(), keys, "old", &nutcracker.yaml);
    write(&mut keyway.client(), keys, "new");
    expect(&mut nutcracker.client(), keys, "new", &nutcracker.yaml);
}

fn nodes(count: usize) -> Vec<Node> {
    (0..count).map(|_| Node::start()).collect()
}

fn every_hash_agrees(distribution: &str) {
    let (keys, nodes) = (keys(2000), nodes(5));
    let tags = ["# no tag", "hash_tag: '{}'", "hash_tag: '::'", "hash_tag: '$$'"];
    for (hash, tag) in HASHES.iter().zip(tags.iter().cycle()) {
        let settings = [&format!("hash: {hash}"), &format!("distribution: {distribution}"), *tag];
        nodes.iter().for_each(|node| drop(node.call("FLUSHALL")));
        let servers = nodes.iter().zip(["3 cache10", "1", "7 cache9", "2", "4 Zone/b"]);
        agree(&Nutcracker::start(&settings, servers), &keys);
    }
}

#[test]
fn ketama_agrees_with_nutcracker_under_all_twelve_hashes() {
    every_hash_agrees("ketama");
}

#[test]
fn modula_agrees_with_nutcracker_under_all_twelve_hashes() {
    every_hash_agrees("modula");
}

#[test]
fn a_ring_whose_points_are_rounded_down_agrees() {
    agree(&Nutcracker::start(&[], nodes(25).iter().map(|node| (node, "1"))), &keys(10_000));
}

#[test]
fn a_server_too_light_for_a_point_and_a_very_long_name_agree() {
    let long = format!("100000 {}", "n".repeat(270));
    agree(&Nutcracker::start(&[], nodes(3).iter().zip(["100000 a", "1 b", &long])), &keys(3000));
}

#[test]
fn clients_keep_their_database() {
    let nodes = nodes(2);
    agree(&Nutcracker::start(&["redis_db: 5"], nodes.iter().zip(["1", "1"])), &keys(200));
    assert!(nodes.iter().any(|node| node.infos().contains_key("db5")));
}

#[test]
fn clients_keep_their_password_and_the_database_that_twemproxy_really_uses_with_one() {
    let nodes = [(); 2].map(|()| Node::builder().password("0123").start());
    let nutcracker = Nutcracker::start(&["redis_auth: 0123", "redis_db: 5"], nodes.iter().zip(["1", "1"]));
    let (keys, mut old) = (keys(200), nutcracker.client());
    old.ok("AUTH 0123");
    write(&mut old, &keys, "old");
    assert!(import(&nutcracker.yaml, &[]).stderr.contains("database 0"));

    let keyway = nutcracker.successor().start();
    let mut new = keyway.client();
    new.fails("GET k", "NOAUTH");
    new.ok("AUTH 0123");
    expect(&mut new, &keys, "old", &nutcracker.yaml);
}

#[test]
fn the_wrong_hash_is_noticed_before_anything_is_served() {
    let nodes = nodes(3);
    let nutcracker = Nutcracker::start(&["hash: murmur"], nodes.iter().map(|node| (node, "1")));
    write(&mut nutcracker.client(), &keys(1000), "old");
    let keyway = nutcracker.successor().config("placement.hash = 'md5'").spawn();
    assert_eq!(keyway.wait_for_exit().code(), Some(1));
    assert!(keyway.log().contains("--accept-misplaced"), "{}", keyway.log());
}

#[test]
fn a_failover_moves_no_key_on_the_ring() {
    let (nodes, keys) = (nodes(3), keys(1000));
    let nutcracker = Nutcracker::start(&[], nodes.iter().map(|node| (node, "1")));
    write(&mut nutcracker.client(), &keys, "old");
    let keyway = nutcracker.successor().config("failover.enabled = true").start();
    let replica = Node::replica_of(&nodes[0]);
    keyway.operate("/shards/shard-1/replicas", json!({ "address": replica.address() }));
    wait_until("the replica is healthy", || {
        keyway.metric("keyway_healthy_replicas", &[("shard", "shard-1")]) == 1.0
    });

    nodes[0].kill();
    wait_until("it takes over", || keyway.master_of("shard-1") == replica.address());
    expect(&mut keyway.client(), &keys, "old", &nutcracker.yaml);
}
