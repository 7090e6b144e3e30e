//! One worker's links to a shard, and what waits on that shard.

use std::collections::VecDeque;

use super::arena::{LinkKey, Ticket};
use super::link::Duty;
use super::moment::Moment;
use crate::hub::{Endpoint, Gate};
use crate::proxy::io::Payload;
use crate::topology::ShardId;

/// The master's position in [`Shard::nodes`].
pub const MASTER: usize = 0;

pub struct Shard {
    pub id: ShardId,
    pub gate: Gate,
    /// Whether a request may go to the master with no further check. See `serve::gates`.
    pub clear: bool,
    /// The master, then the healthy replicas.
    pub nodes: Vec<Node>,
    /// Lent links that nobody holds, the longest unused first.
    pub idle: Vec<LinkKey>,
    /// Lent links that were recently taken for a `WATCH`, and when.
    pub fresh_watches: Vec<(LinkKey, Moment)>,

    /// Closed links whose writes the master may still run. The first `killing` are being killed.
    pub zombies: VecDeque<Zombie>,
    pub killing: usize,
    /// Replies to writes that no replica is known to have. The first `confirming` are being asked about.
    pub withheld: VecDeque<Withheld>,
    pub confirming: usize,
    pub acks_asked: usize,

    /// When this worker last saw the master change.
    pub master_since: Option<Moment>,
    pub gate_since: Moment,
    /// When the present run of requests that had to wait began, and when one last had to.
    pub stall: (Moment, Moment),
    pub due: bool,
}

#[derive(Default)]
pub struct Node {
    pub endpoint: Option<Endpoint>,
    /// At most one for each duty; lent links are not among them.
    pub links: Vec<(Duty, LinkKey)>,
    /// Attempts to connect that failed in a row.
    pub failures: u32,
    pub retry_at: Moment,
    pub last_fault: String,
}

pub struct Zombie {
    pub run_id: Option<String>,
    pub client_id: i64,
}

pub struct Withheld {
    pub ticket: Ticket,
    pub reply: Payload,
    pub since: Moment,
}

impl Shard {
    pub fn new(id: ShardId, now: Moment) -> Shard {
        Shard {
            id,
            gate: Gate::Down,
            clear: false,
            nodes: vec![Node::default()],
            idle: Vec::new(),
            fresh_watches: Vec::new(),
            zombies: VecDeque::new(),
            killing: 0,
            withheld: VecDeque::new(),
            confirming: 0,
            acks_asked: 0,
            master_since: None,
            gate_since: now,
            stall: (now, now),
            due: false,
        }
    }

    pub fn replicas(&self) -> usize {
        self.nodes.len() - 1
    }

    pub fn bury(&mut self, run_id: Option<String>, client_id: i64) {
        self.zombies.push_back(Zombie { run_id, client_id });
        self.clear = false;
    }
}

impl Node {
    #[inline]
    pub fn link(&self, duty: Duty) -> Option<LinkKey> {
        self.links.iter().find(|(own, _)| *own == duty).map(|&(_, key)| key)
    }
}
