use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use rustix::process::{Pid, kill_process};
use serde_json::json;

use crate::support::*;
use crate::{events, wait_for_event};

fn start_beside(keyway: &Keyway, args: &[&str]) -> Process {
    let mut command = keyway_command();
    command.args(["run", "--config"]).arg(keyway.config_path()).args(args);
    Process::start(command)
}

fn take_over(keyway: &Keyway) -> Process {
    let successor = start_beside(keyway, &["--takeover"]);
    successor.wait_until_up(|| successor.log().contains("took over"));
    successor
}

/// Counts up through `address` as a client does that sends a request again if its connection was
/// closed in place of an answer. Each reply shows that nothing was lost or applied twice.
/// Returns how often it had to reconnect.
fn count_up(address: &str, key: &str, answered: &AtomicUsize, stop: &AtomicBool) -> usize {
    let (mut client, mut count, mut reconnects) = (Client::connect(address), 0, 0);
    while !stop.load(Relaxed) {
        match client.try_call(cmd!["INCR", key]) {
            Ok(reply) => {
                count += 1;
                assert_eq!(reply, count);
                answered.fetch_add(1, Relaxed);
            }
            Err(_) => (client, reconnects) = (Client::connect(address), reconnects + 1),
        }
    }
    reconnects
}

/// Replaces `keyway` three times over, under load, and returns the last process.
fn restart_under_load(keyway: &Keyway) -> Process {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    const RESTARTS: usize = 3;
    let (address, answered, stop) = (&keyway.address(), &AtomicUsize::new(0), &AtomicBool::new(false));
    thread::scope(|scope| {
        let stopping = StopOnDrop(stop);
        let clients =
            ["a", "b", "c", "d"].map(|key| scope.spawn(move || count_up(address, key, answered, stop)));
        let probe = scope.spawn(|| {
            while !stop.load(Relaxed) {
                assert!(keyway.is_ready());
                thread::sleep(std::time::Duration::from_millis(5));
            }
        });
        let wait_for_load = || {
            let goal = answered.load(Relaxed) + 300;
            wait_until("requests are answered", || answered.load(Relaxed) > goal);
        };
        let mut running: Option<Process> = None;
        for _ in 0..RESTARTS {
            wait_for_load();
            let successor = take_over(keyway);
            assert_eq!(running.as_ref().unwrap_or(keyway).wait_for_exit().code(), Some(0));
            running = Some(successor);
        }
        wait_for_load();
        drop(stopping);
        probe.join().unwrap();
        let reconnects: usize = clients.map(|client| client.join().unwrap()).iter().sum();
        assert!((1..=4 * RESTARTS).contains(&reconnects), "{reconnects}");
        running.unwrap()
    })
}

#[test]
fn restarts_under_load_fail_no_request_and_repeat_none() {
    let site = Deployment::start(2, 1, "");
    let _last = restart_under_load(&site.keyway);
    site.keyway.operate("/moves", json!({"slots": [[0, 99]], "to": "b"}));
    site.shard("a").master.kill();
    wait_until("the last process fails over", || {
        site.keyway.master_of("a") == site.shard("a").replicas[0].address()
    });
}

#[test]
fn a_member_of_a_fleet_restarts_in_the_same_way() {
    let etcd = Etcd::start();
    let site = Deployment::start(2, 0, &format!("state.etcd = [{:?}]", etcd.url()));
    let last = restart_under_load(&site.keyway);
    site.keyway.operate("/moves", json!({"slots": [[0, 99]], "to": "b"}));
    assert_eq!(site.keyway.get("/proxies").as_array().unwrap().len(), 1);
    last.signal(Signal::TERM);
    assert!(last.wait_for_exit().success());
}

#[test]
fn a_plain_second_start_is_refused_before_and_after_a_restart() {
    let site = Deployment::start(1, 0, "");
    let is_refused = || {
        let second = start_beside(&site.keyway, &[]);
        assert_eq!(second.wait_for_exit().code(), Some(1));
        assert!(second.log().contains("keyway.state.json"), "{}", second.log());
    };
    is_refused();
    let _successor = take_over(&site.keyway);
    site.keyway.wait_for_exit();
    is_refused();
    // The lock itself was handed over, so it refuses a start that shares nothing else.
    std::fs::remove_file(site.keyway.dir().join("keyway.state.json.sock")).unwrap();
    site.keyway.edit_config("listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'");
    is_refused();
}

