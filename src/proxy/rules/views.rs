//! What one view has in common with the next.

use crate::hub::{Endpoint, View};
use crate::topology::ShardId;

pub fn position(view: &View, shard: ShardId) -> Option<usize> {
    view.topology.shards.iter().position(|own| own.id == shard)
}

/// Whether two endpoints are one process, as far as is known.
pub fn is_same_process(old: Option<&Endpoint>, new: Option<&Endpoint>) -> bool {
    old.zip(new).is_some_and(|(old, new)| {
        old.socket == new.socket && old.run_id.as_ref().zip(new.run_id.as_ref()).is_none_or(|(a, b)| a == b)
    })
}
