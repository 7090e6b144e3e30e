//! What the backend does as time passes. One coarse tick serves all of it, so no request needs a timer.

use std::time::Duration;

use super::Backend;
use super::link::Link;
use crate::proxy::handle::{LinkHandle, Scripted};
use crate::topology::ShardId;

/// A script that has been out this long may be what keeps its node silent.
const LONG_SCRIPT: Duration = Duration::from_millis(10);
const QUIET: Duration = Duration::from_secs(1);

impl Backend {
    /// With `unblock_all`, every blocked command is interrupted.
    pub fn tick(&mut self, unblock_all: bool) {
        for link in self.links.select(|link| link.blocks && (link.owed > 0 || unblock_all)) {
            self.unblock(link);
        }
        let (now, timeout) = (self.now, self.config().backend.timeout);
        for shard in 0..self.shards.len() {
            self.abandon_unconfirmed(shard, "no replica confirmed the write in time", |since| {
                now - since >= timeout
            });
        }
        self.keep_links_open();
    }

    /// The links whose node has owed a reply for `timeout`.
    pub fn late_links(&self) -> Vec<LinkHandle> {
        self.links.select(|link| self.has_timed_out(link))
    }

    pub fn is_late(&self, link: LinkHandle) -> bool {
        self.links.get(link).is_some_and(|link| self.has_timed_out(link))
    }

    fn has_timed_out(&self, link: &Link) -> bool {
        let is_timed = !link.entries.is_empty() && (!link.blocks || link.half_closed || link.owed > 0);
        is_timed && self.now - link.progress >= self.config().backend.timeout
    }

    /// The shards that a script has kept silent for a while.
    pub fn shards_running_scripts(&self) -> Vec<ShardId> {
        let runs_script = |link: &&Link| {
            self.now - link.progress >= LONG_SCRIPT
                && link.tickets().any(|(ticket, _)| ticket.scripted != Scripted::No)
        };
        self.links.values().filter(runs_script).map(|link| self.shards[link.shard].id).collect()
    }

    /// Gives back the memory of a burst that is over.
    pub fn sweep(&mut self) {
        for link in self.links.values_mut().filter(|link| self.now - link.progress >= QUIET) {
            link.output.shrink();
            link.entries.shrink_to(1024);
        }
    }
}
