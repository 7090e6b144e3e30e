//! What a node is and what it can do, as the node itself tells.
//!
//! A [`Report`] is its state at one moment. Its [`Capabilities`] change only with its settings. Together
//! they are its [`Description`], which yields the [`Flaw`]s that the check, the status and the metrics
//! report.

mod capabilities;
mod cluster;
mod description;
mod inspection;
pub mod report;
mod rewrite;
mod rights;
pub mod sample;
mod version;

pub use capabilities::{Capabilities, Limits};
pub use cluster::{ClusterNode, cluster_shard_name};
pub use description::{Description, Flaw, Requirements};
pub use inspection::Inspection;
pub use report::{Report, Work};
pub use rewrite::rewrite_hazard;
pub use version::Version;

#[cfg(any(test, fuzzing))]
pub fn fuzz(reply: &crate::resp::Value) {
    let info = crate::resp::Info::parse(reply);
    let _ = (Report::read(&info).map(|report| report.advanced(&info)), Version::read(&info));
    let _ = reply.as_str().map(ClusterNode::read);
    [capabilities::fuzz, rewrite::fuzz, rights::fuzz].iter().for_each(|read| read(reply));
}
