//! Connects pub/sub with the other parts: it answers subscribers, wakes the requests that waited for them,
//! and closes dead links.

use super::Worker;
use crate::proxy::backend::Fault;
use crate::proxy::network::Network;
use crate::resp::is_error;

impl Worker {
    #[inline]
    pub(super) fn subscriptions_are_due(&self) -> bool {
        self.pubsub.is_due() || self.pubsub.barrier.has_news()
    }

    #[inline(never)]
    pub(super) fn advance_subscriptions(&mut self, network: &mut impl Network) {
        if self.pubsub.is_due() {
            self.answer_subscribers(network);
        }
        self.follow_barrier();
    }

    /// Answers the requests to subscribe and unsubscribe that the masters have answered.
    fn answer_subscribers(&mut self, network: &mut impl Network) {
        while let Some((client, ticket, reply)) = self.pubsub.poll_reply(&mut self.clients, &mut self.backend)
        {
            if is_error(&reply) {
                self.fail(ticket, &reply);
            } else {
                self.answer_with(ticket, &reply);
            }
            if let Some(client) = client {
                self.pubsub.release(&mut self.clients, client);
            }
        }
        // Their next requests may subscribe too. Those go out before the barrier is lowered, so that no
        // waiting request overtakes them.
        while let Some(client) = self.clients.poll_due() {
            self.flush_client(network, client);
        }
        self.pubsub.lower_barrier();
    }

    /// Wakes the requests that wait at the barrier, since some worker's subscriptions were sent or confirmed.
    #[inline(never)]
    pub(super) fn follow_barrier(&mut self) {
        self.pubsub.barrier.take_news().into_iter().for_each(|client| self.clients.wake(client));
        self.routing.divert(self.pubsub.barrier.is_raised());
    }

    pub(super) fn end_round(&mut self) {
        self.pubsub.barrier.end_round().into_iter().for_each(|client| self.clients.wake(client));
    }

    pub(super) fn tick_subscriptions(&mut self, network: &mut impl Network) {
        for (shard, link) in self.pubsub.silent_links(&self.backend) {
            // This process may have been paused itself, with the answer waiting in the socket.
            self.read_all(network, link);
            if self.pubsub.is_silent(&self.backend, shard) {
                self.pubsub.give_up(&mut self.clients, shard);
                self.close_link(network, link, Fault::Timeout);
            }
        }
        self.pubsub.tick(&mut self.clients, &mut self.backend);
    }
}
