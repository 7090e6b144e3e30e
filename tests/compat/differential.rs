//! The same random pipelines go to keyway and to one plain server, and must get the same replies.
//!
//! `KEYWAY_TEST_SEED` starts from other seeds than the fixed ones.

use std::collections::BTreeMap;
use std::{env, thread};

use crate::support::*;
use crate::workload::{Comparison, SETUP, Step, Workload};

const PIPELINES: usize = 180;
/// Where requests cross shards, each takes several round trips.
const PIPELINES_ACROSS: usize = 120;

/// A deployment and the plain server that it should resemble.
struct Pair {
    site: Deployment,
    plain: Node,
}

impl Pair {
    fn start(shards: usize) -> Pair {
        let pair = Pair { site: Deployment::start(shards, 0, ""), plain: Node::start() };
        for request in SETUP {
            assert_eq!(pair.site.client().ok(request), pair.plain.call(request));
        }
        pair
    }

    fn compare_replies(&self, seed: u64, mut workload: Workload) {
        let mut clients = [self.plain.client(), self.site.client()];
        for client in &mut clients {
            client.ok(cmd!["HELLO", 2 + seed % 2]);
        }
        let is_across = workload.crosses_slots && self.site.shards.len() > 1;
        for round in 0..if is_across { PIPELINES_ACROSS } else { PIPELINES } {
            let steps = workload.pipeline();
            let [expected, got] = clients.each_mut().map(|client| {
                let replies = client.pipeline(steps.iter().map(|step| &step.args));
                replies.into_iter().zip(&steps).map(comparable).collect::<Vec<_>>()
            });
            if let Some(at) = (0..steps.len()).find(|&at| expected[at] != got[at]) {
                let requests: Vec<_> =
                    steps[at.saturating_sub(12)..=at].iter().map(|s| s.args.describe()).collect();
                panic!(
                    "seed {seed}, pipeline {round}:\n{}\n redis: {:?}\nkeyway: {:?}",
                    requests.join("\n"),
                    expected[at],
                    got[at]
                );
            }
        }
    }

    fn compare_data(&self) {
        let expected = digests(&self.plain);
        let is_tidy = |node: &Node| node.call("KEYS __keyway__:*").items().is_empty();
        wait_until("keyway's own keys are gone", || self.site.masters().all(is_tidy));
        let mut got: Vec<_> = self.site.masters().flat_map(digests).collect();
        got.sort();
        assert!(!expected.is_empty());
        assert_eq!(got, Vec::from_iter(expected));
    }
}

fn comparable((mut reply, step): (Reply, &Step)) -> Reply {
    match (step.comparison, &mut reply) {
        (Comparison::AnyOrder, Reply::Array(items) | Reply::Set(items) | Reply::Map(items)) => items.sort(),
        (Comparison::None, Reply::Array(items) | Reply::Map(items)) => items.clear(),
        _ => {}
    }
    reply
}

/// A hash of each key's value, and whether it expires, by database and key.
fn digests(node: &Node) -> BTreeMap<(u32, String), (Reply, bool)> {
    let (mut client, mut digests) = (node.client(), BTreeMap::new());
    for db in 0..3 {
        client.ok(cmd!["SELECT", db]);
        for key in client.ok("KEYS *").texts() {
            let digest = client.ok(["DEBUG", "DIGEST-VALUE", &key]);
            let expires = client.ok(["TTL", &key]) != -1;
            digests.insert((db, key), (digest, expires));
        }
    }
    digests
}

fn seeds(count: u64) -> std::ops::Range<u64> {
    let first = env::var("KEYWAY_TEST_SEED").map_or(0, |seed| seed.parse().expect("not a number"));
    first..first + count
}

#[test]
fn one_shard_answers_as_one_server_whatever_the_slots() {
    let pair = Pair::start(1);
    seeds(2).for_each(|seed| pair.compare_replies(seed, Workload::new(seed).crossing_slots().alone()));
    pair.compare_data();
}

#[test]
fn three_shards_answer_as_one_server() {
    let pair = Pair::start(3);
    seeds(2).for_each(|seed| pair.compare_replies(seed, Workload::new(seed).alone()));
    pair.compare_data();
}

#[test]
fn three_shards_answer_as_one_server_wherever_the_keys_lie() {
    let pair = Pair::start(3);
    seeds(2).for_each(|seed| pair.compare_replies(seed, Workload::new(seed).crossing_slots().alone()));
    pair.compare_data();
}

#[test]
fn clients_that_share_links_each_get_the_answers_of_one_server() {
    let pair = &Pair::start(3);
    thread::scope(|scope| {
        for seed in seeds(6) {
            let workload = Workload::new(seed);
            let workload = if seed % 3 == 0 { workload.crossing_slots() } else { workload };
            scope.spawn(move || pair.compare_replies(seed, workload));
        }
    });
    pair.compare_data();
}
