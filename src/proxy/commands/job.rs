//! A request's *job*: the state of a command that needs more than one forwarded request and one relayed
//! reply.

use super::parts::Fanout;
use crate::command::Pager;
use crate::hub::Sha;
use crate::proxy::client::Transaction;
use crate::proxy::rules::{Cursor, Process, Reply};
use crate::proxy::time::Timestamp;

/// A request without a job gets the node's reply as it is.
pub enum Job {
    Publish {
        receivers: usize,
    },
    /// An `EVALSHA`, which the node may turn out not to know.
    Script(Sha),
    /// A script without keys, about whose text a node has been asked.
    Inspect,
    /// A script that was found to touch no key.
    Inspected,
    /// A `SCRIPT KILL` about which the other proxies have been asked.
    Kill,
    Watch(Box<Watching>),
    /// An `EXEC` that runs as a program.
    Transaction(Box<Transaction>),
    Block(Box<Blocking>),
    Scan(Box<Scan>),
    /// A request for a page, and the process that it was sent to.
    Page(Pager, Process),
    Fanout(Box<Fanout>),
}

/// What follows a reply to a request that has a job.
pub enum Next {
    /// More replies are to come.
    Pending,
    /// The node's reply is the client's.
    Relay,
    Reply(Reply),
    /// Another round: the command is served again, with its job.
    Again,
}

pub struct Blocking {
    /// The reply that `CLIENT UNBLOCK` has asked for.
    pub interrupted: Option<Reply>,
    pub began: Timestamp,
    /// It has been sent or has met an outage. From then on only its own timeout ends a wait.
    pub persists: bool,
    /// What `$` meant at the first sending, by position among the arguments.
    pub last_ids: Vec<(usize, Vec<u8>)>,
}

/// Positions among the arguments of a `WATCH`.
pub struct Watching {
    pub left: Vec<usize>,
    /// Those of them that are in flight.
    pub sent: Vec<usize>,
}

pub struct Scan {
    pub cursor: Cursor,
    /// Encoded keys from the shards that this request has been through.
    pub keys: Vec<u8>,
    pub count: usize,
}
