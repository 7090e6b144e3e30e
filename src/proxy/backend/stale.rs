//! Closing a link does not cancel the writes that are already in the node's socket, and those could overwrite
//! newer ones from any worker. So nothing goes to that master until this *stale connection* is killed.

use std::collections::VecDeque;
use std::time::Duration;

use super::link::{Expect, LinkKind};
use super::shard::MASTER;
use super::{Backend, Event};
use crate::net::is_forbidden;
use crate::proxy::rules::Wait;
use crate::proxy::shared::StaleConnection;
use crate::proxy::time::Timestamp;
use crate::resp::is_error;
use crate::topology::ShardId;

const KILL_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct StaleConnections {
    queue: VecDeque<StaleConnection>,
    /// How many of the first are being killed.
    killing: usize,
    /// Since when every kill has been answered with an error.
    failing_since: Option<Timestamp>,
}

impl StaleConnections {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// The link that carried the kills is lost.
    pub fn restart(&mut self) {
        self.killing = 0;
    }
}

impl Backend {
    pub fn note_stale(&mut self, shard: ShardId, connection: StaleConnection) {
        if let Some(shard) = self.view.position(shard) {
            self.shard_due(shard).stale.queue.push_back(connection);
        }
    }

    #[inline(always)]
    pub(super) fn await_stale(&self, shard: usize) -> Result<(), Wait> {
        if self.shards[shard].stale.is_empty() { Ok(()) } else { Err(Wait::Shard(shard)) }
    }

    pub(super) fn kill_stale(&mut self, shard: usize) {
        if self.shards[shard].stale.is_empty() || self.shards[shard].stale.killing > 0 {
            return;
        }
        let control = self.ready_link(shard, MASTER, LinkKind::Control);
        let state = &mut self.shards[shard];
        let expected = state.nodes[MASTER].endpoint.as_ref().and_then(|endpoint| endpoint.run_id.as_ref());
        if let Some(master) = control.and_then(|link| self.links[link].run_id.as_ref()).or(expected) {
            // Those of another process are harmless here, and their ids may belong to others.
            state.stale.queue.retain(|stale| stale.run_id.as_ref().is_none_or(|own| own == master));
        }
        if state.stale.is_empty() {
            self.events.push_back(Event::WakeWaiting);
        } else if let Some(control) = control {
            let ids: Vec<_> = state.stale.queue.iter().map(|stale| stale.client_id.to_string()).collect();
            state.stale.killing = ids.len();
            ids.iter().for_each(|id| self.link_due(control).ask(Expect::Kill, &["CLIENT", "KILL", "ID", id]));
        }
    }

    pub(super) fn take_kill(&mut self, shard: usize, reply: &[u8]) {
        let stale = &mut self.shards[shard].stale;
        stale.killing -= 1;
        let connection = stale.queue.pop_front();
        let has_failed = is_error(reply) && !is_forbidden(reply);
        stale.failing_since = has_failed.then(|| stale.failing_since.unwrap_or(self.now));
        // It is tried again at the next tick. A script ends some time, but any other error that
        // lasts may be a hosted node's way to forbid killing, and then waiting would not help.
        let may_pass = |since| reply.starts_with(b"-BUSY") || self.now - since < KILL_TIMEOUT;
        if stale.failing_since.is_some_and(may_pass) {
            stale.queue.extend(connection);
        } else if stale.is_empty() {
            self.events.push_back(Event::WakeWaiting);
        } else if stale.killing == 0 {
            self.shard_due(shard);
        }
    }
}
