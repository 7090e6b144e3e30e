//! What comes of an attempt to serve a request: it is sent, it is answered, or it waits.

use super::reply::Reply;
use crate::proxy::time::Timestamp;

/// A request that waits is attempted again from its start, so nothing may change before it can stop.
pub type Attempt<T = Dispatch> = Result<T, Stop>;

pub enum Dispatch {
    Sent,
    /// keyway has answered it.
    Reply(Reply),
}

pub enum Stop {
    Error(Reply),
    Wait(Wait),
    /// No one shard can serve it, so it is to run as a program.
    CrossShard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// It is attempted again when its client is next woken, as a rule by the reply to an earlier request. No
    /// timeout ends this wait.
    Turn,
    /// The shard at this position cannot take it now. This wait ends at `hold`.
    Shard(usize),
    /// As `Shard`, for a blocking command. It ends the wait itself, at its own timeout.
    Outage(usize),
    /// The shard serves, but its link for this request is opening or still works for others. That is time
    /// which the request would have spent on the node, so the link's timeout ends this wait.
    Link(usize),
    /// A program has locked one of its keys. This wait ends at `hold`, or for a script when that is `BUSY`.
    Lock { since: Timestamp, by_script: bool },
}

impl From<Reply> for Stop {
    fn from(error: Reply) -> Stop {
        Stop::Error(error)
    }
}

impl From<Wait> for Stop {
    #[inline]
    fn from(wait: Wait) -> Stop {
        Stop::Wait(wait)
    }
}
