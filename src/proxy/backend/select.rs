//! Chooses the link for a request.

use super::Backend;
use super::link::LinkKind;
use super::shard::MASTER;
use crate::hub::Gate;
use crate::proxy::handle::LinkHandle;
use crate::proxy::rules::{Mode, Wait};

impl Backend {
    /// The shared link to the master.
    #[inline(always)]
    pub fn master_link(&mut self, shard: usize, mode: Mode) -> Result<LinkHandle, Wait> {
        self.link_of_kind(shard, LinkKind::Shared(mode))
    }

    /// The master's one link of that kind.
    #[inline(always)]
    pub fn link_of_kind(&mut self, shard: usize, kind: LinkKind) -> Result<LinkHandle, Wait> {
        self.await_stale(shard)?;
        self.ready_link(shard, MASTER, kind).ok_or_else(|| self.wait_for_link(shard, kind))
    }

    /// What a request waits for while the master has no ready link of that kind.
    #[cold]
    fn wait_for_link(&self, shard: usize, kind: LinkKind) -> Wait {
        match self.existing_link(shard, kind) {
            Some(link) if self.links[link].handshake.is_none() => Wait::Link(shard),
            _ => Wait::Shard(shard),
        }
    }

    /// A shared link to a healthy replica. The same `affinity` gets the same replica while that serves.
    pub fn replica_link(&mut self, shard: usize, mode: Mode, affinity: u64) -> Option<LinkHandle> {
        // A cluster's replicas redirect reads to their master.
        let replicas = if self.view.topology.shards[shard].in_cluster { 0 } else { self.nodes(shard) - 1 };
        let node = |offset| 1 + (affinity as usize + offset) % replicas;
        (0..replicas).find_map(|offset| self.ready_link(shard, node(offset), LinkKind::Shared(mode)))
    }

    /// The node's link of that kind if it takes requests. Opens one if there is none.
    #[inline(always)]
    pub fn ready_link(&mut self, shard: usize, node: usize, kind: LinkKind) -> Option<LinkHandle> {
        match self.shards[shard].nodes[node].link(kind) {
            Some(link) => self.links[link].is_ready().then_some(link),
            None => {
                self.open_link(shard, node, kind);
                None
            }
        }
    }

    /// The master's link of that kind, even one that is still opening.
    pub fn existing_link(&self, shard: usize, kind: LinkKind) -> Option<LinkHandle> {
        self.shards[shard].nodes[MASTER].link(kind)
    }

    /// The master and the healthy replicas.
    pub fn nodes(&self, shard: usize) -> usize {
        self.shards[shard].nodes.len()
    }

    /// The first shard that can answer, which stays the same so that messages keep their order.
    pub fn any_shard(&self) -> usize {
        (0..self.shards.len()).find(|&shard| self.is_reachable(shard)).unwrap_or(0)
    }

    pub fn is_reachable(&self, shard: usize) -> bool {
        let master = &self.shards[shard].nodes[MASTER];
        let serves = |&(kind, link): &(LinkKind, LinkHandle)| {
            matches!(kind, LinkKind::Shared(_)) && self.links[link].is_ready()
        };
        self.gate(shard) != Gate::Down
            && master.endpoint.is_some()
            && (master.failures == 0
                || self.shards[shard].busy.is_suspected(self.now)
                || master.links.iter().any(serves))
    }

    /// Why the last attempt to connect to the master failed, if it did.
    pub fn connect_error(&self, shard: usize) -> Option<&str> {
        let master = &self.shards[shard].nodes[MASTER];
        (master.failures > 0).then_some(&master.last_fault)
    }
}
