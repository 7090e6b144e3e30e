//! The leader's work of failover.

mod routes;

use std::sync::Arc;

use super::context::Context;

/// Runs while this proxy leads, and is dropped when it stops leading.
pub async fn lead(_context: Arc<Context>) {}
