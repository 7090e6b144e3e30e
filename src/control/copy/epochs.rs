//! Notices that a master was replaced during a copy. No I/O.

use std::collections::BTreeMap;

use super::fault::Fault;
use crate::store::Record;
use crate::topology::{Epoch, ShardId, Topology};

/// Shards, each with the epoch since which it has its master.
/// What was copied to one master may be missing on its successor.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MasterEpochs(BTreeMap<ShardId, Epoch>);

impl MasterEpochs {
    pub fn of(topology: &Topology, shards: impl IntoIterator<Item = ShardId>) -> MasterEpochs {
        let shards = shards.into_iter().filter_map(|id| topology.shard(id));
        MasterEpochs(shards.map(|shard| (shard.id, shard.master_since)).collect())
    }

    /// A shard that is in both keeps its earlier epoch.
    pub fn add(&mut self, mut later: MasterEpochs) {
        later.0.append(&mut self.0);
        *self = later;
    }

    /// Fails if one of the masters was replaced or is about to be.
    pub fn check(&self, record: &Record) -> Result<(), Fault> {
        for shard in &record.topology.shards {
            let Some(&since) = self.0.get(&shard.id) else { continue };
            if record.holds.shards.contains_key(&shard.id) {
                return Err(Fault::Transient(format!("shard {:?} has no master that serves", shard.name)));
            }
            if shard.master_since != since {
                return Err(Fault::Transient(format!("shard {:?} has a new master", shard.name)));
            }
        }
        Ok(())
    }
}
