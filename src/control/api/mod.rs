//! Control as the admin API, the CLI and the process see it.

mod answers;
mod facade;
mod failover;
mod losses;

pub use super::nodes::check::{Finding, check_nodes};
pub use super::state::export::TopologyDocument;
pub use crate::store::{Operation, OperationId, OperationState, Progress};
pub use answers::{Frozen, Location, PlacedPin, ProxyInfo};
pub use facade::Control;
pub use failover::{ReplicaRequest, SwitchoverRequest};
pub use losses::LossNotice;
