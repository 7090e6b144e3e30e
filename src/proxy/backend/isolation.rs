//! Protects the shared links. One request can make the node close a link, by its size or by that of its
//! reply, or hold the link up with a script that never ends. Such requests go on other links.
//!
//! A script's first run is a *trial* on a pooled link. Only one that ended quickly may use a shared link.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use foldhash::{HashMap, HashSet};

use super::Backend;
use super::busy::LONG_SCRIPT;
use super::fault::Fault;
use super::link::{Entry, LinkKind};
use crate::proxy::handle::{ClientHandle, LinkHandle};
use crate::proxy::rules::{Mode, Stop, Wait, reply};
use crate::proxy::time::Timestamp;

/// A node's limits on a request cannot be set below 1 MiB. A smaller one is safe whatever they are, even
/// if they are unknown or have just changed; the margin is for what the node reads along with it.
pub const LARGE_REQUEST: usize = (1024 - 64) * 1024;
/// Bounds the set when an application generates its scripts.
const REMEMBERED: usize = 4096;
/// Part of the error that a node at its `maxclients` gives a new connection.
const NODE_IS_FULL: &str = "max number of clients";

#[derive(Default)]
pub(super) struct Isolation {
    /// A request below this size can take the shared link with no further check.
    plain_below: usize,
    /// The scripts that have been seen to end, by a hash of the argument that names them.
    ending: HashSet<u64>,
    /// The scripts that each client has on trial, and since when.
    trials: HashMap<ClientHandle, (Vec<u64>, Timestamp)>,
}

impl Isolation {
    pub fn forget_scripts(&mut self) {
        self.ending.clear();
    }
}

fn digest(script: &[u8]) -> u64 {
    FixedState::default().hash_one(script)
}

impl Backend {
    #[inline(always)]
    pub fn is_plain(&self, request_size: usize) -> bool {
        request_size < self.isolation.plain_below
    }

    pub(super) fn review_isolation(&mut self) {
        let is_busy = self.shards.iter().any(|shard| shard.busy.is_confirmed(self.now));
        self.isolation.plain_below = if is_busy || self.limits_output() { 0 } else { LARGE_REQUEST };
    }

    /// Whether a large reply makes a node close the link, which the writes on it would not survive.
    pub fn limits_output(&self) -> bool {
        self.view.facts.limits.max_output.is_some()
    }

    /// A pooled link for the client's first request, which could harm the shared one. Where keyway or
    /// the node has no connection to spare, the request takes the shared link rather than fail.
    pub fn own_link(&mut self, client: ClientHandle, shard: usize, mode: Mode) -> Result<LinkHandle, Wait> {
        self.await_stale(shard)?;
        let wait = match self.checkout(client, shard, mode, true) {
            Ok(link) => return Ok(link),
            Err(Stop::Wait(wait)) => wait,
            Err(Stop::Error(_) | Stop::CrossShard) => return self.master_link(shard, mode),
        };
        match self.connect_error(shard) {
            Some(error) if error.contains(NODE_IS_FULL) => self.master_link(shard, mode),
            Some(_) => Err(wait),
            None => Err(if self.is_reachable(shard) { Wait::Link(shard) } else { wait }),
        }
    }

    /// `script` is a body, a SHA or a function's name.
    pub fn is_known_to_end(&self, script: &[u8]) -> bool {
        self.isolation.ending.contains(&digest(script))
    }

    pub fn begin_trial(&mut self, client: ClientHandle, script: &[u8]) {
        self.isolation.trials.entry(client).or_insert((Vec::new(), self.now)).0.push(digest(script));
    }

    /// Ends the trial of the client's first request, if it has one. True then.
    pub fn end_trial(&mut self, client: ClientHandle, succeeded: bool) -> bool {
        let Some((scripts, began)) = self.isolation.trials.remove(&client) else { return false };
        if succeeded && self.now - began < LONG_SCRIPT {
            if self.isolation.ending.len() >= REMEMBERED {
                self.isolation.forget_scripts();
            }
            self.isolation.ending.extend(scripts);
        }
        true
    }

    /// Fails if `reply` says that the node is closing the link for the size of the request at `entry`.
    pub(super) fn check_size(&mut self, handle: LinkHandle, entry: Entry, reply: &[u8]) -> Result<(), Fault> {
        let link = &mut self.links[handle];
        if link.kind != LinkKind::Pooled || reply != &*reply::INVALID_BULK {
            return Ok(());
        }
        link.entries.push_front(entry);
        Err(Fault::TooLarge)
    }
}
