//! A connection to a node. Replies come in the order of the requests, so a queue matches them.

use std::collections::{HashSet, VecDeque};
use std::fmt;

use super::arena::{ClientKey, Ticket};
use super::moment::Moment;
use super::session::Context;
use crate::hub::Sha;
use crate::proxy::io::{Frame, Input, Output, Payload, Stream};
use crate::resp::{ReplyScanner, Value, write};

pub struct Link {
    pub stream: Stream,
    pub input: Input,
    pub scanner: ReplyScanner,
    pub output: Output,
    /// One for each reply that is owed.
    pub entries: VecDeque<Entry>,

    /// Positions in the worker's shards and in that shard's nodes.
    pub shard: usize,
    pub node: usize,
    pub duty: Duty,
    pub context: Context,
    /// The link takes clients' requests only while this is zero.
    pub obstacles: u32,
    /// The replies to the opening requests so far; `None` once they have been checked.
    pub greeting: Option<Vec<Value>>,
    pub client_id: Option<i64>,
    pub run_id: Option<String>,

    /// The scripts loaded through it, and the count of flushes at which that was so.
    pub scripts: (HashSet<Sha>, u64),
    /// The first error among the requests that lead up to the next reply: a transaction's commands,
    /// or subscriptions.
    pub queueing_error: Option<Vec<u8>>,
    /// Replies from the first on which the node turned a request away. See `serve::recovery`.
    pub doubted: Option<Vec<(Ticket, Payload)>>,
    /// Set when it is to be closed at the end of the turn.
    pub fault: Option<Fault>,

    pub lessee: Option<ClientKey>,
    /// Its last entry may take as long as it likes.
    pub blocks: bool,
    /// Its lessee has hung up, and so does the link.
    pub forsaken: bool,
    /// The entries that must be answered before the worker has settled on its view.
    pub owed: usize,
    /// When it last moved bytes, or began to wait for some.
    pub progress: Moment,
    pub last_write: Moment,
    /// Its shortest round trip so far, in microseconds: how far away the node is.
    pub distance: u64,
    /// Whether it is in the worker's lists of these names.
    pub gathering: bool,
    pub due: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// Pipelines the requests of all clients in one context.
    Shared(Context),
    /// Lent to one client at a time, for `WATCH` and blocking commands.
    Lent,
    /// Never queues behind clients' requests: it kills, unblocks and stops scripts.
    Errands,
    /// Asks whether the replicas have what was written.
    Confirmations,
    Subscriptions,
}

impl Duty {
    /// For the link's name in a node's `CLIENT LIST`.
    pub fn name(self) -> &'static str {
        match self {
            Duty::Shared(_) => "shared",
            Duty::Lent => "lent",
            Duty::Errands => "errands",
            Duty::Confirmations => "confirmations",
            Duty::Subscriptions => "subscriptions",
        }
    }
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub purpose: Purpose,
    /// Where its request starts in the output, which tells a sent request from an unsent one.
    pub position: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Reply(Ticket),
    Greeting,
    /// Must succeed, and keeps the link from clients until it has.
    Setup,
    Ignore,
    Multi,
    /// A command that `MULTI` queues.
    Queueing,
    /// A stream's last id, for the `$` at `part` among the request's arguments.
    LastId(Ticket),
    Role,
    Kill,
    Confirm,
}

/// Why a link is closed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Nothing is wrong with the node: nobody needs the link any more.
    Unneeded,
    /// The view no longer lets the node serve.
    Dismissed,
    Timeout,
    /// The node turned requests away, as a replica if `demoted`.
    Rejected {
        demoted: bool,
    },
    Broken(String),
}

impl Fault {
    pub fn broken(cause: impl fmt::Display) -> Fault {
        Fault::Broken(cause.to_string())
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Fault::Unneeded => "the connection was closed",
            Fault::Dismissed => "its node was taken out of service",
            Fault::Timeout => "its node did not answer within the timeout",
            Fault::Rejected { demoted: true } => "its master has become a replica",
            Fault::Rejected { demoted: false } => "its node is not ready",
            Fault::Broken(cause) => cause,
        })
    }
}

impl Link {
    pub fn new(stream: Stream, shard: usize, node: usize, duty: Duty, context: Context, now: Moment) -> Link {
        Link {
            stream,
            input: Input::default(),
            scanner: ReplyScanner::default(),
            output: Output::for_link(),
            entries: VecDeque::new(),
            shard,
            node,
            duty,
            context,
            obstacles: 0,
            greeting: Some(Vec::new()),
            client_id: None,
            run_id: None,
            scripts: Default::default(),
            queueing_error: None,
            doubted: None,
            fault: None,
            lessee: None,
            blocks: false,
            forsaken: false,
            owed: 0,
            progress: now,
            last_write: now,
            distance: u64::MAX,
            gathering: false,
            due: false,
        }
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        self.obstacles == 0
    }

    /// Expects a reply to the request that is written next.
    #[inline(always)]
    pub fn expect(&mut self, purpose: Purpose) {
        if let Purpose::Greeting | Purpose::Setup | Purpose::Role = purpose {
            self.obstacles += 1;
        }
        self.entries.push_back(Entry { purpose, position: self.output.position() });
    }

    #[inline(always)]
    pub fn forward(&mut self, purpose: Purpose, frame: Frame) {
        self.expect(purpose);
        self.output.push(frame);
    }

    pub fn ask(&mut self, purpose: Purpose, args: &[impl AsRef<[u8]>]) {
        self.expect(purpose);
        write::command(self.output.tail(), args);
    }

    /// The clients' requests that it has yet to answer.
    pub fn tickets(&self) -> impl DoubleEndedIterator<Item = (Ticket, &Entry)> {
        self.entries.iter().filter_map(|entry| match entry.purpose {
            Purpose::Reply(ticket) => Some((ticket, entry)),
            _ => None,
        })
    }
}
