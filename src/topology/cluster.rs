//! The limits that hold while some shard is a master of a Redis Cluster.
//!
//! Such a master serves one slot a request, by the cluster's own rule for a key's slot.

use super::{Algorithm, Layout, Shard, Topology};
use crate::hash::HashTag;

impl Topology {
    /// The first shard that is a cluster's master, if any is.
    pub fn cluster_shard(&self) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.in_cluster)
    }

    /// Says why there can be no `layout` yet, if a cluster's master stands in its way.
    pub fn check_layout_for_cluster(&self, layout: &Layout) -> Result<(), String> {
        let is_clusters = layout.placement.algorithm == Algorithm::Slots
            && layout.placement.hash_tag == HashTag::default()
            && layout.pins.is_empty();
        self.unless_clustered(is_clusters, "there can be no pin, and no other algorithm or hash tag,")
    }

    /// Says why `cross_shard` cannot be `"atomic"` yet, if a cluster's master stands in its way.
    pub fn check_atomic_for_cluster(&self) -> Result<(), String> {
        self.unless_clustered(false, "cross_shard cannot be \"atomic\"")
    }

    fn unless_clustered(&self, is_allowed: bool, what: &str) -> Result<(), String> {
        let Some(shard) = self.cluster_shard().filter(|_| !is_allowed) else { return Ok(()) };
        Err(format!(
            "{what} while shard {:?} is a master of a Redis Cluster, which serves only its own slots and one a \
             request. First move the keys to plain nodes, with `keyway shard add` and `keyway shard remove`",
            shard.name
        ))
    }
}
