//! What the backend does as time passes. One coarse tick serves all of it, so no request needs a timer.

use std::time::Duration;

use super::link::Link;
use super::{Backend, Event};
use crate::proxy::handle::LinkHandle;
use crate::topology::ShardId;

/// A script that has been out this long may be what keeps its node silent.
const SILENT_SCRIPT: Duration = Duration::from_millis(10);
const QUIET: Duration = Duration::from_secs(1);

impl Backend {
    /// With `unblock_all`, every blocked command is interrupted.
    pub fn tick(&mut self, unblock_all: bool) {
        for link in self.links.select(|link| link.blocks && (link.replies_to_settle > 0 || unblock_all)) {
            self.unblock(link);
        }
        let (now, timeout) = (self.now, self.config().backend.timeout);
        for shard in 0..self.shards.len() {
            self.abandon_unconfirmed(
                shard,
                "no replica confirmed the write in time",
                Event::Reply,
                |since| now - since >= timeout,
            );
        }
        self.probe_busy_masters();
        self.review_isolation();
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
        let is_timed =
            !link.entries.is_empty() && (!link.blocks || link.half_closed || link.replies_to_settle > 0);
        let is_over = |since| self.now - since >= self.config().backend.timeout;
        // A script may run for as long as its node says that it does.
        let runs_on = || link.has_script() && !is_over(self.shards[link.shard].busy.confirmed);
        is_timed && is_over(link.progress) && !runs_on()
    }

    /// The shards that a script has kept silent for a while.
    pub fn shards_running_scripts(&self) -> Vec<ShardId> {
        let runs_script = |link: &&Link| self.now - link.progress >= SILENT_SCRIPT && link.has_script();
        self.links.values().filter(runs_script).map(|link| self.shards[link.shard].id).collect()
    }

    /// Frees the buffers of links that have gone quiet.
    pub fn sweep(&mut self) {
        for link in self.links.values_mut().filter(|link| self.now - link.progress >= QUIET) {
            link.output.shrink();
            link.entries.shrink_to(1024);
        }
    }
}
