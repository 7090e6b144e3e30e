//! Reads a client's requests from its socket, and writes its replies.

use super::Clients;
use super::connection::Phase;
use crate::proxy::buffer::{Batch, Frame};
use crate::proxy::handle::{ClientHandle, RequestHandle};
use crate::proxy::network::Socket;
use crate::proxy::rules::reply;
use crate::resp::{Args, ProtocolError, RequestScanner};

/// What one read has brought, and how far it has been taken.
pub struct Received {
    batch: Batch,
    used: usize,
    scanner: Box<RequestScanner>,
    max_request: usize,
}

pub enum Scanned<'a> {
    /// A request that may be attempted now.
    Ready(RequestHandle, Args<'a>),
    /// A request that must wait for earlier ones, or an empty one.
    Deferred,
    End,
}

impl<J> Clients<J> {
    /// Reads once, unless the client has to wait. What it returns must go to [`Clients::end_read`].
    #[inline(always)]
    pub fn read(&mut self, handle: ClientHandle, socket: &mut impl Socket) -> Option<Received> {
        let client = &mut self.clients[handle];
        if !socket.is_readable() || !client.takes_input() {
            return None;
        }
        let scanner = client.scanner.take().or_else(|| self.spare_scanner.take()).unwrap_or_default();
        self.expected.note_read(std::mem::take(&mut client.is_answered));
        let known = client.input.len();
        let (batch, result) = client.input.read(socket, &mut self.scratch, scanner.wanted());
        (client.read_closed, client.active) = (result.is_err(), self.now);
        let added = batch.bytes().len() - known;
        self.tally.bytes_in.add(added as u64);
        self.memory.note_growth(added);
        Some(Received { batch, used: 0, scanner, max_request: self.settings.config.clients.max_request })
    }

    /// Queues the next whole request of `received`.
    #[inline(always)]
    pub fn scan<'a>(&mut self, handle: ClientHandle, received: &'a mut Received) -> Scanned<'a> {
        let (client, bytes) = (&self.clients[handle], received.batch.bytes());
        if client.phase != Phase::Open {
            received.used = bytes.len();
            return Scanned::End;
        }
        match received.scanner.scan(&bytes[received.used..], client.request_limits(received.max_request)) {
            Ok(Some((len, args))) => {
                received.used += len;
                if args.is_empty() {
                    return Scanned::Deferred;
                }
                let request = self.enqueue(handle, received.batch.frame(args.frame()));
                if self.may_start(handle, request) {
                    Scanned::Ready(request, args)
                } else {
                    Scanned::Deferred
                }
            }
            Ok(None) => Scanned::End,
            Err(error) => {
                self.reject(handle, &error);
                Scanned::Deferred
            }
        }
    }

    #[cold]
    fn reject(&mut self, client: ClientHandle, error: &ProtocolError) {
        let request = self.enqueue(client, Frame::new(b"*0\r\n"));
        self.clients[client].phase = Phase::Closing;
        self.finish(
            client,
            request,
            Frame::new(&reply::error(format!("ERR Protocol error: {error}"))),
            |_| 0,
        );
    }

    #[inline(always)]
    pub fn end_read(&mut self, handle: ClientHandle, Received { batch, used, mut scanner, .. }: Received) {
        let client = &mut self.clients[handle];
        client.input.keep(batch, used, &mut self.scratch);
        if scanner.is_midway() && client.phase == Phase::Open {
            client.scanner = Some(scanner);
        } else {
            scanner.reset();
            self.spare_scanner = Some(scanner);
        }
        if client.read_closed {
            self.make_due(handle);
        }
    }

    /// Writes what the socket takes. True if the client has more to be read.
    #[inline]
    pub fn flush(&mut self, handle: ClientHandle, socket: &mut impl Socket) -> bool {
        let client = &mut self.clients[handle];
        client.is_due = false;
        if !client.write_closed {
            let before = client.output.written();
            if client.output.flush(socket).is_err() {
                client.close_write();
            }
            if client.output.written() > before {
                self.tally.bytes_out.add(client.output.written() - before);
                (client.active, client.is_stalled) = (self.now, false);
            }
            client.output.return_buffer(&mut self.spare_outputs);
            client.oversize = client.oversize.min(client.reply_bytes());
            client.message_bytes = client.message_bytes.min(client.output.len());
            // Its first request may have waited for this room.
            if client.window == 0 && (client.output.written() > before || client.write_closed) {
                self.make_due(handle);
            }
        }
        let client = &self.clients[handle];
        socket.is_readable() && client.takes_input()
    }
}
