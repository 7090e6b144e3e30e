//! Data to move, and ways to start a move and to catch it halfway.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use serde_json::{Value as Json, json};

use crate::support::*;

pub fn key(number: usize) -> String {
    format!("key:{number}")
}

/// Sets the first `count` keys, each to its number.
pub fn fill(client: &mut Client, count: usize) {
    let replies = client.pipeline((0..count).map(|number| cmd!["SET", key(number), number]));
    assert!(replies.iter().all(|reply| *reply == "OK"));
}

#[track_caller]
pub fn assert_filled(client: &mut Client, count: usize) {
    let replies = client.pipeline((0..count).map(|number| cmd!["GET", key(number)]));
    for (number, reply) in replies.iter().enumerate() {
        assert_eq!(*reply, number.to_string(), "{}", key(number));
    }
}

pub fn size(node: &Node) -> usize {
    node.call("DBSIZE").int() as usize
}

/// The body of `POST /shards`.
pub fn joining(shard: &Shard) -> Json {
    let replicas: Vec<String> = shard.replicas.iter().map(Node::address).collect();
    json!({"name": shard.name, "master": shard.master.address(), "replicas": replicas})
}

pub fn spare(name: &str) -> Shard {
    Shard::start(name, 0, &Node::builder())
}

/// The body of `POST /moves` for every slot.
pub fn everything_to(shard: &str) -> Json {
    json!({"slots": [[0, 16383]], "to": shard})
}

pub fn with(mut body: Json, name: &str, value: impl Into<Json>) -> Json {
    body[name] = value.into();
    body
}

pub fn path_of(operation: &Json) -> String {
    format!("/operations/{}", operation["id"])
}

/// Starts an operation at `rate` keys a second, and returns once it has copied some.
#[track_caller]
pub fn start_slowly(keyway: &Keyway, path: &str, body: Json, rate: u64) -> Json {
    let operation = keyway.post(path, with(body, "max_keys_per_second", rate)).ok();
    wait_for_keys(keyway, &operation, 1)
}

#[track_caller]
pub fn wait_for_keys(keyway: &Keyway, operation: &Json, keys: u64) -> Json {
    let caught = wait_for("keys are copied", || {
        let now = keyway.get(&path_of(operation));
        (now["state"] != "running" || now["keys_done"].as_u64() >= Some(keys)).then_some(now)
    });
    assert_eq!(caught["state"], "running", "{caught:#}");
    caught
}

#[track_caller]
pub fn cancel(keyway: &Keyway, operation: &Json) {
    keyway.post(&format!("{}/cancel", path_of(operation)), json!({})).ok();
    assert_eq!(keyway.outcome(operation)["state"], "cancelled");
}

/// The error of an operation that must fail.
#[track_caller]
pub fn failure(keyway: &Keyway, operation: &Json) -> String {
    let outcome = keyway.outcome(operation);
    assert_eq!(outcome["state"], "failed", "{outcome:#}");
    outcome["error"].as_str().unwrap().to_owned()
}

pub fn slot_count(keyway: &Keyway, shard: &str) -> u64 {
    let length = |range: &Json| range[1].as_u64().unwrap() - range[0].as_u64().unwrap() + 1;
    keyway.shard(shard)["slots"].as_array().unwrap().iter().map(length).sum()
}

pub fn shard_names(keyway: &Keyway) -> Vec<String> {
    let name = |shard: &Json| shard["name"].as_str().unwrap().to_owned();
    keyway.get("/topology")["shards"].as_array().unwrap().iter().map(name).collect()
}

#[track_caller]
pub fn assert_nothing_misplaced(keyway: &Keyway) {
    let findings = &keyway.operate("/audit", json!({}))["result"];
    assert_eq!(findings["misplaced"], 0, "{findings:#}");
}

/// Two shards, of which `a` has all slots.
pub fn all_on_a(a: &NodeBuilder, b: &NodeBuilder, config: &str) -> Deployment {
    let site = Deployment::over(vec![Shard::start("a", 0, a), Shard::start("b", 0, b)], config);
    site.keyway.operate("/moves", everything_to("a"));
    site
}

/// Both a move of everything to `b` and its dry run fail with all of `words`, and leave nothing there.
#[track_caller]
pub fn assert_cannot_move(site: &Deployment, words: &[&str]) {
    let error = failure(&site.keyway, &site.keyway.post("/moves", everything_to("b")).ok());
    assert!(words.iter().all(|word| error.contains(word)) && !error.contains("gave up"), "{error}");
    let dry_run = site.keyway.post("/moves", with(everything_to("b"), "dry_run", true));
    let has = |word: &&str| dry_run.body.contains(&word.replace('"', "\\\""));
    assert!(dry_run.status == 422 && words.iter().all(has), "{}", dry_run.body);
    assert_eq!((slot_count(&site.keyway, "b"), size(&site.shard("b").master)), (0, 0));
}

/// Runs `work` while another thread runs `step` again and again.
pub fn while_repeating(mut step: impl FnMut() + Send, work: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let stop = &AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(move || {
            while !stop.load(Ordering::Relaxed) {
                step();
            }
        });
        let _guard = Stop(stop);
        work();
    });
}

/// A move that has copied the keys of its source and cannot flip until it is let go.
///
/// Shard `a` has all slots and `b` is to get them. Writes need a replica, and that of `b` is frozen.
pub struct Suspended {
    pub site: Deployment,
    operation: Json,
}

impl Suspended {
    /// `prepare` runs while `a` has all slots.
    pub fn start(prepare: impl FnOnce(&mut Client)) -> Suspended {
        let site = Deployment::start(2, 1, "failover.min_replicas = 1");
        site.keyway.operate("/moves", everything_to("a"));
        prepare(&mut site.client());
        site.shard("b").replicas[0].freeze();
        let operation = site.keyway.post("/moves", everything_to("b")).ok();
        let suspended = Suspended { site, operation };
        suspended.wait_until_copied();
        suspended
    }

    pub fn wait_until_copied(&self) {
        let phase = || self.site.keyway.get(&path_of(&self.operation))["phase"].clone();
        wait_until("the copy is complete", || phase() == "waiting for replicas");
    }

    pub fn source(&self) -> &Node {
        &self.site.shard("a").master
    }

    pub fn target(&self) -> &Node {
        &self.site.shard("b").master
    }

    #[track_caller]
    pub fn finish(&self) {
        self.site.shard("b").replicas[0].thaw();
        self.site.keyway.finish(&self.operation);
    }
}
