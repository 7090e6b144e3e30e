//! Moving keys between shards, on real nodes.

#[path = "../support/mod.rs"]
mod support;

mod clients;
mod faults;
mod fixtures;
mod growth;
mod large_keys;
mod mixed_servers;
mod placement;
mod refusals;
mod snapshot;
mod values;
