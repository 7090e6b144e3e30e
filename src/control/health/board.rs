//! Where the probes leave what they find, and everyone else reads it.

use std::net::SocketAddr;

use tokio::sync::watch;

use super::observation::{Observation, Observations};
use super::serving::{self, Terms};
use super::sight::Sight;
use crate::config::Config;
use crate::hub::ShardView;
use crate::store::Record;
use crate::topology::{Address, Shard};

/// The latest observation of each node.
#[derive(Default)]
pub struct Health(watch::Sender<Observations>);

impl Health {
    /// Wakes when more has changed than offsets and sizes.
    pub fn changes(&self) -> watch::Receiver<Observations> {
        self.0.subscribe()
    }

    /// Where the node's name last led.
    pub fn socket(&self, address: &Address) -> Option<SocketAddr> {
        self.0.borrow().get(address)?.socket
    }

    /// Calls `look` with the shard as it is seen now.
    pub fn look<T>(&self, record: &Record, shard: &Shard, look: impl FnOnce(&Sight) -> T) -> T {
        look(&Sight::new(record, &self.0.borrow(), shard))
    }

    /// What the workers may do with the shard, holds aside. `cut_off`: the store is out of reach.
    pub fn shard_view(&self, record: &Record, shard: &Shard, config: &Config, cut_off: bool) -> ShardView {
        let terms = Terms { failover: &config.failover, timeout: config.backend.timeout, cut_off };
        self.look(record, shard, |sight| serving::shard_view(sight, terms))
    }

    /// Edits what is known of a watched node. `edit` says whether that is news, as does the result.
    pub fn update(&self, address: &Address, edit: impl FnOnce(&mut Observation) -> bool) -> bool {
        self.update_all(|nodes| nodes.get_mut(address).is_some_and(edit))
    }

    pub(super) fn update_all(&self, edit: impl FnOnce(&mut Observations) -> bool) -> bool {
        self.0.send_if_modified(edit)
    }
}
