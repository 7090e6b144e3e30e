//! Requests whose keys lie on several shards.

mod blocking;
mod commands;
mod crashes;
mod faults;
mod isolation;
mod large_keys;

use crate::support::*;

/// Waits until no master has a journal or a scratch key.
#[track_caller]
fn wait_until_tidy(site: &Deployment) {
    wait_until("keyway's own keys are gone", || is_tidy(site));
}

fn is_tidy(site: &Deployment) -> bool {
    site.masters().all(|node| node.call("KEYS __keyway__:*").items().is_empty())
}
