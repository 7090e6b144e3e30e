//! Probes every node, on every proxy.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::watch;

use super::context::Context;
use crate::hub::Endpoint;
use crate::topology::Shard;

/// The latest observation of each node.
#[derive(Default)]
pub struct Health {
    changes: watch::Sender<()>,
}

/// What the workers need to know of one shard's nodes.
#[derive(Default)]
pub struct Serving {
    /// Where the master's name last resolved to.
    pub master: Option<SocketAddr>,
    /// As in [`crate::hub::ShardView`].
    pub replicas: Vec<Endpoint>,
    pub acks_needed: Option<usize>,
}

impl Health {
    pub fn serving(&self, _shard: &Shard) -> Serving {
        Serving::default()
    }

    /// Wakes when [`Health::serving`] may have changed.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }
}

pub async fn run(_context: Arc<Context>) {}
