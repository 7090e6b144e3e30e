//! Puts the programs' messages on links, and gives each its outcome.

use std::mem;
use std::rc::Rc;

use bytes::Bytes;

use super::Programs;
use super::task::{Body, Message, Outcome, Route, Task};
use crate::proxy::backend::{Backend, LinkKind, Preface};
use crate::proxy::buffer::Frame;
use crate::proxy::client::Clients;
use crate::proxy::handle::{ClientHandle, LinkHandle, Ticket};
use crate::proxy::routing::Routing;
use crate::proxy::rules::{Attempt, Mode, Stop, reply};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// If a link is lost, a read up to this size is kept to tell whether it may be what stalled the node.
const KEPT: usize = 1024;

impl Programs {
    pub(super) fn send<J>(
        &mut self,
        task: &Rc<Task>,
        clients: &mut Clients<J>,
        routing: &Routing,
        backend: &mut Backend,
    ) {
        let messages = mem::take(&mut task.exchange.borrow_mut().messages);
        let ticket = self.running(task).and_then(|running| running.ticket);
        let client = ticket.and_then(|ticket| clients.request(ticket.request).client());
        for (position, message) in messages.into_iter().enumerate() {
            let Some(shard) = routing.view().position(message.shard) else {
                task.conclude(
                    position,
                    Outcome::Refused(reply::error("CLUSTERDOWN a shard was removed during the request")),
                );
                continue;
            };
            let outcome = match find_link(&message, shard, client, routing, backend) {
                Ok(Some(link)) => {
                    let ticket = queue(message, link, clients, backend);
                    self.messages.insert(ticket.request, (task.clone(), position));
                    client.into_iter().for_each(|client| clients.note_step(client, ticket, shard));
                    continue;
                }
                // A watch that is lost counts as broken.
                Ok(None) => Outcome::Reply(Bytes::from_static(b"*-1\r\n")),
                Err(Stop::Error(error)) => Outcome::Refused(error),
                Err(_) => match backend.busy_error(shard, task.now()) {
                    Some(error) => Outcome::Refused(error),
                    None => Outcome::Held(routing.unavailable(shard, backend.connect_error(shard))),
                },
            };
            task.conclude(position, outcome);
        }
    }

    /// Takes back a ticket that has no client, with its node's reply or keyway's error.
    #[cold]
    pub fn take_reply(&mut self, ticket: Ticket, reply: &[u8]) {
        let Some((task, position)) = self.messages.remove(&ticket.request) else { return };
        let outcome = if reply.starts_with(b"-CLUSTERDOWN ") {
            Outcome::Held(reply.to_vec().into())
        } else if reply::tells_of_outage(reply) {
            Outcome::Unknown(reply.to_vec().into())
        } else if reply::is_busy(reply) {
            Outcome::Refused(reply.to_vec().into())
        } else {
            Outcome::Reply(Bytes::copy_from_slice(reply))
        };
        task.conclude(position, outcome);
    }

    /// Takes back a ticket that has no client and was not applied.
    pub fn take_back(&mut self, ticket: Ticket) {
        self.take_reply(
            ticket,
            b"-CLUSTERDOWN the connection to a shard was lost; the request was not applied\r\n",
        );
    }

    /// Takes a node's invalidation of keys that clients are blocked on, or `None` once the link for those is
    /// closed.
    pub fn take_invalidation(&mut self, push: Option<&[u8]>) {
        self.environment.wakeups.borrow().take_invalidation(&self.environment, push);
    }
}

fn find_link(
    message: &Message,
    shard: usize,
    client: Option<ClientHandle>,
    routing: &Routing,
    backend: &mut Backend,
) -> Attempt<Option<LinkHandle>> {
    routing.pass_gate(routing.whole(shard)?, message.effect)?;
    let kind = match message.route {
        Route::Steps(mode) => LinkKind::Steps(mode),
        Route::Wakeups(db) => LinkKind::Wakeups(db),
        Route::Watch => return Ok(client.and_then(|client| backend.watch_link(client, shard))),
    };
    let link = backend.link_of_kind(shard, kind)?;
    if let Body::Transaction(_) = message.body {
        backend.permit_transaction(shard, Mode { db: routing.config().backend.db, ..Mode::default() })?;
    }
    Ok(Some(link))
}

fn queue<J>(message: Message, link: LinkHandle, clients: &mut Clients<J>, backend: &mut Backend) -> Ticket {
    let last = match &message.body {
        Body::Command(frame) => Frame::within(frame, Some(frame)),
        Body::Transaction(frames) => {
            backend.preface(link, Preface::Multi).push(Frame::new(MULTI));
            for frame in frames {
                backend.preface(link, Preface::Queued).push(Frame::within(frame, Some(frame)));
            }
            Frame::new(EXEC)
        }
    };
    let ticket =
        clients.issue_step_ticket(if last.len() <= KEPT { last } else { Frame::new(EXEC) }, message.effect);
    backend.send(link, ticket).push(last);
    ticket
}
