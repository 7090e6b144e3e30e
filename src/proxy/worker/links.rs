//! A link's connection: read, written and closed, and what becomes of its requests.

use std::io::IoSlice;

use super::Worker;
use crate::proxy::backend::retry::{Decision, Fate, Kind, LostRequest, Policy};
use crate::proxy::backend::{Event, Fault, LinkKind, Loss, Taken};
use crate::proxy::commands;
use crate::proxy::handle::{LinkHandle, RequestHandle, Ticket};
use crate::proxy::network::{Network, Peer, Socket};
use crate::proxy::rules::reply;
use crate::proxy::shared::Message;

impl Worker {
    #[inline]
    pub(super) fn flush_link(&mut self, network: &mut impl Network, link: LinkHandle) {
        if let Err(fault) = self.backend.flush(network, link) {
            // What the node said before it closed may answer requests, or name the cause.
            self.read_all(network, link);
            self.close_link(network, link, fault);
        }
    }

    #[inline(never)]
    pub(super) fn read_link(&mut self, network: &mut impl Network, link: LinkHandle) {
        let Some(socket) = network.socket(Peer::Link(link)) else { return };
        let Some(mut received) = self.backend.read(link, socket) else { return };
        if socket.is_readable() {
            self.unread.push(Peer::Link(link));
        }
        self.clients.begin_replies(self.backend.destination(link).0);
        let taken = loop {
            match self.backend.take(link, &mut received) {
                Ok(Taken::Reply(ticket, reply, later)) => {
                    if let Some(later) = later {
                        self.clients.prefetch(later);
                    }
                    // A write error is ignored here, since the client's next flush meets it again.
                    self.answer(ticket, reply, |client, bytes| {
                        let socket = network.socket(Peer::Client(client));
                        socket.and_then(|socket| socket.write(&[IoSlice::new(bytes)]).ok()).unwrap_or(0)
                    });
                }
                Ok(Taken::Push(shard, push))
                    if self.backend.existing_link(shard, LinkKind::Tracking) == Some(link) =>
                {
                    self.tracking.deliver(&mut self.clients, &mut self.backend, shard, &push)
                }
                Ok(Taken::Push(_, push)) if matches!(self.backend.kind(link), Some(LinkKind::Wakeups(_))) => {
                    self.programs.take_invalidation(Some(&push))
                }
                Ok(Taken::Push(shard, push)) => {
                    self.pubsub.deliver(&mut self.clients, self.routing.view(), shard, push)
                }
                Ok(Taken::Handled) => self.take_events(),
                Ok(Taken::End) => break Ok(()),
                Err(fault) => break Err(fault),
            }
        };
        self.clients.end_replies();
        if let Err(fault) = taken.and(self.backend.end_read(link, received)) {
            self.close_link(network, link, fault);
        }
    }

    /// Reads all that has arrived on a link, even if the poller has not reported it yet.
    #[cold]
    pub(super) fn read_all(&mut self, network: &mut impl Network, link: LinkHandle) {
        /// A node that never stops sending must not keep the worker here.
        const READS: usize = 64;
        if let Some(socket) = network.socket(Peer::Link(link)) {
            socket.assume_readable();
            (0..READS).for_each(|_| self.read_link(network, link));
        }
    }

    #[inline]
    pub(super) fn take_events(&mut self) {
        while let Some(event) = self.backend.poll_event() {
            self.take_event(event);
        }
    }

    fn take_event(&mut self, event: Event) {
        match event {
            Event::Reply(ticket, reply) if reply::tells_of_outage(&reply.frame()) => {
                self.fail(ticket, &reply.frame())
            }
            Event::Lost(ticket, error) => self.take_lost_write(ticket, &error.frame()),
            Event::Reply(ticket, reply) => self.answer(ticket, reply.frame(), |_, _| 0),
            Event::Retry(ticket) => self.retry(ticket),
            Event::Answer(request, tag, reply) => {
                commands::note_answer(&mut self.clients.request_mut(request).job, tag, &reply.frame());
            }
            Event::Wake(client) => self.clients.wake(client),
            Event::WakeWaiting => {
                self.clients.wake_waiting();
                self.programs.wake_paused();
            }
        }
    }

    /// Closes a link, and retries, answers or fails each request that was on it.
    #[cold]
    pub(super) fn close_link(&mut self, network: &mut impl Network, link: LinkHandle, fault: Fault) {
        if let Some(LinkKind::Wakeups(_)) = self.backend.kind(link) {
            self.programs.take_invalidation(None);
        }
        let Some(loss) = self.backend.close(network, link, fault) else { return };
        self.programs.note_closed(link);
        let Loss { shard, fault, silence, stall, fates, stale, left } = loss;
        if let Some(client) = left {
            self.drop_requests(client);
        }
        // The other workers must know before any client hears of the loss, since that client may write again
        // through one of them.
        if let Some(stale) = stale {
            let id = self.routing.view().topology.shards[shard].id;
            for other in (0..self.shared.workers()).filter(|&other| other != self.number) {
                self.shared.mailbox(other).send(Message::Stale(id, stale.clone()));
            }
        }
        if let Fault::Redirected(_) = fault {
            return self.take_redirected(shard, &fault, fates);
        }
        let mut cases: Vec<_> = fates.into_iter().map(|(ticket, fate)| self.case(ticket, fate)).collect();
        let timeout = self.routing.config().backend.timeout;
        let policy = Policy { shard: self.routing.shard_name(shard), fault: &fault, silence, stall, timeout };
        let decisions = policy.decide(&mut cases);
        self.clients.begin_replies(shard);
        for (LostRequest { ticket, failures, .. }, decision) in cases.into_iter().zip(decisions) {
            self.clients.request_mut(ticket.request).failures = failures;
            match decision {
                _ if matches!(fault, Fault::Broken(_)) && self.drop_if_too_large(ticket) => {}
                Decision::PopAgain => self.pop_again(ticket),
                Decision::Retry => {
                    let request = self.clients.request(ticket.request);
                    if !request.blocks && request.client().is_some() {
                        self.programs.note_resent(
                            ticket.request,
                            request.arrived(),
                            self.routing.view().topology.shards[shard].id,
                        );
                    }
                    self.retry(ticket)
                }
                Decision::Accept(reply) => self.backend.accept_reply(shard, ticket, reply.frame()),
                Decision::Fail(error) => self.fail(ticket, &error),
            }
        }
        self.take_events();
        self.clients.end_replies();
    }

    fn case(&mut self, ticket: Ticket, fate: Fate) -> LostRequest {
        let kind = self.kind_of(ticket.request);
        let request = self.clients.request(ticket.request);
        LostRequest {
            ticket,
            fate,
            client: request.client(),
            kind,
            age: self.now - request.arrived(),
            parts: request.in_flight(),
            failures: request.failures,
        }
    }

    pub(super) fn kind_of(&mut self, request: RequestHandle) -> Kind {
        let (request, mut scanner) = (self.clients.request(request), self.spares.scanner());
        let frame = request.bytes().frame();
        let command = self.routing.command(scanner.split(&frame));
        self.spares.keep_scanner(scanner);
        command.map_or(Kind::Slow, |command| Kind::of(&command, frame.len(), request.blocks))
    }
}
