use std::fs;
use std::net::TcpListener;
use std::process::Command;

use crate::assert_fails;
use crate::support::*;

fn nodes(demo: &Demo) -> Vec<String> {
    let pairs = ["shard a", "shard b", "shard c", "spare"].map(|label| demo.pair(label));
    pairs.into_iter().flatten().map(|(address, _)| address).collect()
}

fn is_free(address: &str) -> bool {
    TcpListener::bind(address).is_ok()
}

#[test]
fn what_the_demo_suggests_works_and_it_leaves_nothing_behind() {
    let port = Port::reserve();
    let demo = Demo::start_with(&["--port", &port.number().to_string(), "--admin-port", "0"]);
    assert_eq!(demo.address(), port.address());
    let log = demo.log();
    let suggested = log.split_once("another terminal:").unwrap().1.split_once("Ctrl-C").unwrap().0;
    // All but the endless traffic.
    let script: Vec<_> = suggested.lines().filter(|line| !line.ends_with('&')).collect();
    run(Command::new("sh").args(["-ec", &script.join("\n")])).success();

    let [_, (replica, _)] = demo.pair("shard a");
    wait_until("shard a has failed over", || {
        demo.cli(&["status"]).success().contains(&format!("{replica}  master"))
    });
    let status = demo.cli(&["status"]).success();
    assert!(status.contains("4 shards") && !status.contains("warning"), "{status}");
    assert_eq!(demo.client().call("GET greeting"), "hello");

    demo.signal(Signal::INT);
    assert_eq!(demo.wait_for_exit().code(), Some(0));
    assert!(nodes(&demo).iter().all(|node| is_free(node)));
    assert_eq!(fs::read_dir(demo.dir()).unwrap().count(), 0);
}

#[test]
fn the_demo_finds_other_ports_when_the_usual_ones_are_taken() {
    // If these fail, something else has taken the ports, which serves as well.
    let _taken = ["127.0.0.1:6380", "127.0.0.1:9380"].map(TcpListener::bind);
    let demo = Demo::start_with(&[]);
    assert!(!demo.address().ends_with(":6380") && !demo.admin_url().ends_with(":9380/"));
    assert_eq!(demo.client().call("SET k v"), "OK");
    // As when its terminal is closed.
    demo.signal(Signal::HUP);
    assert_eq!(demo.wait_for_exit().code(), Some(0));
    assert!(nodes(&demo).iter().all(|node| is_free(node)));
}

#[test]
#[cfg(target_os = "linux")]
fn the_nodes_die_with_a_demo_that_is_killed() {
    let demo = Demo::start();
    demo.kill();
    wait_until("the nodes are gone", || nodes(&demo).iter().all(|node| is_free(node)));
}

#[test]
fn a_demo_that_cannot_start_says_why_and_cleans_up() {
    let (dir, taken) = (scratch_dir(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port().to_string();
    let demo = |args: &[&str]| {
        let mut command = keyway_command();
        command.args(["demo", "--admin-port", "0"]).args(args).env("TMPDIR", dir.path());
        command
    };
    assert_fails(run(demo(&[]).env("PATH", dir.path())), 1, "redis-server or valkey-server");
    assert_fails(run(&mut demo(&["--node-port", &port])), 1, &format!("port {port}"));
    assert_fails(run(&mut demo(&["--port", &port])), 1, "in use");
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}
