//! Moving keys between shards, on real nodes.

#[path = "../support/mod.rs"]
mod support;

mod backups;
mod clients;
mod cluster;
mod cross_shard;
mod expiry;
mod faults;
mod fixtures;
mod growth;
mod large_keys;
mod limits;
mod mixed_servers;
mod placement;
mod pressure;
mod refusals;
mod relations;
mod restores;
mod snapshot;
mod values;
