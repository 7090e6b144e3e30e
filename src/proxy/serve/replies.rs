//! Brings each reply to its request, and each request's reply to its client, in order.

use std::io::IoSlice;
use std::mem;

use crate::proxy::io::Frame;
use crate::proxy::rules::reply;
use crate::proxy::shared::SlowEntry;
use crate::proxy::state::{ClientKey, Job, Lanes, RequestKey, Stage, Ticket, Worker};
use crate::resp::{RequestScanner, is_error};

/// From this size on, a reply that nothing is queued before or behind goes straight to the socket.
const DIRECT: usize = 4096;
/// All that a client can be told before it logs in is short.
const MAX_OUTPUT_BEFORE_LOGIN: usize = 64 * 1024;
/// As many as the log keeps. Under overload every request is slow, and must not get slower for it.
const SLOW_ENTRIES_PER_TICK: u8 = 128;

impl Worker {
    pub(super) fn answer_with(&mut self, ticket: Ticket, reply: &[u8]) {
        self.answer(ticket, Frame::new(reply));
    }

    /// Takes back a ticket, and returns its request's client if that is still there.
    #[inline(always)]
    fn redeem(&mut self, ticket: Ticket) -> Option<ClientKey> {
        let request = &mut self.requests[ticket.request];
        request.pending -= 1;
        let Some(key) = request.client else {
            if request.pending == 0 {
                self.requests.remove(ticket.request);
            }
            return None;
        };
        let client = self.client_due(key);
        client.flying -= 1;
        if client.flying == 0 {
            client.lanes = Lanes::default();
        }
        Some(key)
    }

    #[inline(always)]
    pub(super) fn answer(&mut self, ticket: Ticket, reply: Frame) {
        let Some(client) = self.redeem(ticket) else { return };
        match self.requests[ticket.request].job {
            Job::Forward => self.finish(ticket.request, reply),
            _ => self.answer_job(client, ticket, reply),
        }
    }

    fn answer_job(&mut self, client: ClientKey, ticket: Ticket, reply: Frame) {
        let (key, request) = (ticket.request, &mut self.requests[ticket.request]);
        match &mut request.job {
            Job::Fanout(fanout) => {
                fanout.answer(ticket.part, &reply);
                if request.pending == 0 && request.stage == Stage::Sent {
                    self.conclude(key);
                }
            }
            _ if is_error(&reply) => self.finish(key, reply),
            &mut Job::Publish { receivers } => self.finish(key, Frame::new(&reply::integer(receivers))),
            Job::Inspect => self.inspected(client, key, &reply),
            &mut Job::Watch(link) => self.watched(client, key, link),
            Job::Scan(_) => self.scanned(client, key, &reply),
            Job::Forward | Job::Script(_) | Job::Inspected | Job::Block(_) => self.finish(key, reply),
        }
    }

    /// Takes back a ticket whose part was not applied, to be sent again.
    pub(super) fn retry(&mut self, ticket: Ticket) {
        if self.redeem(ticket).is_some() {
            match &mut self.requests[ticket.request].job {
                Job::Fanout(fanout) => fanout.recall(ticket.part),
                // Its wait for a shard starts now, not when it began to block.
                Job::Block(_) => self.requests[ticket.request].arrived = self.now,
                _ => {}
            }
            self.send_again(ticket.request);
        }
    }

    pub fn send_again(&mut self, key: RequestKey) {
        let request = &mut self.requests[key];
        request.stage = Stage::Unsent;
        if let Some(client) = request.client {
            let client = self.client_due(client);
            client.unsent = client.first;
        }
    }

    /// Ends a request with `reply` in place of sending what is left of it.
    pub(super) fn give_up(&mut self, key: RequestKey, reply: &[u8]) {
        let request = &mut self.requests[key];
        match &mut request.job {
            Job::Fanout(fanout) if fanout.has_begun() || fanout.must_conclude() => {
                fanout.failure = Some(reply.to_vec().into());
                request.stage = Stage::Sent;
                if request.pending == 0 {
                    self.conclude(key);
                }
            }
            _ => self.finish(key, Frame::new(reply)),
        }
    }

