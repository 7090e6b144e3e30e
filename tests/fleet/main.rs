//! Several proxies on one etcd, with each of its parts failing or cut off in turn.

#[path = "../support/mod.rs"]
mod support;

mod backups;
mod clients;
mod etcd;
mod faults;
mod fleet;
mod from_file;
mod locks;
mod members;
mod monitor;
mod node_state;
mod partitions;
mod scripts;
mod upgrade;
