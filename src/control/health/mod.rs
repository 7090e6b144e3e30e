//! What this proxy sees of the nodes. Every proxy probes every node; none changes one from here.
//!
//! Probes leave an [`Observation`] of each node in [`Health`]. A [`ShardSnapshot`] joins those of one
//! shard with the record, and from it come the shard's gate, this proxy's vote and failover's decisions.

mod board;
mod flaws;
mod heartbeat;
mod load;
mod observation;
mod probe;
mod refusals;
pub(super) mod rhythm;
mod serving;
mod snapshot;
mod status;
mod survey;
mod view;
mod watch;

use crate::node::report;

pub use crate::node::Report;
pub use board::Health;
pub use flaws::describe_all;
pub use observation::{Contact, Observation, SLOW};
pub use refusals::{RefusalHistory, Refusals};
pub use snapshot::{Master, ShardSnapshot};
pub use status::{NodeStatus, measure, nodes};
pub use view::{Publisher, Seat};
pub use watch::Monitor;
#[cfg(test)]
pub use {
    observation::Observations,
    report::{Followers, Link},
    serving::{Terms, shard_view},
};
