//! From one Redis to three: add shards. Under "refuse", first ask what would break and apply the advice.

use std::thread;

use serde_json::json;

use crate::support::*;
use crate::workload::{assert_nothing_refused_or_misplaced, run_against};

const PAGES: usize = 3000;

fn run_jobs(keyway: &Keyway, host: &str, queue: &str) {
    thread::scope(|scope| {
        scope.spawn(|| run_against(keyway, &format!("celery_tasks.py PORT {host}")));
        run_against(keyway, &format!("bullmq_jobs.js PORT {queue}"));
    });
}

fn page(number: usize) -> (String, String) {
    (format!("cache:page:{number}"), format!("{number:1000}"))
}

#[test]
fn celery_and_bullmq_get_two_more_shards_in_the_middle_of_their_work_with_no_pins() {
    let site = Deployment::start(1, 0, "");
    let (keyway, spares, mut client) = (&site.keyway, [Node::start(), Node::start()], site.client());
    thread::scope(|scope| {
        scope.spawn(|| run_jobs(keyway, "alpha", "mail"));
        for ((name, node), sign) in ["b", "c"].iter().zip(&spares).zip(["bull:mail:id", "celery-task-meta-*"])
        {
            wait_until("the jobs have begun", || !client.call(cmd!["KEYS", sign]).items().is_empty());
            keyway.operate("/shards", json!({"name": name, "master": node.address()}));
        }
    });
    assert_nothing_refused_or_misplaced(keyway);
    assert!(keyway.metric("keyway_cross_shard_requests_total", &[]) > 0.0);
}

#[test]
fn celery_and_bullmq_beside_a_cache_grow_to_three_shards_on_the_advised_pins() {
    let site = Deployment::start(1, 0, REFUSE);
    let (keyway, spares) = (&site.keyway, [Node::start(), Node::start()]);
    let shard = |name, node: &Node| json!({"name": name, "master": node.address()});
    site.client().pipeline((0..PAGES).map(page).map(|(key, value)| cmd!["SET", key, value]));

    // However little of a slow start the watch sees, the proxy's record has the rest.
    run_jobs(keyway, "alpha", "mail");
    let watch = keyway.post("/advice", json!({"seconds": 3})).ok();
    site.client().pipeline((0..PAGES).step_by(10).map(|number| cmd!["GET", page(number).0]));
    run_jobs(keyway, "alpha", "invoices");
    let advice = keyway.finish(&watch)["result"].take();
    assert!(advice["spreadable_share"].as_f64().unwrap() > 0.9, "{advice:#}");
    let findings = advice["findings"].to_string();
    assert!(findings.contains("bull:*") && findings.contains("unacked"), "{advice:#}");

    let refusal = keyway.post("/shards", shard("b", &spares[0]));
    assert_eq!(refusal.status, 409, "{refusal:?}");
    keyway.operate("/placement", json!({"pins": advice["pins"]}));
    thread::scope(|scope| {
        scope.spawn(|| run_jobs(keyway, "web-2.example.com", "video"));
        keyway.operate("/shards", shard("b", &spares[0]));
        keyway.operate("/shards", shard("c", &spares[1]));
    });
    run_jobs(keyway, "10-0-3-7", "reports");

    assert_nothing_refused_or_misplaced(keyway);
    let (keys, values): (Vec<_>, Vec<_>) = (0..PAGES).map(page).unzip();
    let read = site.client().pipeline(keys.iter().map(|key| cmd!["GET", key]));
    assert!(read.iter().map(Reply::text).eq(values));
    for node in site.masters().chain(&spares) {
        let pages = node.client().scan("MATCH cache:* COUNT 1000").len();
        assert!(pages > PAGES / 4, "{} has {pages} of {PAGES} pages", node.address());
    }
}