#[test]
fn the_new_process_serves_at_once_and_changes_wait_for_the_old_one_to_drain() {
    let site = Deployment::start(1, 0, "drain = '60s'\nbackend.timeout = '60s'\nfailover.down_after = '60s'");
    let (mut slow, master) = (site.client(), &site.shard("a").master);
    slow.ok("SET n 1");
    master.call("CLIENT PAUSE 60000 WRITE");
    slow.send("INCR n");
    wait_until("the write has reached the node", || master.info("blocked_clients") != "0");

    let _successor = take_over(&site.keyway);
    site.keyway.wait_for_log("has taken over");
    assert_eq!(site.client().call("GET n"), "1");
    thread::scope(|scope| {
        let freeze = scope.spawn(|| site.keyway.post("/freeze", json!({})).ok());
        holds_for(std::time::Duration::from_millis(500), "the change waits", || !freeze.is_finished());
        master.call("CLIENT UNPAUSE");
        assert_eq!(freeze.join().unwrap()["frozen"], true);
    });
    assert_eq!(slow.reply(), 2);
}

#[test]
fn scripts_crossings_events_and_a_move_carry_over() {
    let (site, spare) = (Deployment::start(1, 0, REFUSE), Node::start());
    let sha = site.client().ok(cmd!["SCRIPT", "LOAD", "return redis.call('GET', KEYS[1])"]);
    site.client().pipeline((0..600).map(|n| cmd!["SET", n, n]));
    site.client().ok("RENAME 0 zero");
    site.keyway.post("/unfreeze", json!({})).ok();
    site.shard("a").master.call("SCRIPT FLUSH");

    let second = take_over(&site.keyway);
    site.keyway.wait_for_exit();
    assert_eq!(site.client().call(cmd!["EVALSHA", sha.text(), 1, "zero"]), "0");
    assert!(events(&site.keyway, "admin")[0].contains("resume automatic changes"));
    let mut shard = json!({"name": "b", "master": spare.address(), "max_keys_per_second": 100});
    assert_eq!(site.keyway.post("/shards", shard.clone()).status, 409);

    shard["force"] = true.into();
    let operation = site.keyway.post("/shards", shard).ok();
    wait_until("keys are being copied", || spare.call("DBSIZE") != 0);
    let _third = take_over(&site.keyway);
    second.wait_for_exit();
    site.keyway.finish(&operation);
    assert_eq!(site.client().call("DBSIZE"), 600);
}

#[test]
fn a_successor_that_cannot_start_leaves_the_old_process_in_charge() {
    let (site, taken) = (Deployment::start(1, 0, ""), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let (mut client, address) = (site.client(), site.keyway.address());
    site.keyway.edit_config(format!("listen = [{address:?}, '{}']", taken.local_addr().unwrap()));
    assert_eq!(start_beside(&site.keyway, &["--takeover"]).wait_for_exit().code(), Some(1));
    wait_for_event(&site.keyway, "restart", "this one serves on");
    client.ok("SET k v");
    site.keyway.post("/freeze", json!({})).ok();

    // A restart is how a new address comes into force.
    let added = Port::reserve();
    site.keyway.edit_config(format!("listen = [{address:?}, {:?}]", added.address()));
    let _successor = take_over(&site.keyway);
    assert_eq!(Client::connect(&added.address()).call("GET k"), "v");
}

#[test]
fn a_takeover_with_nothing_to_take_is_a_plain_start() {
    let node = Node::start();
    let keyway = Keyway::builder().shard("a", &node, &[]).arg("--takeover").start();
    keyway.restart();
    assert_eq!(keyway.client().call("PING"), "PONG");
}

#[test]
fn sigusr2_restarts_in_place_and_tells_systemd_the_new_pid() {
    let (node, dir) = (Node::start(), scratch_dir());
    let path = dir.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let hear = |start: &str| loop {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        if let Some(rest) = str::from_utf8(&message[..length]).unwrap().strip_prefix(start) {
            break rest.to_owned();
        }
    };
    let keyway =
        Keyway::builder().shard("a", &node, &[]).env("NOTIFY_SOCKET", path.to_str().unwrap()).start();
    hear("READY=1");

    keyway.signal(Signal::USR2);
    let successor = Pid::from_raw(hear("MAINPID=").parse().unwrap()).unwrap();
    assert_eq!(keyway.wait_for_exit().code(), Some(0));
    assert_eq!(keyway.client().call("PING"), "PONG");
    kill_process(successor, Signal::TERM).unwrap();
    hear("STOPPING=1");
}
