//! Which server process is behind a link, for cursors, which mean something to one process only.

use super::Backend;
use super::link::LinkKind;
use super::shard::MASTER;
use crate::proxy::handle::LinkHandle;
use crate::proxy::rules::{Mode, Process, Wait};

impl Backend {
    pub fn process(&self, link: LinkHandle) -> Process {
        let link = &self.links[link];
        link.run_id.as_deref().map_or_else(|| self.process_at(link.shard, link.node), Process::identified_by)
    }

    /// The shared link to the replica that made `cursor`, if that one still serves.
    pub fn owning_replica(
        &mut self,
        shard: usize,
        mode: Mode,
        cursor: u64,
    ) -> Result<Option<LinkHandle>, Wait> {
        let owns = |&node: &usize| self.process_at(shard, node).owns(cursor);
        let Some(node) = (MASTER + 1..self.nodes(shard)).find(owns) else { return Ok(None) };
        match self.ready_link(shard, node, LinkKind::Shared(mode)) {
            None if self.shards[shard].nodes[node].failures == 0 => Err(Wait::Shard(shard)),
            link => Ok(link),
        }
    }

    pub fn process_at(&self, shard: usize, node: usize) -> Process {
        let endpoint = self.shards[shard].nodes[node].endpoint.as_ref();
        if let Some(run_id) = endpoint.and_then(|endpoint| endpoint.run_id.as_deref()) {
            return Process::identified_by(run_id);
        }
        // This is all that is known of a node that withholds `INFO`.
        let address = endpoint.map(|endpoint| endpoint.address.to_string()).unwrap_or_default();
        Process::identified_by(&format!("{address} {}", self.view.topology.shards[shard].master_since))
    }
}
