//! A running proxy with a state file becomes the first of a fleet.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, kill_process};
use serde_json::json;

use crate::fleet::*;
use crate::support::*;

fn take_over(keyway: &Keyway, args: &[&str]) -> Process {
    let mut command = keyway_command();
    command.args(["run", "--takeover", "--config"]).arg(keyway.config_path()).args(args);
    Process::start(command)
}

#[test]
fn a_proxy_moves_to_etcd_in_mid_move_with_no_failed_request_after_an_attempt_that_failed() {
    let (site, etcd, dead) = (Deployment::start(2, 0, ""), Etcd::start(), Port::reserve());
    let (keyway, stop) = (&site.keyway, AtomicBool::new(false));
    let writers = Fleet::writers([keyway]);
    keyway.edit_config(format!("state.etcd = [{:?}]", dead.address()));
    let failed = take_over(keyway, &[]);
    assert_eq!(failed.wait_for_exit().code(), Some(1));
    assert!(failed.log().contains("the running keyway serves on"), "{}", failed.log());
    wait_until("the old process leads again", || leads(keyway));

    keyway.edit_config(format!("state.etcd = [{:?}]", etcd.url()));
    let operation = begin_slow_move(keyway);
    let _successor = thread::scope(|scope| {
        let probe = scope.spawn(|| {
            while !stop.load(Relaxed) && keyway.exit_status().is_none() {
                assert!(keyway.is_ready());
                thread::sleep(Duration::from_millis(5));
            }
        });
        let successor = take_over(keyway, &[]);
        successor.wait_until_up(|| keyway.exit_status().is_some() || probe.is_finished());
        stop.store(true, Relaxed);
        successor
    });
    assert_eq!(keyway.wait_for_exit().code(), Some(0));

    let second = on_etcd(Keyway::builder().shards(&site.shards), &etcd.address()).start();
    wait_until("they are a fleet with a leader", || {
        listed(&second).len() == 2 && (leads(keyway) || leads(&second))
    });
    second.finish(&operation);
    assert_moved(&second, &site.shards);
    writers.wait_for_more(32);
    let audit = writers.audit(&mut second.client());
    audit.assert_nothing_lost();
    assert!(audit.errors.is_empty() && audit.disconnects == 1, "{audit:?}");
}

#[test]
fn sigusr2_moves_a_state_file_of_any_name_over_a_copy_that_was_left_and_later_restarts_work() {
    let (site, etcd) = (Deployment::start(1, 0, "state.file = 'other.json'"), Etcd::start());
    let keyway = &site.keyway;
    keyway.edit_config_with(|config| drop(config.remove("state")));
    keyway.edit_config(format!("state.etcd = [{:?}]", etcd.url()));
    let move_to_etcd =
        |file: &str| run(keyway_command().args(["state", "move-to-etcd", file]).current_dir(keyway.dir()));
    assert!(move_to_etcd("other.json").stderr.contains("a running one moves with `keyway run --takeover`"));
    std::fs::copy(keyway.dir().join("other.json"), keyway.dir().join("copy.json")).unwrap();
    move_to_etcd("copy.json").success();
    keyway.post("/freeze", json!({})).ok();

    keyway.signal(Signal::USR2);
    assert_eq!(keyway.wait_for_exit().code(), Some(0));
    // The successor is no child of this test.
    let log = keyway.log();
    let pid = log.rsplit("pid=").next().unwrap().split_whitespace().next().unwrap().parse().unwrap();
    struct KillOnDrop(Pid);
    impl Drop for KillOnDrop {
        fn drop(&mut self) {
            let _ = kill_process(self.0, Signal::KILL);
        }
    }
    let _successor = KillOnDrop(Pid::from_raw(pid).unwrap());
    wait_until("the successor leads", || leads(keyway));
    assert!(etcd.ctl(&["get", "/keyway/state/record"]).contains("\"frozen\":true"));

    let third = take_over(keyway, &[]);
    third.wait_until_up(|| third.log().contains("the old process has drained"));
    assert_eq!(site.client().call("PING"), "PONG");
}
