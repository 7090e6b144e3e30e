//! A connection to a node. Replies come in the order of the requests, so a queue matches them.

use std::collections::{HashSet, VecDeque};

use super::dummy_write::DummyWrite;
use super::shard::MASTER;
use super::transactions::{Probe, Transactions};
use crate::hub::Sha;
use crate::proxy::buffer::{Input, Output, Payload};
use crate::proxy::handle::{ClientHandle, RequestHandle, Scripted, Ticket};
use crate::proxy::rules::Mode;
use crate::proxy::time::Timestamp;
use crate::resp::{ReplyScanner, Value, write};

pub(super) struct Link {
    pub input: Input,
    pub scanner: ReplyScanner,
    pub output: Output,
    /// One for each reply that is owed.
    pub entries: VecDeque<Entry>,
    /// How many of them are [`Expect::Offset`].
    pub offsets_asked: u32,

    /// Positions in the view's shards and in that shard's nodes.
    pub shard: usize,
    pub node: usize,
    pub kind: LinkKind,
    pub mode: Mode,
    /// It leads to the master and takes writes. Only one such link keeps a client's requests in order.
    pub takes_writes: bool,
    /// Whether the network has been asked to connect it.
    pub has_socket: bool,
    /// The setup commands and probes that await replies. The link takes clients' requests only while this is
    /// zero.
    pub pending_setup: u32,
    /// The replies to the handshake so far; `None` once they have been checked.
    pub handshake: Option<Vec<Value>>,
    pub client_id: Option<i64>,
    pub run_id: Option<String>,
    /// Whether its node has said that it is in cluster mode.
    pub is_clustered: bool,

    /// The scripts loaded through it, and the count of flushes at which that was so.
    pub scripts: (HashSet<Sha>, u64),
    pub transactions: Transactions,
    /// Once the node has turned a request away: that reply and all later ones. See [`super::close`].
    pub held_replies: Option<Vec<(Ticket, Payload)>>,
    /// Nobody needs it any more, so its next flush closes it.
    pub is_unneeded: bool,

    /// The client that has checked it out of the pool.
    pub owner: Option<ClientHandle>,
    /// Its last request is a blocking command, so `timeout` does not apply.
    pub blocks: bool,
    /// Its owner has hung up, so its write side is closed too, which the node takes as a hang-up.
    pub half_closed: bool,
    /// How many replies must still come before the worker has settled on its view.
    pub replies_to_settle: usize,
    /// When it last moved bytes, or began to wait for some.
    pub progress: Timestamp,
    /// Whether it is in `Backend::due_links`.
    pub is_due: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkKind {
    /// Pipelines the requests of all clients in one mode.
    Shared(Mode),
    /// As `Shared`, for reads alone, where a large reply makes the node close the link.
    Reads(Mode),
    /// Pipelines the steps of requests across shards, which can be large.
    Steps(Mode),
    /// Gets the invalidations that wake the clients blocked in keyway, for one database.
    Wakeups(u32),
    /// Used by one client at a time: for `WATCH`, blocking commands, and what could harm a shared link.
    Pooled,
    /// Never queues behind clients' requests: it kills and unblocks.
    Control,
    /// For `SCRIPT KILL`, and for asking whether a script still runs. It opens even if the node answers the
    /// handshake with `BUSY`.
    Rescue,
    /// Asks a witness how far it has replicated, or the master for an offset that no shared link brings.
    Confirmations,
    Subscriptions,
    /// Brings the names of the keys that change, for clients' caches.
    Tracking,
}

impl LinkKind {
    /// For the link's name in a node's `CLIENT LIST`.
    pub(super) fn name(self) -> &'static str {
        match self {
            LinkKind::Shared(_) => "shared",
            LinkKind::Reads(_) => "reads",
            LinkKind::Steps(_) => "steps",
            LinkKind::Wakeups(_) => "wakeups",
            LinkKind::Pooled => "pooled",
            LinkKind::Rescue => "rescue",
            LinkKind::Control => "control",
            LinkKind::Confirmations => "confirmations",
            LinkKind::Subscriptions => "subscriptions",
            LinkKind::Tracking => "tracking",
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub expect: Expect,
    /// Where its request starts in the output, which tells a sent request from an unsent one.
    pub position: u64,
}

impl Entry {
    /// `None` if the reply is for the backend itself.
    #[inline]
    pub fn ticket(&self) -> Option<Ticket> {
        match self.expect {
            Expect::Reply(ticket) => Some(ticket),
            _ => None,
        }
    }
}

/// What a reply is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Expect {
    Reply(Ticket),
    Handshake,
    /// Must succeed, and keeps the link from clients until it has.
    Setup,
    Ignore,
    DummyWrite(DummyWrite),
    Multi,
    /// A command that `MULTI` queues.
    Queued,
    Probe(Probe),
    Answer(RequestHandle, u16),
    /// The `ROLE` that ends a link whose node has turned a request away.
    Role,
    /// `CLIENT KILL` of a stale connection.
    Kill,
    /// Whether the node is busy with a script.
    Busy,
    /// The master's replication offset.
    Offset,
    /// How far a witness has replicated.
    Progress,
}

impl Link {
    pub fn new(shard: usize, node: usize, kind: LinkKind, mode: Mode, now: Timestamp) -> Link {
        Link {
            input: Input::default(),
            scanner: ReplyScanner::default(),
            output: Output::for_link(),
            entries: VecDeque::new(),
            offsets_asked: 0,
            shard,
            node,
            kind,
            mode,
            takes_writes: node == MASTER && !matches!(kind, LinkKind::Reads(_)),
            has_socket: false,
            pending_setup: 0,
            handshake: Some(Vec::new()),
            client_id: None,
            run_id: None,
            is_clustered: false,
            scripts: Default::default(),
            transactions: Transactions::default(),
            held_replies: None,
            is_unneeded: false,
            owner: None,
            blocks: false,
            half_closed: false,
            replies_to_settle: 0,
            progress: now,
            is_due: false,
        }
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        self.pending_setup == 0
    }

    /// Expects a reply to the request that is written next.
    #[inline(always)]
    pub fn expect(&mut self, expect: Expect) {
        if let Expect::Handshake | Expect::Setup | Expect::Role = expect {
            self.pending_setup += 1;
        }
        self.entries.push_back(Entry { expect, position: self.output.position() });
    }

    pub fn ask(&mut self, expect: Expect, args: &[impl AsRef<[u8]>]) {
        self.expect(expect);
        write::command(self.output.tail(), args);
    }

    pub fn has_script(&self) -> bool {
        self.tickets().any(|(ticket, _)| ticket.scripted != Scripted::No)
    }

    /// The clients' requests that it has yet to answer.
    pub fn tickets(&self) -> impl DoubleEndedIterator<Item = (Ticket, &Entry)> {
        self.entries.iter().filter_map(|entry| Some((entry.ticket()?, entry)))
    }
}
