//! The state of a fleet, in etcd.

mod failure;
mod gateway;
mod store;
mod wire;

pub use store::{Change, Etcd, Lease};
