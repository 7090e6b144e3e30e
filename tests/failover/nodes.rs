//! Nodes that are not what keyway assumes: the check, status, the metrics and adding nodes agree on them.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::{fs, io, thread};

use serde_json::json;

use crate::check::{assert_finds, check};
use crate::others::Sentinel;
use crate::site::*;
use crate::support::*;

const AS_KEYWAY: &str = "backend = { username = \"keyway\", password = \"pw\" }";

/// A way to `node` on which its replies have `old` replaced by `new`.
fn reworded(node: &Node, old: &'static str, new: &'static str) -> String {
    let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), node.address());
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let Ok(mut server) = TcpStream::connect(&target) else { return };
            let (mut requests, mut upstream) = (client.try_clone().unwrap(), server.try_clone().unwrap());
            thread::spawn(move || {
                (io::copy(&mut requests, &mut upstream), upstream.shutdown(Shutdown::Both))
            });
            thread::spawn(move || {
                let mut bytes = vec![0; 1 << 20];
                while let Ok(count @ 1..) = server.read(&mut bytes) {
                    let _ = client
                        .write_all(String::from_utf8_lossy(&bytes[..count]).replace(old, new).as_bytes());
                }
                client.shutdown(Shutdown::Both)
            });
        }
    });
    address
}

fn wait_for_flaw(keyway: &Keyway, node: &Node, text: &str) {
    wait_until(&format!("a flaw says {text:?}"), || {
        status(keyway, &node.address())["flaws"].to_string().contains(text)
    });
}

#[track_caller]
fn assert_cannot_be_added(keyway: &Keyway, address: &str, reason: &str) {
    let as_shard = keyway.post("/shards", json!({"name": "new", "master": address}));
    let as_replica = keyway.post("/shards/a/replicas", json!({"address": address}));
    for response in [as_shard, as_replica] {
        assert!(response.status == 422 && response.body.contains(reason), "{}", response.body);
    }
}

#[test]
fn a_master_is_healthy_only_while_it_takes_writes() {
    let site = one_shard(0, "");
    let (keyway, master) = (&site.keyway, &site.shards[0].master);
    let assert_reported = |error: &str, mend: &str| {
        site.client().fails("SET k v", error);
        wait_for_problem(keyway, &master.address(), error);
        assert_eq!(keyway.metric("keyway_shard_up", &[]), 0.0);
        assert_eq!(keyway.metric("keyway_node_check_errors", &[]), 1.0);
        assert!(keyway.cli(&["status"]).stdout.starts_with("DOWN: 1 master refusing writes"));
        assert_finds("", &[master], 1, &[error]);
        master.call(format!("CONFIG SET {mend}"));
        wait_until_healthy(keyway);
        site.client().ok("SET k v");
    };
    master.break_disk();
    assert_reported("MISCONF", "stop-writes-on-bgsave-error no");
    master.call("CONFIG SET min-replicas-to-write 1");
    assert_reported("NOREPLICAS", "min-replicas-to-write 0");
    master.call("CONFIG SET maxmemory 1");
    assert_reported("OOM", "maxmemory 0");
    wait_for_event(keyway, "refuses writes");
}

#[test]
fn a_node_with_a_failing_disk_cannot_be_added_and_one_that_wants_replicas_can() {
    let (site, broken) = (one_shard(0, ""), Node::start());
    broken.break_disk();
    assert_cannot_be_added(&site.keyway, &broken.address(), "MISCONF");
    let cautious = Node::builder().config("min-replicas-to-write 1").start();
    site.keyway.operate("/shards/a/replicas", json!({"address": cautious.address()}));
}

#[test]
fn what_is_no_data_node_is_named_at_once_and_cannot_be_added() {
    let (site, other, bus) = (one_shard(1, ""), one_shard(0, ""), Port::reserve());
    let clustered =
        Node::builder().config(format!("cluster-enabled yes\ncluster-port {}", bus.number())).start();
    let sentinel = Sentinel::start(&site.shards[0].master);
    let (plain, spare) = (Node::start(), Node::start());
    let foreign = reworded(&spare, "+OK", "HTTP/1.1 400 Bad Request");
    for (address, name) in [
        (clustered.address(), "cluster mode"),
        (sentinel.address(), "Sentinel"),
        (other.keyway.address(), "keyway proxy"),
        (foreign, "does not speak"),
    ] {
        assert_cannot_be_added(&site.keyway, &address, name);
        let (code, output) = check("", "a", &address, &[]);
        assert!(code == Some(1) && output.contains(name), "{output}");
        let keyway = Keyway::builder()
            .shard("a", &plain, &[])
            .shard_at("b", &address, &[])
            .arg("--reclaim-nodes")
            .start();
        let node = status(&keyway, &address);
        assert!(node["healthy"] == false && node["problem"].to_string().contains(name), "{node}");
        assert_eq!(keyway.metric("keyway_shard_up", &[("shard", "b")]), 0.0);
        keyway.stop();
    }
}

