//! What every handler can reach.

use std::sync::Arc;

use tokio::sync::watch;

use super::forward::LeaderClient;
use crate::control::Control;
use crate::hub::Hub;

/// Where the process is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Clients are served, but changes wait until the replaced process has drained.
    TakingOver,
    Serving,
    Draining,
}

#[derive(Clone)]
pub struct Admin {
    pub(super) hub: Arc<Hub>,
    pub(super) control: Control,
    pub(super) phase: watch::Sender<Phase>,
    pub(super) leader_client: LeaderClient,
}

impl Admin {
    pub fn new(hub: Arc<Hub>, control: Control, phase: Phase) -> Admin {
        Admin { hub, control, phase: watch::Sender::new(phase), leader_client: LeaderClient::default() }
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.send_replace(phase);
    }
}
