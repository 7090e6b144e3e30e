//! The order in which a client's requests are sent: one that has to wait holds up those behind it.

use std::mem;

use super::Clients;
use super::connection::{Destinations, Phase};
use super::request::{Request, Stage};
use super::session::Replies;
use crate::command::{Command, Effect};
use crate::proxy::buffer::Frame;
use crate::proxy::handle::{ClientHandle, RequestHandle, Ticket};
use crate::proxy::rules::Wait;
use crate::proxy::time::Timestamp;

impl<J> Clients<J> {
    #[inline(always)]
    pub(super) fn enqueue(&mut self, handle: ClientHandle, frame: Frame) -> RequestHandle {
        let request = self.requests.insert(handle, frame, self.now);
        let client = &mut self.clients[handle];
        match client.last.replace(request) {
            Some(last) => self.requests[last].next = Some(request),
            None => client.first = Some(request),
        }
        client.queued += 1;
        client.queued_bytes += frame.len();
        request
    }

    /// Whether a request that was just read may be attempted at once. If not, it comes from
    /// [`Clients::next_unsent`] later.
    #[inline(always)]
    pub(super) fn may_start(&mut self, client: ClientHandle, request: RequestHandle) -> bool {
        if self.clients[client].unsent.is_some() {
            return false;
        }
        let must_wait = self.is_out_of_turn(client, request);
        if must_wait {
            self.mark_unsent(client, request);
        }
        !must_wait
    }

    /// The client's next request that has to be attempted, unless it must wait for earlier ones.
    #[inline]
    pub fn next_unsent(&mut self, handle: ClientHandle) -> Option<RequestHandle> {
        loop {
            let client = self.clients.get_mut(handle)?;
            let request = client.unsent.filter(|_| client.phase != Phase::Dead)?;
            match self.requests[request].stage {
                Stage::Sent | Stage::Done => client.unsent = self.requests[request].next,
                Stage::New | Stage::Unsent => {
                    return (!self.is_out_of_turn(handle, request)).then_some(request);
                }
            }
        }
    }

    #[inline(always)]
    fn is_out_of_turn(&self, client: ClientHandle, request: RequestHandle) -> bool {
        let client = &self.clients[client];
        (client.exclusive || client.in_flight >= client.window)
            && (client.first != Some(request) || self.budget.is_exhausted(client))
    }

    /// Notes a new request's command. True if it can skip the checks: its client has no limits, transaction,
    /// subscriptions or tracking, and nobody monitors.
    #[inline(always)]
    pub fn admit(&mut self, client: ClientHandle, request: RequestHandle, command: &Command) -> bool {
        let request = &mut self.requests[request];
        (request.stage, request.family, request.effect) = (Stage::Unsent, command.family, command.effect);
        let session = &mut self.clients[client].session;
        session.last_command = command.row;
        session.account.as_ref().is_some_and(|account| !account.restricted)
            && session.transaction.is_none()
            && session.replies == Replies::On
            && !session.subscribed
            && session.tracking.is_none()
            && !self.hub.monitors.is_on()
    }

    /// Undoes [`Clients::admit`], for a request that must be checked against a later state of the session.
    pub fn admit_later(&mut self, request: RequestHandle) {
        self.requests[request].stage = Stage::New;
    }

    /// Whether all the client's earlier requests are answered.
    pub fn is_first(&self, client: ClientHandle, request: RequestHandle) -> bool {
        self.clients[client].first == Some(request)
    }

    /// Makes the request run alone: after all before it are answered, and before any behind it is sent.
    pub fn run_alone(&mut self, client: ClientHandle, request: RequestHandle) -> Result<(), Wait> {
        let client = &mut self.clients[client];
        if client.first != Some(request) {
            return Err(Wait::Turn);
        }
        client.exclusive = true;
        Ok(())
    }

    /// Notes that nothing of the request is left to send, which lets the next one go.
    #[inline(always)]
    pub fn mark_sent(&mut self, client: ClientHandle, request: RequestHandle) {
        let request = &mut self.requests[request];
        request.stage = Stage::Sent;
        self.clients[client].unsent = request.next;
    }

    /// Notes that the request has to wait, and so do those behind it.
    pub fn mark_unsent(&mut self, client: ClientHandle, request: RequestHandle) {
        self.clients[client].unsent = Some(request);
    }

    /// Has a request that was sent attempted again, before any later one that is still unsent.
    pub fn send_again(&mut self, request: RequestHandle) {
        let request = &mut self.requests[request];
        request.stage = Stage::Unsent;
        if request.blocks {
            // Its wait for a shard starts now, not when it began to block.
            request.arrived = self.now;
        }
        if let Some(client) = request.client {
            let client = self.make_due(client);
            client.unsent = client.first;
        }
    }

    /// Since when the request could have been sent. Time behind a blocked command does not count.
    pub fn ready_since(&self, client: ClientHandle, request: RequestHandle) -> Timestamp {
        self.requests[request].arrived.max(self.clients[client].unblocked)
    }

    /// Has the client's unsent requests count as [ready](Clients::ready_since) from now on.
    pub fn restart_waits(&mut self, client: ClientHandle) {
        self.clients[client].unblocked = self.now;
    }

    /// Whether none of the client's later requests has been attempted.
    pub fn is_last_sent(&self, request: RequestHandle) -> bool {
        self.requests[request].next.is_none_or(|next| self.requests[next].is_new())
    }