#[test]
fn rights_that_are_taken_away_show_while_keyway_runs() {
    let node = Node::builder().config("user keyway on >pw ~* &* +@all").start();
    let site = shard_of(node, Vec::new(), AS_KEYWAY);
    let (keyway, node) = (&site.keyway, &site.shards[0].master);
    assert_eq!(status(keyway, &node.address())["flaws"], json!([]));
    node.call("ACL SETUSER keyway resetchannels");
    wait_for_flaw(keyway, node, "channels");
    assert_finds(AS_KEYWAY, &[node], 0, &["channels", "&*"]);
    node.call("ACL SETUSER keyway &* -@write");
    wait_for_problem(keyway, &node.address(), "NOPERM");
}

#[test]
fn rights_are_found_without_a_dry_run_and_without_running_anything_on_mixed_servers() {
    for (server, rules) in [(Server::Redis6, "-replicaof"), (Server::UnderTest, "-@admin")] {
        let node = Node::builder()
            .server(server)
            .config(format!("user keyway on >pw ~* resetchannels +@all {rules}"));
        let master = node.start();
        let replica = node.replica_of(&master);
        assert_finds(AS_KEYWAY, &[&master, &replica], 1, &["missing the command REPLICAOF", "channels"]);
        assert_eq!((master.calls_of("set"), master.calls_of("exec")), (0, 0));
    }
}

#[test]
fn redis_6_2_passes_and_an_older_one_is_told_what_it_loses_on_mixed_servers() {
    let node = Node::builder().server(Server::Redis6).start();
    let (code, output) = check("", "a", &node.address(), &[]);
    assert!(code == Some(0) && !output.contains("warning:"), "{output}");
    let older = reworded(&node, "redis_version:6.2", "redis_version:6.0");
    let (code, output) = check("", "a", &older, &[]);
    assert!(code == Some(0) && output.contains("older than 6.2: slots cannot move"), "{output}");
    wait_for_event(&Keyway::builder().shard_at("a", &older, &[]).start(), "older than 6.2");
}

#[test]
fn a_hosted_nodes_own_words_for_a_forbidden_command_stop_nothing() {
    let renamed = ["ACL", "CLIENT", "CONFIG"].map(|command| format!("rename-command {command} \"\"\n"));
    for words in ["-ERR command is not allowed", "-ERR Command is not available:"] {
        let node = Node::builder().config(renamed.concat()).start();
        let hosted = reworded(&node, "-ERR unknown command", words);
        let keyway = Keyway::builder().shard_at("a", &hosted, &[]).start();
        assert_eq!(keyway.client().pipeline(["SET k v", "GET k"]), ["OK", "v"]);
        wait_until_healthy(&keyway);
        let (code, output) = check("", "a", &hosted, &[]);
        assert!(code == Some(0) && output.contains("missing the command CLIENT KILL"), "{output}");
    }
}

#[test]
fn a_replica_that_can_dial_no_port_of_its_master_fails_the_check() {
    let (authority, tls_port) = (Authority::generate(), Port::reserve());
    let identity = authority.issue();
    let secure = Node::builder().tls(&tls_port, &identity, &authority).config("tls-replication yes");
    assert_finds("", &[&Node::start(), &secure.start()], 1, &["tls-replication yes", "no TLS port"]);
}

#[test]
fn a_user_from_an_included_file_is_a_hazard_of_rewriting_and_the_files_own_is_not() {
    let dir = scratch_dir();
    let users = dir.path().join("users.conf");
    fs::write(&users, "user app on >pw ~* +@all\n").unwrap();
    let own = Node::builder().config("user app on >pw ~* +@all").start();
    let including = Node::builder().config(format!("include {}", users.display())).replica_of(&own);
    let (_, output) = check("", "a", &own.address(), &[including.address()]);
    let hazard = |node: &Node| output.contains(&format!("{} may get `user app`", node.address()));
    assert!(hazard(&including) && !hazard(&own), "{output}");
}