    /// Gives a request its reply.
    #[inline]
    pub fn finish(&mut self, key: RequestKey, reply: Frame) {
        let request = &self.requests[key];
        let Some(own) = request.client else { return };
        self.tally.requests[usize::from(request.family.0)].add(1);
        if is_error(&reply) {
            self.tally.error(&reply);
            if let Job::Watch(_) = request.job {
                self.void_watch(own);
            }
        }
        let request = &self.requests[key];
        if request.job.blocks() {
            self.clients[own].unblocked = self.now;
        } else {
            let micros = self.now.micros_since(request.arrived);
            self.tally.duration(micros);
            if micros >= self.slow && self.budgets.slow_entries < SLOW_ENTRIES_PER_TICK {
                self.log_slow(own, key, micros);
            }
        }
        let request = &mut self.requests[key];
        let client = &mut self.clients[own];
        let reply = if request.silent || client.deaf { Frame::new(&[]) } else { reply };
        client.queued_bytes -= request.bytes.frame().len();
        client.pace(reply.len());
        if client.first == Some(key) {
            self.pop_first(own, key);
            self.deliver(own, reply);
            if self.clients[own].first.is_some_and(|next| self.requests[next].stage == Stage::Done) {
                self.deliver_early(own);
            }
        } else {
            request.stage = Stage::Done;
            request.bytes.set(reply);
            client.early_bytes += reply.len();
            self.limit_output(own, reply.len());
        }
    }

    #[inline(always)]
    fn pop_first(&mut self, own: ClientKey, key: RequestKey) {
        let (client, next) = (&mut self.clients[own], self.requests[key].next);
        client.first = next;
        client.queued -= 1;
        if next.is_none() {
            client.last = None;
        }
        if client.unsent == Some(key) {
            client.unsent = next;
        }
        self.requests.remove(key);
        if mem::take(&mut client.exclusive) {
            self.end_leases(own);
        }
    }

    /// Delivers the replies that were waiting for the one just delivered.
    fn deliver_early(&mut self, own: ClientKey) {
        while let Some(key) = self.clients[own].first.filter(|&key| self.requests[key].stage == Stage::Done) {
            let (client, reply) = (&mut self.clients[own], self.requests[key].bytes.frame());
            client.early_bytes -= reply.len();
            if !client.deaf {
                client.output.push(reply);
            }
            self.pop_first(own, key);
        }
    }

    /// Appends a reply or a message to the client's output.
    #[inline(always)]
    pub fn deliver(&mut self, key: ClientKey, mut frame: Frame) {
        self.client_due(key);
        let client = &mut self.clients[key];
        if client.deaf {
            return;
        }
        let size = frame.len();
        if size >= DIRECT && client.first.is_none() && client.output.is_empty() {
            // An error will show again when the rest is flushed.
            let written = client.stream.write(&[IoSlice::new(&frame)]).unwrap_or(0);
            self.tally.bytes_out.add(written as u64);
            (frame, client.active) = (frame.skip(written), self.now);
        }
        client.output.borrow_buffer(&mut self.spare.outputs);
        client.output.push(frame);
        self.limit_output(key, size);
    }

    #[inline(always)]
    fn limit_output(&mut self, key: ClientKey, added: usize) {
        let client = &self.clients[key];
        let buffered = client.output.len() + client.early_bytes;
        if buffered > self.config().clients.max_output.min(MAX_OUTPUT_BEFORE_LOGIN) {
            self.check_output(key, buffered, added);
        }
    }

    #[cold]
    fn check_output(&mut self, key: ClientKey, buffered: usize, added: usize) {
        let max_output = self.config().clients.max_output;
        let client = &mut self.clients[key];
        let limit = if client.session.account.is_some() {
            max_output
        } else {
            max_output.min(MAX_OUTPUT_BEFORE_LOGIN)
        };
        if added > limit && client.oversize == 0 {
            client.oversize = added;
        }
        if buffered > limit.saturating_add(client.oversize) && !client.deaf {
            let address = client.address();
            let error = reply::error(format!(
                "ERR max_output: the client {address} left {buffered} bytes unread and was disconnected"
            ));
            self.tally.error(&error);
            self.refusal(error);
            self.cut_off(key);
        }
    }

    #[cold]
    fn log_slow(&mut self, client: ClientKey, key: RequestKey, micros: u64) {
        self.budgets.slow_entries += 1;
        let (client, frame) = (&self.clients[client], self.requests[key].bytes.frame());
        let mut scanner = RequestScanner::default();
        let entry = SlowEntry {
            args: scanner.split(&frame),
            micros,
            address: &client.address(),
            name: &client.session.name,
        };
        self.crew.slowlog.record(entry);
    }
}
