//! A socket, plain or under TLS, and what the poller has said of it.

use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::rc::Rc;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustix::buffer::spare_capacity;
use rustix::net::{RecvFlags, recv};

use crate::proxy::network::Socket;

pub struct Stream {
    socket: socket2::Socket,
    registry: Rc<Registry>,
    token: Token,
    tls: Option<Box<rustls::Connection>>,
    /// The poller reports changes only, so this holds until a read has emptied the socket.
    readable: bool,
    hung_up: bool,
    /// Room to write is asked for only while it is missed, which spares unix sockets many wake-ups.
    awaits_room: bool,
}

/// Turns "not now" into zero bytes. macOS calls a socket that is still connecting unconnected.
fn zero_if_blocked(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NotConnected) => Ok(0),
        other => other,
    }
}

impl Stream {
    pub fn new(
        socket: socket2::Socket,
        tls: Option<rustls::Connection>,
        registry: Rc<Registry>,
        token: Token,
    ) -> io::Result<Stream> {
        registry.register(&mut SourceFd(&socket.as_raw_fd()), token, Interest::READABLE)?;
        let tls = tls.map(Box::new);
        Ok(Stream { socket, registry, token, tls, readable: false, hung_up: false, awaits_room: false })
    }

    #[inline]
    pub fn note(&mut self, event: &mio::event::Event) {
        self.hung_up |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.hung_up;
    }

    #[inline]
    fn count(&mut self, received: rustix::io::Result<usize>, room: usize) -> io::Result<usize> {
        let count = match received {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            other => zero_if_blocked(other.map_err(Into::into))?,
        };
        // A short read has emptied the socket, which saves the call that would say so.
        self.readable = count == room || (self.hung_up && count > 0);
        Ok(count)
    }

    #[inline(never)]
    fn decrypt(&mut self, buf: &mut Vec<u8>) -> io::Result<()> {
        const ROOM: usize = 32 * 1024;
        let mut raw = [MaybeUninit::uninit(); ROOM];
        let received = recv(&self.socket, &mut raw[..], RecvFlags::empty());
        self.count(received.as_ref().map(|(_, count)| *count).map_err(|error| *error), ROOM)?;
        let (Ok(((records, _), _)), Some(tls)) = (received, &mut self.tls) else { return Ok(()) };
        let mut records = &*records;
        while !records.is_empty() && tls.read_tls(&mut records)? > 0 {
            tls.process_new_packets().map_err(io::Error::other)?;
            let mut reader = tls.reader();
            while let Ok(text @ [_, ..]) = reader.fill_buf() {
                let count = text.len();
                buf.extend_from_slice(text);
                reader.consume(count);
            }
        }
        Ok(())
    }

    fn encrypt(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        self.send_backlog()?;
        let count = self.tls.as_mut().map_or(Ok(0), |tls| tls.writer().write_vectored(slices))?;
        self.send_backlog()?;
        Ok(count)
    }

    #[inline]
    fn send_backlog(&mut self) -> io::Result<()> {
        if let Some(tls) = &mut self.tls {
            while tls.wants_write() && zero_if_blocked(tls.write_tls(&mut &self.socket))? > 0 {}
        }
        Ok(())
    }
}

impl Socket for Stream {
    #[inline]
    fn read(&mut self, buf: &mut Vec<u8>) -> io::Result<()> {
        if self.tls.is_some() {
            return self.decrypt(buf);
        }
        let room = buf.capacity() - buf.len();
        let received = recv(&self.socket, spare_capacity(buf), RecvFlags::empty());
        self.count(received.map(|(_, count)| count), room).map(drop)
    }

    #[inline]
    fn write(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        match (&mut self.tls, slices) {
            (None, [one]) => zero_if_blocked(self.socket.send(one)),
            (None, _) => zero_if_blocked(self.socket.send_vectored(slices)),
            (Some(_), _) => self.encrypt(slices),
        }
    }

    #[inline]
    fn flush(&mut self, has_more: bool) -> io::Result<()> {
        self.send_backlog()?;
        let wanted = has_more || self.has_backlog();
        if self.awaits_room == wanted {
            return Ok(());
        }
        self.awaits_room = wanted;
        let interest = if wanted { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE };
        self.registry.reregister(&mut SourceFd(&self.socket.as_raw_fd()), self.token, interest)
    }

    fn shutdown(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
        }
        // A peer that is gone needs no telling.
        let _ = self.send_backlog();
        let _ = self.socket.shutdown(Shutdown::Write);
    }

    fn watch_closely(&mut self) -> io::Result<()> {
        crate::net::watch_closely((&self.socket).into())
    }

    #[inline]
    fn is_readable(&self) -> bool {
        self.readable
    }

    fn assume_readable(&mut self) {
        self.readable = true;
    }

    #[inline]
    fn has_hung_up(&self) -> bool {
        self.hung_up
    }

    #[inline]
    fn has_backlog(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    #[inline]
    fn awaits_room(&self) -> bool {
        self.awaits_room
    }
}
