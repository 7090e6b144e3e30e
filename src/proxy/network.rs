//! All that the core asks of the world: to move bytes. The runtime does it with system calls, and the
//! simulation with queues.

use std::io::{self, IoSlice};

use super::handle::{ClientHandle, InterpreterHandle, LinkHandle};
use crate::hub::Endpoint;
use crate::net::Dialer;

/// The other end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Peer {
    Client(ClientHandle),
    Link(LinkHandle),
    Interpreter(InterpreterHandle),
}

pub trait Network {
    type Socket: Socket;

    /// Begins to connect. The link's socket may be written to at once.
    fn connect(&mut self, link: LinkHandle, endpoint: &Endpoint, dialer: &Dialer) -> io::Result<()>;

    /// Starts a Lua interpreter, whose socket may be written to at once. Closing that kills it.
    fn start_interpreter(&mut self, _: InterpreterHandle) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// `None` before the peer is connected and after it is closed.
    fn socket(&mut self, peer: Peer) -> Option<&mut Self::Socket>;

    fn close(&mut self, peer: Peer);

    /// Returns freed memory to the system.
    fn trim_memory(&mut self) {}
}

/// One connection. No method blocks.
pub trait Socket {
    /// Appends what has arrived to `buf`, which must have spare capacity. The stream's end is an error.
    fn read(&mut self, buf: &mut Vec<u8>) -> io::Result<()>;

    /// Takes as many bytes as there is room for, which may be none. From then on they count as sent.
    fn write(&mut self, slices: &[IoSlice]) -> io::Result<usize>;

    /// Ends a series of writes. With `has_more`, the peer is reported as ready once there is room.
    fn flush(&mut self, has_more: bool) -> io::Result<()>;

    /// Tells the peer that nothing more will come.
    fn shutdown(&mut self);

    /// Has the connection fail within a few seconds if its packets are dropped, even while it is idle.
    fn watch_closely(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Whether a read may bring something.
    fn is_readable(&self) -> bool;

    /// Has the next read look, even if nothing was reported.
    fn assume_readable(&mut self);

    /// Whether the peer has stopped sending, even if what it sent is still unread.
    fn has_hung_up(&self) -> bool;

    /// Whether it holds bytes of its own that a flush must send, as TLS does.
    fn has_backlog(&self) -> bool;

    /// Whether TLS is still being set up.
    fn is_handshaking(&self) -> bool;

    /// Whether the last flush left bytes unwritten.
    fn awaits_room(&self) -> bool;
}
