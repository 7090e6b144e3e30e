//! Fewer and fuller writes, and fewer wake-ups, when many clients are busy.
//!
//! Without pipelines a request costs little but its system calls and the wake-up that it causes. So
//! while a node nearby is still working on a link's last write, new requests gather in the link, and
//! the worker sleeps until that node answers, not until the next client speaks. A request waits one
//! short round trip at most, and a few clients never wait at all.
//!
//! A pipeline's replies come from several nodes, one after another. They gather in the client's output
//! until the last is there, as they do in Redis, or until the next tick.

use std::mem;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use smallvec::SmallVec;

use crate::proxy::state::{ClientKey, Duty, LinkKey, Worker};

/// Fewer clients have too little to gather.
const LEAST_CLIENTS: usize = 8;
/// A write of this size is worth its system call.
const ENOUGH_BYTES: usize = 4096;
/// Redis's own buffer for a client's replies.
const ENOUGH_REPLY_BYTES: usize = 16 * 1024;
/// In microseconds. The round trip to a node farther away is not worth waiting for.
const NEARBY: u64 = 300;
/// A node that is silent for this long is slow, and must not slow the others down.
const PATIENCE: Duration = Duration::from_millis(1);

impl Worker {
    /// Whether the link's output is to wait for the node's next replies.
    #[inline]
    pub(super) fn gather(&mut self, key: LinkKey) -> bool {
        let link = &mut self.links[key];
        // One unanswered request may be the only other traffic there is.
        let is_busy = link.entries.get(1).is_some_and(|second| second.position < link.output.written());
        let gathers = is_busy
            && (1..ENOUGH_BYTES).contains(&link.output.len())
            && matches!(link.duty, Duty::Shared(_))
            && link.is_ready()
            && link.distance <= NEARBY
            && self.now - link.progress < PATIENCE
            && self.clients.len() >= LEAST_CLIENTS;
        if gathers && !mem::replace(&mut link.gathering, true) {
            self.gathering.push(key);
        }
        gathers
    }

    /// Sleeps until a gathering link's node answers. False if no link gathers.
    #[inline]
    pub(super) fn doze(&self) -> bool {
        if self.gathering.is_empty() {
            return false;
        }
        let links = self.gathering.iter().filter_map(|&key| self.links.get(key));
        let mut sockets: SmallVec<[_; 16]> =
            links.map(|link| PollFd::new(link.stream.socket(), PollFlags::IN)).collect();
        // However it ends, the poller is asked next.
        let _ = poll(&mut sockets, Timespec::try_from(PATIENCE).ok().as_ref());
        true
    }

    /// Has each gathering link written, or found to be gathering still, before the turn ends.
    #[inline]
    pub(super) fn review_gathering(&mut self) {
        while let Some(key) = self.gathering.pop() {
            if self.links.get(key).is_some() {
                self.link_due(key).gathering = false;
            }
        }
    }

    /// Whether the client's output is to wait for the rest of its pipeline.
    #[inline]
    pub(super) fn gather_replies(&mut self, key: ClientKey) -> bool {
        let (clients, client) = (self.clients.len(), &mut self.clients[key]);
        let gathers = client.flying > 0
            && client.one_batch
            && (1..ENOUGH_REPLY_BYTES).contains(&client.output.len())
            // Neither a blocked command nor a message has a rest that is about to come.
            && !client.exclusive
            && !client.session.subscribed
            && clients >= LEAST_CLIENTS;
        if gathers && !mem::replace(&mut client.gathering, true) {
            self.gathering_clients.push(key);
        }
        gathers
    }

    /// Has all gathered replies written, since the rest may be long in coming.
    pub(super) fn release_replies(&mut self) {
        while let Some(key) = self.gathering_clients.pop() {
            if self.clients.get(key).is_some() {
                let client = self.client_due(key);
                (client.gathering, client.one_batch) = (false, false);
            }
        }
    }
}
