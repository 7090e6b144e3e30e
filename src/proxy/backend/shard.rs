//! One worker's links to a shard, and what waits on that shard.

use super::busy::Busy;
use super::confirm::Unconfirmed;
use super::link::LinkKind;
use super::pool::Idle;
use super::stale::StaleConnections;
use super::witness::Witness;
use crate::hub::Endpoint;
use crate::proxy::handle::LinkHandle;
use crate::proxy::time::Timestamp;
use crate::topology::ShardId;

/// The master's position among a shard's nodes.
pub const MASTER: usize = 0;

pub(super) struct Shard {
    pub id: ShardId,
    /// The master, then the healthy replicas.
    pub nodes: Vec<Node>,
    pub idle: Idle,
    pub busy: Busy,
    pub stale: StaleConnections,
    pub unconfirmed: Unconfirmed,
    /// Whether it is in `Backend::due_shards`.
    pub is_due: bool,
}

#[derive(Default)]
pub(super) struct Node {
    pub endpoint: Option<Endpoint>,
    /// At most one of each kind; pooled links are not among them.
    pub links: Vec<(LinkKind, LinkHandle)>,
    /// Attempts to connect that failed in a row.
    pub failures: u32,
    pub retry_at: Timestamp,
    pub last_fault: String,
    /// It has forbidden `PUBLISH`, or the heartbeat's channel.
    pub refuses_heartbeat: bool,
    /// Set if it is a witness: a replica that can confirm writes.
    pub witness: Option<Witness>,
}

impl Shard {
    pub fn new(id: ShardId) -> Shard {
        Shard {
            id,
            nodes: vec![Node::default()],
            idle: Idle::default(),
            busy: Busy::default(),
            stale: StaleConnections::default(),
            unconfirmed: Unconfirmed::default(),
            is_due: false,
        }
    }
}

impl Node {
    #[inline(always)]
    pub fn link(&self, kind: LinkKind) -> Option<LinkHandle> {
        self.links.iter().find(|(own, _)| *own == kind).map(|&(_, link)| link)
    }
}
