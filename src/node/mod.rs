//! What a node is and what it can do, as the node itself tells.
//!
//! A [`Report`] is its state at one moment. Its [`Abilities`] change only with its settings. Together
//! they are its [`Description`], from which come the [`Flaw`]s that every part of keyway goes by.

mod abilities;
mod cluster;
mod description;
mod inspection;
pub mod report;
mod rewrite;
mod rights;
pub mod sample;
mod version;

pub use abilities::{Abilities, Limits};
pub use cluster::{ClusterNode, cluster_shard_name};
pub use description::{Description, Duties, Flaw};
pub use inspection::Inspection;
pub use report::{Report, Work};
pub use rewrite::rewrite_hazard;
pub use version::Version;

#[cfg(any(test, fuzzing))]
pub fn fuzz(reply: &crate::resp::Value) {
    let info = crate::resp::Info::parse(reply);
    let _ = (Report::read(&info).map(|report| report.advanced(&info)), Version::read(&info));
    let _ = reply.as_str().map(ClusterNode::read);
    [abilities::fuzz, rewrite::fuzz, rights::fuzz].iter().for_each(|read| read(reply));
}
