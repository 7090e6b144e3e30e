//! Celery, RQ and BullMQ workers live through the loss of a node, and go on doing jobs.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};
use std::time::Duration;

use crate::support::*;
use crate::workload::command_for;

/// The three side by side, so that a test waits for an outage once.
struct Workers([(&'static str, Child); 3]);

impl Workers {
    fn start(keyway: &Keyway) -> Workers {
        let lines = ["lasting_worker.py PORT celery", "lasting_worker.py PORT rq", "lasting_worker.js PORT"];
        Workers(lines.map(|line| {
            let mut command = command_for(keyway, line);
            (line, supervised(&mut command).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
        }))
    }

    #[track_caller]
    fn do_a_job_each(&mut self) {
        for (line, child) in &mut self.0 {
            writeln!(child.stdin.as_mut().unwrap(), "job").expect(line);
        }
        for (line, child) in &mut self.0 {
            let mut echo = String::new();
            BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut echo).unwrap();
            assert_eq!(echo, "job\n", "{line} has failed");
        }
    }

    fn stop(mut self) {
        self.0.iter_mut().for_each(|(_, child)| drop(child.stdin.take()));
        for (line, child) in &mut self.0 {
            assert!(child.wait().unwrap().success(), "{line}");
        }
    }
}

/// Each worker is in its pop, and BullMQ's listener in its `XREAD`.
fn wait_until_idle(node: &Node) {
    wait_until("the workers wait for jobs", || node.info("blocked_clients") == "4");
}

#[test]
fn workers_live_through_a_killed_master() {
    let site = Deployment::start(1, 1, "");
    let Shard { master, replicas, .. } = site.shard("a");
    let mut workers = Workers::start(&site.keyway);
    workers.do_a_job_each();
    replicas[0].wait_until_synced_with(master);
    wait_until_idle(master);

    master.kill();
    wait_until_idle(&replicas[0]);
    workers.do_a_job_each();
    workers.stop();
}

#[test]
fn workers_that_are_disconnected_live_through_an_outage_longer_than_the_hold() {
    let site = Deployment::start(1, 0, "clients.on_outage = 'disconnect'");
    let node = &site.shards[0].master;
    let mut workers = Workers::start(&site.keyway);
    workers.do_a_job_each();
    wait_until_idle(node);

    node.save();
    node.kill();
    holds_for(Duration::from_secs(15), "keyway stays up", || site.client().call("PING") == "PONG");
    node.restart();
    workers.do_a_job_each();
    assert!(site.keyway.metric("keyway_errors_total", &[("kind", "clusterdown")]) > 0.0);
    workers.stop();
}
