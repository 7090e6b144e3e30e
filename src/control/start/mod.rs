//! Puts in force a topology that comes from the store, the config or an export.
//!
//! Each is checked against the nodes first, since a wrong one sends keys to shards that lack them.

mod cluster;
mod disagreement;
mod import;
mod nodes;
mod open;
mod reclaim;
mod sample;
mod to_etcd;

pub use disagreement::warn_of_disagreements;
pub use import::import;
pub use open::{Start, open};
pub use reclaim::Reclaimed;
pub use to_etcd::{EtcdCopy, move_to_etcd};
