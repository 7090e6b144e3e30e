//! Control's conversations with nodes, other than probes, failover and copying.

pub mod check;
pub mod cluster;
mod dial;
pub mod facts;
pub mod fence;
pub mod monitor;
pub mod scripts;
pub mod sentinel;
pub mod settings;

pub use dial::{NODE_TIMEOUT, NodeDialer};
