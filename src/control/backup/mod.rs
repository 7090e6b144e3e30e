//! Backups of the keys, and restores. The leader runs each as an operation, and the command line that
//! asked for it is its [`agent`]: that has the files, and runs a temporary server where one is needed.
//!
//! A backup ([`take`]) holds every shard for a moment, in which each either has a node [`fork`] or
//! ends a copy to its [`mirror`]. A [`restore`] has a temporary server read each file, and copies from it.

mod agent;
mod fork;
mod job;
mod journal_cleanup;
mod manifest;
mod mirror;
pub mod protocol;
mod request;
mod restore;
mod start;
mod take;

pub use agent::Agents;
pub use job::Backups;
pub use manifest::{Checksum, Manifest, Part};
pub use request::{BackupAnswer, BackupPlan, BackupRequest, RestoreRequest, Restored};

#[cfg(any(test, fuzzing))]
pub use fork::fuzz;
