//! The client-side caches of real libraries serve from memory, and follow writes on all shards.

use crate::support::*;
use crate::workload::run_against;

#[test]
fn the_cache_of_node_redis_serves_hits_and_stays_current() {
    run_against(&Deployment::start(3, 0, "").keyway, "node_redis_cache.js PORT");
}

/// redis-py caches only from Redis 7.4 on.
#[test]
fn mixed_servers_the_cache_of_redis_py_serves_hits_and_stays_current() {
    let shards = Shard::start_many(3, 0, &Node::builder().server(Server::Redis8));
    run_against(&Deployment::over(shards, "").keyway, "redis_py_cache.py PORT");
}
