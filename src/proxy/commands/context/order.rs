//! When the request may go: among its client's other requests, and behind other clients' subscriptions.

use super::Context;
use crate::proxy::rules::Wait;
use crate::proxy::time::Timestamp;

impl Context<'_> {
    /// Makes the request run alone: after all before it are answered, and before any behind it is sent.
    pub fn run_alone(&mut self) -> Result<(), Wait> {
        self.clients.run_alone(self.client, self.request)
    }

    /// Has the request attempted again at the next tick. It must end its wait itself.
    pub fn await_tick(&mut self) -> Wait {
        self.clients.wait_for_shard(self.client);
        Wait::Turn
    }

    /// Since when the request could have been sent.
    pub fn ready_since(&self) -> Timestamp {
        self.clients.ready_since(self.client, self.request)
    }

    /// Whether all the client's earlier requests are answered.
    pub fn is_first(&self) -> bool {
        self.clients.is_first(self.client, self.request)
    }

    /// Has a new request checked against the session again, when it is next attempted.
    pub fn admit_later(&mut self) {
        self.clients.admit_later(self.request);
    }

    pub fn has_writes_in_flight(&self) -> bool {
        self.clients.destinations(self.client).writes
    }

    /// Whether none of the client's later requests has been attempted.
    pub fn is_last_sent(&self) -> bool {
        self.clients.is_last_sent(self.request)
    }

    /// Closes the connection after this request, which must be running alone.
    pub fn close_after_reply(&mut self) {
        self.clients.close_after_first(self.client);
    }

    pub fn cut_off(&mut self) {
        self.clients.cut_off(self.client);
    }

    /// Waits until the shard has confirmed the subscriptions that were received before this request.
    #[inline(never)]
    pub fn await_subscriptions(&mut self, shard: usize) -> Result<(), Wait> {
        let (arrived, id) = (self.request().arrived(), self.view().topology.shards[shard].id);
        self.pubsub.barrier.pass_shard(self.client, arrived, self.now, id)
    }

    /// For a request that publishes: waits until all workers have received what was sent before it.
    pub fn await_poll(&mut self) -> Result<(), Wait> {
        let arrived = self.request().arrived();
        self.pubsub.barrier.pass_poll(self.client, arrived)
    }

    /// Makes later requests wait for a subscription that was just sent, even those of this same pass.
    pub fn divert_requests(&mut self) {
        self.routing.divert(self.pubsub.barrier.is_raised());
    }
}
