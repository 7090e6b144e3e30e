//! Puts replies into a client's output in the order of its requests, whichever shard answers first.

use std::mem;

use super::Clients;
use super::request::Stage;
use crate::proxy::buffer::Frame;
use crate::proxy::handle::{ClientHandle, RequestHandle};

/// A reply of this size, with nothing queued before or behind it, is written straight to the socket. That
/// saves a copy.
const DIRECT: usize = 4096;

impl<J> Clients<J> {
    /// Gives a request its reply. True if the request ran alone.
    ///
    /// `write` may be offered the reply, and returns how much of it the client's socket took.
    #[inline(always)]
    pub fn finish(
        &mut self,
        handle: ClientHandle,
        own: RequestHandle,
        reply: Frame,
        write: impl FnOnce(&[u8]) -> usize,
    ) -> bool {
        self.count(handle, own, &reply);
        let (client, request) = (&mut self.clients[handle], &mut self.requests[own]);
        let reply = if request.silent || client.write_closed { Frame::new(&[]) } else { reply };
        client.queued_bytes -= request.bytes.frame().len();
        client.window = self.budget.next_window(client.window, reply.len());
        if client.first != Some(own) {
            request.stage = Stage::Done;
            request.bytes.set(reply);
            client.held_bytes += reply.len();
            self.charge(handle, reply.len());
            return false;
        }
        let ran_alone = mem::take(&mut client.exclusive);
        self.pop_first(handle, own);
        let client = &mut self.clients[handle];
        let mut rest = reply;
        if reply.len() >= DIRECT && client.first.is_none() && client.output.is_empty() {
            let written = write(&reply);
            self.tally.bytes_out.add(written as u64);
            (rest, client.active) = (reply.skip(written), self.now);
        }
        self.append(handle, rest, reply.len());
        if self.clients[handle].first.is_some_and(|next| self.requests[next].stage == Stage::Done) {
            self.append_early(handle);
        }
        ran_alone
    }

    /// Appends a message, which answers no request.
    pub fn push(&mut self, client: ClientHandle, frame: Frame) {
        if !self.clients[client].write_closed && self.admit_message(client, frame.len()) {
            self.append(client, frame, frame.len());
        }
    }

    /// `size` is that of the whole reply, of which `frame` is what is left to write.
    #[inline(always)]
    fn append(&mut self, handle: ClientHandle, frame: Frame, size: usize) {
        self.make_due(handle);
        let output = &mut self.clients[handle].output;
        output.borrow_buffer(&mut self.spare_outputs);
        output.push(frame);
        self.charge(handle, size);
    }

    /// Appends the replies that were waiting for the one just appended.
    fn append_early(&mut self, handle: ClientHandle) {
        let is_done = |requests: &super::Requests<J>, own| requests[own].stage == Stage::Done;
        while let Some(own) = self.clients[handle].first.filter(|&own| is_done(&self.requests, own)) {
            let (client, reply) = (&mut self.clients[handle], self.requests[own].bytes.frame());
            client.held_bytes -= reply.len();
            if !client.write_closed {
                client.output.push(reply);
            }
            self.pop_first(handle, own);
        }
    }

    #[inline(always)]
    fn pop_first(&mut self, handle: ClientHandle, own: RequestHandle) {
        let (client, next) = (&mut self.clients[handle], self.requests[own].next);
        client.first = next;
        client.queued -= 1;
        if next.is_none() {
            client.last = None;
            if !mem::replace(&mut client.is_answered, true) {
                self.expected.note_answered();
            }
        }
        if client.unsent == Some(own) {
            client.unsent = next;
        }
        self.requests.remove(own);
    }
}
