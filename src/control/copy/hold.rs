//! How long requests may be held for the last copies.

use std::time::{Duration, Instant};

use super::fault::Fault;
use crate::hub::Hub;

/// Half of `[failover] hold`, the longest that a request waits, so that it has time left to be answered.
pub fn longest_hold(hub: &Hub) -> Duration {
    hub.settings().config.failover.hold / 2
}

pub fn overran_hold(what: &str) -> Fault {
    Fault::Transient(format!("{what} took too long while requests were held"))
}

/// What a hold may spend on one source.
#[derive(Clone, Copy)]
pub struct HoldBudget {
    /// No more copies start after this.
    pub deadline: Option<Instant>,
    /// For so long, and for the flip after it, no key of the held slots may expire.
    pub postpone: Option<Duration>,
}