    /// The client's oldest request whose reply is not in its output.
    pub fn first_request(&self, client: ClientHandle) -> Option<&Request<J>> {
        self.clients[client].first.map(|first| &self.requests[first])
    }

    /// The blocking request that the client waits for.
    pub fn blocked(&self, client: ClientHandle) -> Option<RequestHandle> {
        self.clients[client].first.filter(|&first| self.requests[first].blocks)
    }

    #[inline(always)]
    pub fn destinations(&self, client: ClientHandle) -> Destinations {
        self.clients[client].destinations
    }

    /// Counts a part of a request as in flight.
    #[inline(always)]
    pub fn issue_ticket(&mut self, client: ClientHandle, handle: RequestHandle, part: u16) -> Ticket {
        let request = &mut self.requests[handle];
        request.in_flight += 1;
        self.clients[client].in_flight += 1;
        Ticket { request: handle, part, effect: request.effect, scripted: request.scripted }
    }

    /// Notes which node a ticket has gone to, for the order of later requests and for `WAIT`.
    #[inline(always)]
    pub fn note_destination(&mut self, client: ClientHandle, ticket: Ticket, shard: usize, is_master: bool) {
        let client = &mut self.clients[client];
        client.destinations.masters |= is_master;
        client.destinations.replicas |= !is_master;
        if ticket.effect == Effect::Write {
            client.destinations.writes = true;
            client.session.writes.note(shard);
        }
    }

    /// A ticket for a command that a program sends. It has no client, so [`Clients::return_ticket`] returns
    /// none.
    pub fn issue_step_ticket(&mut self, frame: Frame, effect: Effect) -> Ticket {
        let handle = self.requests.insert(ClientHandle::new(0), frame, self.now);
        let request = &mut self.requests[handle];
        (request.client, request.stage, request.in_flight, request.effect) = (None, Stage::Sent, 1, effect);
        Ticket { request: handle, part: 0, effect, scripted: request.scripted }
    }

    /// Notes where a client's program has written, for `WAIT`.
    pub fn note_step(&mut self, client: ClientHandle, ticket: Ticket, shard: usize) {
        if ticket.effect == Effect::Write {
            self.clients[client].session.writes.note(shard);
        }
    }

    /// Whether the request is in flight or yet to be sent. `arrived` tells it from a later request with the
    /// same handle.
    pub fn is_unfinished(&self, request: RequestHandle, arrived: Timestamp) -> bool {
        self.requests.get(request).is_some_and(|request| {
            request.arrived == arrived
                && (request.in_flight > 0 || (request.client.is_some() && request.stage == Stage::Unsent))
        })
    }

    /// Takes back a ticket, and returns its request's client if that is still there.
    #[inline(always)]
    pub fn return_ticket(&mut self, ticket: Ticket) -> Option<ClientHandle> {
        let request = &mut self.requests[ticket.request];
        request.in_flight -= 1;
        let Some(handle) = request.client else {
            if request.in_flight == 0 {
                self.count_step(ticket.request);
                self.requests.remove(ticket.request);
            }
            return None;
        };
        let client = self.make_due(handle);
        client.in_flight -= 1;
        if client.in_flight == 0 {
            client.destinations = Destinations::default();
        }
        Some(handle)
    }

    /// Forgets all the client's requests, and closes it once the replies that it has are written.
    pub fn drop_requests(&mut self, handle: ClientHandle) {
        let client = &mut self.clients[handle];
        (client.last, client.exclusive) = (None, false);
        let first = client.first.take();
        self.close_without(handle, first);
    }

    /// Forgets the requests behind the client's first, and closes it once that one is answered.
    pub fn close_after_first(&mut self, handle: ClientHandle) {
        match self.clients[handle].first {
            Some(first) => self.close_after(handle, first),
            None => self.close_without(handle, None),
        }
    }

    /// Forgets the client's requests behind `last`, and closes it once those that remain are answered.
    pub fn close_after(&mut self, handle: ClientHandle, last: RequestHandle) {
        let next = self.requests[last].next.take();
        self.close_without(handle, next);
        let client = &mut self.clients[handle];
        (client.last, client.unsent) = (Some(last), client.first);
    }

    /// The client's request before this one, unless that has left the queue.
    pub fn before(&self, client: ClientHandle, request: RequestHandle) -> Option<RequestHandle> {
        let mut queued = std::iter::successors(self.clients[client].first, |&own| self.requests[own].next);
        queued.find(|&own| self.requests[own].next == Some(request))
    }

    /// Forgets the requests from `next` on. The replies of those already sent go to nobody.
    fn close_without(&mut self, handle: ClientHandle, mut next: Option<RequestHandle>) {
        self.make_due(handle);
        let client = &mut self.clients[handle];
        client.unsent = None;
        if client.phase == Phase::Open {
            client.phase = Phase::Closing;
        }
        while let Some(own) = next {
            let request = &mut self.requests[own];
            (next, request.client) = (mem::take(&mut request.next), None);
            client.queued -= 1;
            client.in_flight -= u32::from(request.in_flight);
            client.held_bytes -= mem::take(&mut request.part_bytes);
            let held =
                if request.stage == Stage::Done { &mut client.held_bytes } else { &mut client.queued_bytes };
            *held -= request.bytes.frame().len();
            if request.in_flight == 0 {
                self.requests.remove(own);
            } else {
                (request.job, request.blocks) = (None, false);
            }
        }
        if client.in_flight == 0 {
            client.destinations = Destinations::default();
        }
    }
}
