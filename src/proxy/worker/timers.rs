//! One coarse tick checks every timeout, a shutdown's deadline included, so that no request needs a timer. A
//! sweep once a second frees what is idle.

use std::mem;
use std::time::Duration;

use super::Worker;
use crate::proxy::backend::Fault;
use crate::proxy::network::{Network, Peer, Socket};
use crate::proxy::time::Timestamp;

/// The time between ticks while something waits for a timeout, and otherwise.
const BUSY_TICK: Duration = Duration::from_millis(10);
const CALM_TICK: Duration = Duration::from_millis(50);
const SWEEP: Duration = Duration::from_secs(1);
/// How long before a shutdown's deadline blocked clients are answered as if they had timed out.
const UNBLOCK_BEFORE_SHUTDOWN: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Timers {
    ticked: Timestamp,
    next_sweep: Timestamp,
    /// When a shutdown cuts off the clients that are left.
    deadline: Option<Timestamp>,
    is_shutdown_imminent: bool,
    /// Whether control was last told that scripts are running.
    reported_scripts: bool,
    /// A digest of the traffic at the last two sweeps.
    activity: [u64; 2],
}

impl Timers {
    #[inline]
    pub fn is_draining(&self) -> bool {
        self.deadline.is_some()
    }

    #[inline(always)]
    pub fn is_shutdown_imminent(&self) -> bool {
        self.is_shutdown_imminent
    }
}

impl Worker {
    /// How long the event loop may sleep if no socket becomes ready.
    #[inline]
    pub fn timeout(&self) -> Duration {
        let has_work = !self.unread.is_empty() || self.pubsub.barrier.owes_poll();
        if has_work { Duration::ZERO } else { self.backend.next_alarm(self.next_tick()) - self.now }
    }

    /// Begins a shutdown: each connection is closed between two requests.
    pub fn drain(&mut self, network: &mut impl Network) {
        self.timers.deadline = Some(self.now + self.routing.config().drain);
        for client in self.clients.select(|_| true) {
            network.socket(Peer::Client(client)).map(Socket::assume_readable);
            self.clients.wake(client);
        }
    }

    /// A worker stays while any worker has clients, since their `CLIENT LIST` or `PUBLISH` needs an answer
    /// from each.
    #[inline]
    pub fn has_drained(&self) -> bool {
        self.timers.deadline.is_some_and(|deadline| {
            self.now >= deadline || (self.shared.clients() == 0 && self.programs.is_idle())
        })
    }

    #[inline]
    fn next_tick(&self) -> Timestamp {
        let is_busy = self.clients.has_waiting()
            || self.programs.awaits_tick()
            || self.is_settling
            || self.timers.is_draining();
        self.timers.ticked + if is_busy { BUSY_TICK } else { CALM_TICK }
    }

    #[inline]
    pub(super) fn run_timers(&mut self, network: &mut impl Network) {
        if self.now >= self.next_tick() {
            self.tick(network);
        }
    }

    #[inline(never)]
    fn tick(&mut self, network: &mut impl Network) {
        self.timers.ticked = self.now;
        self.timers.is_shutdown_imminent =
            self.timers.deadline.is_some_and(|deadline| deadline - self.now <= UNBLOCK_BEFORE_SHUTDOWN);
        for link in self.backend.late_links() {
            // This process may have been paused itself, with the reply waiting in the socket.
            self.read_all(network, link);
            if self.backend.is_late(link) {
                self.close_link(network, link, Fault::Timeout);
            }
        }
        self.backend.tick(self.timers.is_shutdown_imminent);
        self.clients.tick();
        self.routing.tick();
        self.programs.tick(&self.clients, &self.routing, self.timers.is_shutdown_imminent);
        self.tick_subscriptions(network);
        self.tick_tracking(network);
        self.tally.blocked.set((self.backend.blocked_links() + self.programs.blocked()) as u64);

        // Control must not take a node for dead while it runs a script.
        let shards = self.backend.shards_running_scripts();
        if mem::replace(&mut self.timers.reported_scripts, !shards.is_empty()) || !shards.is_empty() {
            self.hub.report_scripts(self.number, shards);
        }
        if self.now >= self.timers.next_sweep {
            self.timers.next_sweep = self.now + SWEEP;
            self.sweep(network);
        }
    }

    fn sweep(&mut self, network: &mut impl Network) {
        for link in self.backend.unused_links() {
            self.close_link(network, link, Fault::Unneeded);
        }
        self.backend.sweep();
        self.clients.sweep(network);
        // Memory is trimmed for two sweeps after the last traffic, since buffers are freed a little later.
        let activity =
            self.tally.bytes_in.get() ^ self.tally.bytes_out.get() ^ self.tally.clients.get() << 40;
        let [before, last] = self.timers.activity;
        self.timers.activity = [last, activity];
        if before != activity {
            network.trim_memory();
        }
    }
}
