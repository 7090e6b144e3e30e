//! What a worker remembers. These are plain data; `serve` and `commands` act on them.

mod arena;
mod client;
mod job;
mod link;
mod moment;
mod request;
mod session;
mod shard;
mod topics;
mod worker;

pub use arena::{ClientKey, LinkKey, RequestKey, Source, Ticket};
pub use client::{Client, Lanes, Phase};
pub use job::{Blocking, Fanout, Gather, Job, Piece, Queued, Scan, Target, Transaction};
pub use link::{Duty, Entry, Fault, Link, Purpose};
pub use request::{Attempt, Call, Stage, Stop};
pub use session::{Context, Replies, Session, Watch};
pub use shard::{MASTER, Node, Shard, Withheld};
pub use worker::Worker;
