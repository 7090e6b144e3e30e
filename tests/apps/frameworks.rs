//! Each program passes on one shard with no settings, and on three with its recipe from the manual.

use crate::recipes::recipe;
use crate::support::*;
use crate::workload::{assert_nothing_refused_or_misplaced, run_against};

#[track_caller]
fn passes(line: &str, heading: &str) {
    run_against(&Deployment::start(1, 0, "").keyway, line);

    let site = Deployment::start(3, 0, recipe(heading));
    run_against(&site.keyway, line);
    assert_nothing_refused_or_misplaced(&site.keyway);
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
fn djangos_cache_runs_unchanged() {
    passes("django_cache.py PORT", "Django");
}

#[test]
fn celery_runs_unchanged() {
    passes("celery_tasks.py PORT alpha", "Celery");
}

#[test]
fn bullmq_runs_unchanged() {
    passes("bullmq_jobs.js PORT mail", "BullMQ");
}
