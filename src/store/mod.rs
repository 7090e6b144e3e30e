//! What must outlive a process: one [`Record`], kept in a state file or in etcd.
//!
//! [`crate::control`] explains the words that its fields use.

mod backend;
mod etcd;
pub mod failover;
mod file;
mod format;
mod member;
pub mod migration;
mod operation;
mod peers;
mod record;
mod switch;

pub use backend::{Store, StoreError};
pub use etcd::{Change, Etcd, Lease};
pub use file::StateFile;
pub use format::{ATOMIC_FORMAT, FIRST_FORMAT, LATEST_FORMAT, format_for};
pub use member::{Member, Verdict, Vote};
pub use operation::{Operation, OperationId, OperationState, Outcome, Progress};
pub use peers::{LinkReport, Peer, PeerList};
pub use record::{Hold, HoldOfAll, Holds, Record};
pub use switch::Switch;
#[cfg(any(test, fuzzing))]
pub use {etcd::fuzz as fuzz_etcd, format::decode_record};
