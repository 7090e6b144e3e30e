//! Makes copies of a node's keys on other nodes, while clients go on changing them.
//!
//! A [`source::Source`] scans one node and follows its [`feed::ChangeFeed`]. Its
//! [`selection::Selection`] says which keys go where, and the [`copier::Copier`] writes them. What
//! the copies are for, and when requests are held for the last changes, is up to the caller.

pub mod backlog;
pub mod copier;
mod deadlines;
pub mod epochs;
pub mod expiring;
mod expiry;
pub mod fault;
pub mod feed;
mod field_expiry;
pub mod functions;
pub mod hold;
pub mod key_log;
pub mod link;
pub mod masters;
pub mod pair;
mod pieces;
pub mod rate_limit;
pub mod rehearsal;
mod relations;
pub mod replicas;
pub mod safeguards;
pub mod scan;
mod search_indexes;
pub mod selection;
pub mod single_keys;
pub mod source;
mod staging;
mod stream;
mod stream_state;

#[cfg(any(test, fuzzing))]
pub use {pieces::fuzz as fuzz_piece, stream_state::fuzz as fuzz_stream};
