//! Connects the programs, which serve requests across shards, with the other parts: locks go to routing, and
//! replies to clients.

use super::Worker;
use crate::proxy::handle::ClientHandle;
use crate::proxy::network::Network;
use crate::proxy::rules::Reply;
use crate::resp::is_error;

/// The empty reply, which ends a blocking command whose client has left.
const LEFT: Reply = Reply::Borrowed(b"");

impl Worker {
    /// Runs the programs until each waits for a node, a lock or the time.
    #[inline(never)]
    pub(super) fn advance_programs(&mut self, network: &mut impl Network) {
        loop {
            if self.programs.take_notices(&mut self.routing) | self.programs.has_new_verdicts() {
                // The requests that waited go before the next lock on their keys, or a stream of locks could
                // starve them.
                self.clients.wake_waiting();
                while let Some(client) = self.clients.poll_due() {
                    self.flush_client(network, client);
                }
            }
            self.programs.advance(&mut self.clients, &mut self.routing, &mut self.backend);
            self.programs.flush_interpreters(network);
            self.clients.expect_program_replies(true);
            while let Some((ticket, reply)) = self.programs.poll_answer() {
                if let Some(client) = self.clients.request(ticket.request).client().filter(|_| reply == LEFT)
                {
                    self.drop_requests(client);
                }
                if is_error(&reply) { self.fail(ticket, &reply) } else { self.answer_with(ticket, &reply) }
            }
            self.clients.expect_program_replies(false);
            if !self.programs.is_due() {
                return;
            }
        }
    }

    /// If the client is blocked in keyway, ends that wait so that no element is popped for it.
    pub(super) fn end_wait(&mut self, client: ClientHandle) {
        if let Some(request) = self.clients.blocked(client) {
            self.programs.interrupt(request, LEFT);
        }
    }
}
