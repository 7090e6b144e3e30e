//! What this proxy sees of the nodes. Every proxy probes every node; none changes one from here.
//!
//! Probes leave an [`Observation`] of each node in [`Health`]. A [`ShardSnapshot`] joins those of one
//! shard with the record, and from it come the shard's gate, this proxy's vote and failover's decisions.

mod capabilities;
mod flaws;
mod heartbeat;
mod latest;
mod load;
mod observation;
mod poll;
mod probe;
mod prober;
mod publisher;
mod refusals;
pub(super) mod schedule;
mod serving;
mod snapshot;
mod status;

use crate::node::report;

pub use crate::node::Report;
pub use flaws::describe_all;
pub use latest::Health;
pub use observation::{Contact, Observation, SLOW};
pub use prober::Prober;
pub use publisher::{LockMembership, Publisher};
pub use refusals::{RefusalHistory, Refusals};
pub use snapshot::{Master, ShardSnapshot};
pub use status::{NodeStatus, measure, nodes};
#[cfg(test)]
pub use {
    observation::Observations,
    report::{Followers, Link},
    serving::{GateInputs, shard_view},
};
