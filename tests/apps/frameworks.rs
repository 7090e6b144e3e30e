//! Each program passes with no settings on one shard and on three. Its recipe from the manual is tried under
//! "refuse", which shows that it leaves no request to cross shards.

use crate::recipes::recipe;
use crate::support::*;
use crate::workload::{assert_nothing_refused_or_misplaced, run_against};

#[track_caller]
fn passes(line: &str, heading: &str) {
    for (shards, config) in
        [(1, String::new()), (3, format!("{REFUSE}\n{}", recipe(heading))), (3, String::new())]
    {
        let site = Deployment::start(shards, 0, &config);
        run_against(&site.keyway, line);
        assert_nothing_refused_or_misplaced(&site.keyway);
    }
}

#[test]
fn redis_py_runs_unchanged() {
    passes("redis_py.py standalone PORT", "Client libraries");
}

#[test]
fn redis_py_runs_unchanged_as_a_cluster_client() {
    passes("redis_py.py cluster PORT", "Client libraries");
}

#[test]
fn redis_py_runs_unchanged_as_a_sentinel_client() {
    passes("redis_py.py sentinel PORT", "Client libraries");
}

#[test]
fn ioredis_runs_unchanged() {
    passes("ioredis_client.js standalone PORT", "Client libraries");
}

#[test]
fn ioredis_runs_unchanged_as_a_cluster_client() {
    passes("ioredis_client.js cluster PORT", "Client libraries");
}

#[test]
fn ioredis_runs_unchanged_as_a_sentinel_client() {
    passes("ioredis_client.js sentinel PORT", "Client libraries");
}

#[test]
fn the_scripts_of_locks_and_rate_limiters_run_on_the_nodes() {
    let site = Deployment::start(3, 0, "");
    run_against(&site.keyway, "redis_py.py standalone PORT");
    run_against(&site.keyway, "locks_and_limiters.js PORT");
    assert_eq!(site.keyway.get("/scripts"), serde_json::json!([]));
    assert_nothing_refused_or_misplaced(&site.keyway);
}

#[test]
fn djangos_cache_runs_unchanged() {
    passes("django_cache.py PORT", "Django");
}

#[test]
fn celery_runs_unchanged() {
    passes("celery_tasks.py PORT alpha", "Celery");
}

#[test]
fn rq_runs_unchanged() {
    passes("rq_jobs.py PORT", "RQ, Dramatiq and arq");
}

#[test]
fn bullmq_runs_unchanged() {
    passes("bullmq_jobs.js PORT mail", "BullMQ");
}
