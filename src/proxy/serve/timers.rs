//! One coarse tick serves every timeout, so that no request needs a timer.

use std::mem;
use std::time::Duration;

use crate::proxy::state::{Client, Fault, Link, LinkKey, Phase, Worker};

/// While something waits for the clock, and otherwise.
const BUSY_TICK: Duration = Duration::from_millis(10);
const CALM_TICK: Duration = Duration::from_millis(50);
const SWEEP: Duration = Duration::from_secs(1);
/// Long enough for a peer to read its last replies.
const LINGER: Duration = Duration::from_millis(200);
const IDLE_LINK: Duration = Duration::from_secs(5);
/// How long before a shutdown's deadline blocked clients are answered as if they had timed out.
const LAST_CALL: Duration = Duration::from_millis(250);

impl Worker {
    #[inline]
    pub(super) fn tick_interval(&self) -> Duration {
        let nobody_waits = self.waiting.is_empty() && self.gathering_clients.is_empty();
        if nobody_waits && !self.settling && self.deadline.is_none() { CALM_TICK } else { BUSY_TICK }
    }

    pub fn is_last_call(&self) -> bool {
        self.deadline.is_some_and(|deadline| deadline - self.now <= LAST_CALL)
    }

    pub(super) fn tick(&mut self) {
        self.watch_links();
        let (now, timeout) = (self.now, self.config().backend.timeout);
        for shard in 0..self.shards.len() {
            self.abandon_withheld(shard, "no replica confirmed the write in time", |oldest| {
                now - oldest.since >= timeout
            });
            self.keep_links_open(shard);
            self.shard_due(shard);
        }
        self.tally.held.set(self.waiting.iter().map(|&client| u64::from(self.clients[client].queued)).sum());
        self.wake_waiting();
        self.release_replies();
        while let Some((key, id, _)) = self.lingering.pop_front_if(|(.., since)| now - *since >= LINGER) {
            if self.clients.get_mut(key).is_some_and(|client| client.id == id) {
                self.cut_off(key);
            }
        }
        self.budgets.crossings.clear();
        self.budgets.slow_entries = 0;
        if now >= self.budgets.next_sweep {
            self.budgets.next_sweep = now + SWEEP;
            self.sweep();
        }
    }

    fn watch_links(&mut self) {
        let (now, timeout, last_call) = (self.now, self.config().backend.timeout, self.is_last_call());
        let is_timed =
            |link: &Link| !link.entries.is_empty() && (!link.blocks || link.forsaken || link.owed > 0);
        let is_late = |link: &Link| is_timed(link) && now - link.progress >= timeout;
        for key in self.links.keys_where(is_late) {
            // It may be this process that stood still.
            self.read_all(key);
            if self.links.get_mut(key).is_some_and(|link| is_late(link)) {
                self.close_link(key, Fault::Timeout);
            }
        }
        for key in self.links.keys_where(|link| link.blocks && (link.owed > 0 || last_call)) {
            self.unblock(key);
        }
        self.tally.blocked.set(self.links.values().filter(|link| link.blocks).count() as u64);

        // Control must not take a node for dead while it runs a script.
        let runs_script = |link: &&Link| {
            now - link.progress >= BUSY_TICK
                && link.tickets().any(|(ticket, _)| self.requests[ticket.request].runs_script)
        };
        let shards: Vec<_> =
            self.links.values().filter(runs_script).map(|link| self.shards[link.shard].id).collect();
        if mem::replace(&mut self.budgets.reported_scripts, !shards.is_empty()) || !shards.is_empty() {
            self.hub.report_scripts(self.number, shards);
        }
    }

    /// Reads what has arrived on a link, whatever the poller has said so far.
    pub(super) fn read_all(&mut self, key: LinkKey) {
        /// A node that never stops sending must not keep the worker here.
        const READS: usize = 64;
        self.links[key].stream.assume_readable();
        for _ in 0..READS {
            self.read_link(key);
        }
    }

    fn sweep(&mut self) {
        let now = self.now;
        if let Some(limit) = self.config().clients.idle_timeout {
            let is_idle = |client: &Client| {
                let busy = client.first.is_some() || client.session.subscribed || client.phase == Phase::Dead;
                !busy && now - client.active >= limit
            };
            self.clients.keys_where(is_idle).into_iter().for_each(|client| self.cut_off(client));
        }
        for shard in 0..self.shards.len() {
            let unused = |link: &&LinkKey| now - self.links[**link].progress >= IDLE_LINK;
            for link in self.shards[shard].idle.iter().filter(unused).copied().collect::<Vec<_>>() {
                self.close_link(link, Fault::Unneeded);
            }
        }
        for link in self.links.keys_where(|link| now - link.progress >= SWEEP) {
            self.links[link].output.shrink();
            self.links[link].entries.shrink_to(1024);
        }
        self.requests.shrink();
        self.clients.shrink();
        // Once more after the last activity, for what was freed behind it.
        let activity =
            self.tally.bytes_in.get() ^ self.tally.bytes_out.get() ^ self.tally.clients.get() << 40;
        let [before, last] = self.budgets.activity;
        self.budgets.activity = [last, activity];
        if before != activity {
            give_back_memory();
        }
    }
}

/// glibc keeps freed memory that lies below anything still in use, unless it is asked.
fn give_back_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: the call takes no pointer and may be made from any thread at any time.
    unsafe {
        libc::malloc_trim(1 << 20);
    }
}
