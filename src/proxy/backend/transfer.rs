//! Writes a link's requests, and matches each reply to the entry at the head of its queue.

use std::io::{self, ErrorKind};

use bytes::Bytes;

use super::fault::Fault;
use super::link::{Entry, Expect, LinkKind};
use super::{Backend, Event};
use crate::net::NodeError;
use crate::proxy::buffer::{Batch, Frame};
use crate::proxy::handle::{LinkHandle, RequestHandle, Scripted, Ticket};
use crate::proxy::network::{Network, Peer, Socket};
use crate::proxy::rules::{redirection, reply};
use crate::resp::{Value, is_error};

/// What one read has brought, and how far it has been taken.
pub struct Received {
    batch: Batch,
    used: usize,
    result: io::Result<()>,
}

pub enum Taken<'a> {
    /// A client's reply, and a request whose reply is likely to follow soon.
    Reply(Ticket, Frame<'a>, Option<RequestHandle>),
    /// Whatever this shard's link for subscriptions or tracking brings: a message, a confirmation or an error.
    Push(usize, Frame<'a>),
    /// A reply that the backend has dealt with, which may have left events.
    Handled,
    End,
}

impl Backend {
    /// Connects the link if it is new, and writes what its socket takes. After an error it must be closed.
    #[inline]
    pub fn flush(&mut self, network: &mut impl Network, handle: LinkHandle) -> Result<(), Fault> {
        if self.is_replicated() {
            self.follow_writes(handle);
        }
        let Some(link) = self.links.get_mut(handle) else { return Ok(()) };
        link.is_due = false;
        if link.is_unneeded {
            return Err(Fault::Unneeded);
        }
        if !link.has_socket
            && let Some(endpoint) = &self.shards[link.shard].nodes[link.node].endpoint
        {
            network.connect(handle, endpoint, &self.settings.dialer).map_err(Fault::broken)?;
            link.has_socket = true;
            // These are silent for long, so no timeout would tell that their packets are dropped.
            if matches!(
                link.kind,
                LinkKind::Pooled | LinkKind::Control | LinkKind::Rescue | LinkKind::Wakeups(_)
            ) && let Some(socket) = network.socket(Peer::Link(handle))
            {
                socket.watch_closely().map_err(Fault::broken)?;
            }
        }
        let socket = network.socket(Peer::Link(handle)).ok_or(Fault::OutOfService)?;
        let (was_full, before) = (socket.awaits_room(), link.output.written());
        link.output.flush(socket).map_err(Fault::broken)?;
        if link.half_closed && link.output.is_empty() {
            socket.shutdown();
        } else if was_full && link.output.written() > before {
            link.progress = self.now;
        }
        Ok(())
    }

    /// Reads once, if anything has arrived. What it returns must go to [`Backend::end_read`].
    #[inline(always)]
    pub fn read(&mut self, handle: LinkHandle, socket: &mut impl Socket) -> Option<Received> {
        if socket.awaits_room() {
            self.link_due(handle);
        }
        let link = &mut self.links[handle];
        if link.is_unneeded || !socket.is_readable() {
            return None;
        }
        let known = link.input.len();
        let (batch, result) = link.input.read(socket, &mut self.scratch, link.scanner.wanted());
        if batch.bytes().len() > known {
            link.progress = self.now;
        }
        if socket.has_backlog() {
            self.link_due(handle);
        }
        Some(Received { batch, used: 0, result })
    }

    /// After an error the link must be closed.
    #[inline(always)]
    pub fn end_read(
        &mut self,
        handle: LinkHandle,
        Received { batch, used, result }: Received,
    ) -> Result<(), Fault> {
        self.links[handle].input.keep(batch, used, &mut self.scratch);
        result.map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => Fault::broken("its node closed the connection"),
            _ => Fault::broken(error),
        })
    }

    /// Takes the next whole reply of `received`. After an error the link must be closed.
    #[inline(always)]
    pub fn take<'a>(&mut self, handle: LinkHandle, received: &'a mut Received) -> Result<Taken<'a>, Fault> {
        let (link, bytes) = (&mut self.links[handle], &received.batch.bytes()[received.used..]);
        let len = match link.scanner.scan(bytes) {
            Ok(Some(len)) => len,
            Ok(None) => return Ok(Taken::End),
            Err(error) => return Err(self.protocol_fault(handle, error)),
        };
        let reply = received.batch.frame(&bytes[..len]);
        received.used += len;
        let is_push = match link.kind {
            LinkKind::Subscriptions | LinkKind::Tracking => link.handshake.is_none(),
            LinkKind::Wakeups(_) => reply.starts_with(b">"),
            _ => false,
        };
        if is_push {
            return Ok(Taken::Push(link.shard, reply));
        }
        let front = link.entries.front().ok_or_else(|| Fault::broken("its node sent a reply unasked"))?;
        // The ticket is read in place. Reading it back from the fresh copy would stall the processor.
        let (ticket, entry) = (front.ticket(), *front);
        link.entries.pop_front();
        link.replies_to_settle = link.replies_to_settle.saturating_sub(1);
        if let Some(ticket) = ticket
            && !is_error(&reply)
            && link.held_replies.is_none()
        {
            let was_blocked = std::mem::take(&mut link.blocks);
            let later = link.entries.get(3).and_then(Entry::ticket).map(|later| later.request);
            // A pop that has timed out wrote nothing.
            if !self.needs_confirmation(ticket) || (was_blocked && reply::is_null_array(&reply)) {
                return Ok(Taken::Reply(ticket, reply, later));
            }
        }
        self.check_size(handle, entry, &reply)?;
        self.take_other(handle, entry, reply).map(|()| Taken::Handled)
    }

    #[inline(never)]
    fn take_other(&mut self, handle: LinkHandle, entry: Entry, reply: Frame) -> Result<(), Fault> {
        let link = &mut self.links[handle];
        let shard = link.shard;
        match entry.expect {
            Expect::Reply(ticket) if link.transactions.is_exec(entry.position) => {
                let ended = link.transactions.check_ended(&reply);
                let truth = link.transactions.explain(&self.view.topology.shards[shard].name, ticket, &reply);
                self.take_reply(handle, ticket, truth.as_deref().map_or(reply, Frame::new));
                ended?;
            }
            Expect::Reply(ticket) => self.take_reply(handle, ticket, reply),
            Expect::DummyWrite(dummy_write) if is_error(&reply) => {
                return Err(self.take_failed_dummy_write(handle, dummy_write, &reply));
            }
            Expect::Ignore | Expect::DummyWrite(_) => {}
            Expect::Multi => self.take_multi(handle, entry.position, &reply),
            Expect::Queued => link.transactions.take_queued(&reply),
            Expect::Probe(probe) => self.take_probe(handle, probe, &reply)?,
            Expect::Answer(request, tag) => self.events.push_back(Event::Answer(request, tag, reply.into())),
            Expect::Role => {
                return Err(Fault::Rejected { demoted: memchr::memmem::find(&reply, b"slave").is_some() });
            }
            Expect::Busy => self.take_busy_probe(shard, &reply),
            Expect::Kill => self.take_kill(shard, &reply),
            Expect::Offset => self.take_offset(handle, &reply),
            Expect::Progress => self.take_progress(handle, &reply),
            Expect::Handshake => {
                let reply = Value::parse(&Bytes::copy_from_slice(&reply)).map_err(Fault::broken)?;
                self.take_handshake(handle, reply)?;
                self.probe_if_opened(handle);
                self.note_setup_reply(handle);
            }
            Expect::Setup if is_error(&reply) => {
                return Err(Fault::broken(NodeError::refused(&reply::wording(&reply))));
            }
            Expect::Setup => self.note_setup_reply(handle),
        }
        Ok(())
    }

    /// Takes a client's reply that cannot simply be passed on.
    fn take_reply(&mut self, handle: LinkHandle, ticket: Ticket, reply: Frame) {
        let link = &mut self.links[handle];
        let was_blocked = std::mem::take(&mut link.blocks);
        if reply.starts_with(b"-NOSCRIPT") {
            // Somebody has flushed the node's scripts.
            link.scripts.0.clear();
        }
        // On a plain node, only a script can word an error like a redirection.
        let is_nodes_own = link.is_clustered || ticket.scripted != Scripted::Alone;
        let node = self.shards[link.shard].nodes[link.node].endpoint.as_ref();
        let explained = redirection::explain(&self.view, link.shard, node, &reply).filter(|_| is_nodes_own);
        let is_redirected = self.view.topology.shards[link.shard].in_cluster
            && redirection::cause_of_refusal(&reply).is_some();
        let reply = explained.as_deref().filter(|_| !is_redirected).map_or(reply, Frame::new);
        if link.held_replies.is_some() || is_redirected || reply::turns_away(&reply) {
            self.hold_reply(handle, ticket, reply);
        } else if was_blocked && reply.starts_with(b"-UNBLOCKED client unblocked") {
            self.events.push_back(Event::Retry(ticket));
        } else if reply::is_busy(&reply) {
            // Nothing was applied, and a busy master could confirm nothing.
            self.suspect_script(self.links[handle].shard);
            self.events.push_back(Event::Reply(ticket, reply.into()));
        } else {
            self.accept_reply_on(handle, ticket, reply);
        }
    }
}
