//! Starts real servers and the real `keyway` binary for every test and benchmark.
//!
//! Nothing here shares code with the product, so a fault cannot hide by being on both sides.
//!
//! ```text
//! let site = Deployment::start(3, 1, r#"failover.hold = "2s""#);
//! let key = site.keyway.key_on("b", "user");
//! assert_eq!(site.client().call(cmd!["SET", key, 7]), "OK");
//! assert_eq!(site.shard("b").master.call(cmd!["GET", key]), "7");
//! ```

// Each test binary compiles this module and uses a part of it.
#![allow(dead_code, unused_imports, unused_macros)]

mod bank;
mod client;
mod cluster;
mod demo;
mod deployment;
mod etcd;
mod guide;
mod http;
mod keyway;
mod namespace;
mod network;
mod node;
mod port;
mod process;
mod relay;
mod reply;
mod request;
mod tls;
mod wait;
mod writers;

pub use bank::Bank;
pub use client::Client;
pub use cluster::Cluster;
pub use demo::Demo;
pub use deployment::{Deployment, REFUSE, Shard};
pub use etcd::{Etcd, EtcdCluster};
pub use guide::Guide;
pub use http::{Response, http, http_over};
pub use keyway::{Keyway, KeywayBuilder, keyway_command};
pub use network::{Host, Mechanism, Network, Party};
pub use node::{Node, NodeBuilder, SLOW_SCRIPT, Server};
pub use port::Port;
pub use process::{Finished, Process, Signal, run, scratch_dir, supervised};
pub use relay::{Flow, Relay};
pub use reply::Reply;
pub(crate) use request::cmd;
pub use request::{Arg, Request, slot_of};
pub use tls::{Authority, Identity};
pub use wait::{TIMEOUT, holds_for, wait_for, wait_until};
pub use writers::{Audit, Writers};
