//! Names that change their address, and a resolver that hangs.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::site::*;
use crate::support::*;

/// One shard, which keyway knows as `master.test` and `replica.test`.
struct Named {
    keyway: Keyway,
    master: Node,
    replica: Node,
    hosts: TempDir,
}

impl Named {
    fn start() -> Named {
        let hosts = scratch_dir();
        let library = hosts.path().join("resolver.so");
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/failover/resolver.c");
        let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", source, "-ldl", "-o"];
        run(Command::new("cc").args(flags).arg(&library)).success();
        for name in ["master.test", "replica.test"] {
            fs::write(hosts.path().join(name), "127.0.0.2").unwrap();
        }
        let node = Node::builder().config("bind 127.0.0.1 127.0.0.2 127.0.0.3");
        let master = node.start();
        let replica = node.replica_of(&master);
        let keyway = Keyway::builder()
            .config(QUICK)
            .env("LD_PRELOAD", library.to_str().unwrap())
            .env("KEYWAY_TEST_HOSTS", hosts.path().to_str().unwrap())
            .shard_at(
                "a",
                &format!("master.test:{}", master.port()),
                &[format!("replica.test:{}", replica.port())],
            )
            .start();
        wait_until_healthy(&keyway);
        keyway.client().ok("SET k v");
        replica.wait_until_synced_with(&master);
        Named { keyway, master, replica, hosts }
    }
}

#[test]
fn a_names_new_address_is_used_without_a_failover() {
    let Named { keyway, master, hosts, replica: _replica } = &Named::start();
    let before = epoch(keyway);
    let mut direct = master.client();
    direct.ok(["CONFIG", "SET", "bind", "127.0.0.1 127.0.0.3"]);
    direct.ok(format!("CLIENT KILL LADDR 127.0.0.2:{}", master.port()));
    fs::write(hosts.path().join("master.test"), "127.0.0.3").unwrap();
    assert_eq!(keyway.client().call("GET k"), "v");
    assert_eq!(epoch(keyway), before);
}

#[test]
fn a_resolver_that_hangs_stops_neither_clients_nor_a_failover_nor_the_exit() {
    let Named { keyway, master, replica, hosts } = &Named::start();
    let before = epoch(keyway);
    for name in ["master.test", "replica.test"] {
        fs::remove_file(hosts.path().join(name)).unwrap();
    }
    holds_for(PAST_DOWN_AFTER, "new links work and the master stays", || {
        master.call("CLIENT KILL TYPE normal");
        wait_until("it is read", || keyway.client().call("GET k") == "v");
        epoch(keyway) == before
    });
    master.kill();
    assert_eq!(keyway.client().call("GET k"), "v");
    assert!(replica.is_master());
    assert!(keyway.stop().success());
}
