//! What a client gets when a node fails its request: an error, or the end of its connection.

use super::Worker;
use crate::config::OnOutage;
use crate::proxy::backend::retry::Kind;
use crate::proxy::handle::{ClientHandle, RequestHandle, Ticket};
use crate::proxy::rules::reply;

impl Worker {
    /// Answers a ticket with `error` in place of its node's reply.
    pub(super) fn fail(&mut self, ticket: Ticket, error: &[u8]) {
        if let Some(client) = self.clients.request(ticket.request).client() {
            self.close_if_fatal(client, ticket.request, error);
        }
        self.answer_with(ticket, error);
    }

    /// For a write whose master was lost before a replica confirmed it. A blocking pop is sent again, and any
    /// other write fails.
    pub(super) fn take_lost_write(&mut self, ticket: Ticket, error: &[u8]) {
        if self.kind_of(ticket.request) == Kind::Pop {
            self.pop_again(ticket)
        } else {
            self.fail(ticket, error)
        }
    }

    /// Sends a blocking pop again, although its lost first attempt may have taken an element.
    pub(super) fn pop_again(&mut self, ticket: Ticket) {
        self.tally.resent_pops.add(self.clients.request(ticket.request).client().is_some().into());
        self.retry(ticket);
    }

    /// A node closes the connection, with no error, on a request above its `client-query-buffer-limit`. If
    /// the ticket's request is that large, this does the same to its client and returns true.
    pub(super) fn drop_if_too_large(&mut self, ticket: Ticket) -> bool {
        let (request, limit) =
            (self.clients.request(ticket.request), self.routing.view().facts.limits.max_request);
        let is_too_large = limit.is_some_and(|limit| request.bytes().frame().len() as u64 > limit);
        if is_too_large && let Some(client) = self.clients.return_ticket(ticket) {
            self.disconnect_at(client, ticket.request);
        }
        is_too_large
    }

    /// Closes the client if `error` is a protocol error, or an outage under `on_outage = "disconnect"`. True
    /// if the request was dropped with that and gets no reply.
    #[cold]
    pub(super) fn close_if_fatal(
        &mut self,
        client: ClientHandle,
        request: RequestHandle,
        error: &[u8],
    ) -> bool {
        if error == &*reply::INVALID_BULK {
            self.clients.close_after(client, request);
        }
        let disconnects =
            self.routing.config().clients.on_outage == OnOutage::Disconnect && reply::tells_of_outage(error);
        if disconnects {
            self.tally.error(error);
            self.disconnect_at(client, request);
        }
        disconnects
    }

    /// Closes the connection once the requests before this one are answered. No later one is sent any more.
    pub(super) fn disconnect_at(&mut self, client: ClientHandle, request: RequestHandle) {
        match self.clients.before(client, request) {
            Some(earlier) => self.clients.close_after(client, earlier),
            None => self.drop_requests(client),
        }
    }
}
