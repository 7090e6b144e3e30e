//! Which keys may travel in one request while some shards are masters of a Redis Cluster.

use super::Routing;
use crate::hash::Slot;

impl Routing {
    /// Whether any shard is a cluster's master.
    #[inline]
    pub fn has_cluster(&self) -> bool {
        self.has_cluster
    }

    /// A number that keys share if one request can carry them: their shard, or on a cluster's master their slot.
    #[inline]
    pub fn partition(&self, shard: usize, key: &[u8]) -> usize {
        if self.has_cluster && self.view.topology.shards[shard].in_cluster {
            self.shards() + Slot::in_cluster(key).index()
        } else {
            shard
        }
    }

    /// One more than the highest [`Routing::partition`].
    #[inline]
    pub fn partitions(&self) -> usize {
        self.shards() + if self.has_cluster { Slot::COUNT } else { 0 }
    }
}
