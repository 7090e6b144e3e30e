//! Connections as queues. Bytes arrive in pieces of any size, and a worker hears of a socket only
//! when something has changed, as from the real poller.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::rc::Rc;

use fastrand::Rng;

use crate::hub::Endpoint;
use crate::net::Dialer;
use crate::proxy::handle::{InterpreterHandle, LinkHandle};
use crate::proxy::network::{Network, Peer, Socket};

pub type Wire = Rc<RefCell<Connection>>;

#[derive(Default)]
pub struct Connection {
    pub to_proxy: Direction,
    pub from_proxy: Direction,
    /// How much the proxy's socket takes before its peer has read.
    pub capacity: usize,
    /// Nothing travels.
    pub is_cut: bool,
    /// The proxy's reads and writes fail.
    pub is_reset: bool,
    has_news: bool,
}

#[derive(Default)]
pub struct Direction {
    travelling: VecDeque<u8>,
    /// What its receiver can read.
    pub arrived: Vec<u8>,
    pub total: usize,
    pub is_closed: bool,
    pub has_ended: bool,
}

impl Direction {
    pub fn send(&mut self, bytes: &[u8]) {
        self.travelling.extend(bytes);
        self.total += bytes.len();
    }

    fn len(&self) -> usize {
        self.travelling.len() + self.arrived.len()
    }

    /// True if anything arrived.
    fn travel(&mut self, rng: &mut Rng) -> bool {
        if self.travelling.is_empty() {
            return self.is_closed && !std::mem::replace(&mut self.has_ended, true);
        }
        let count =
            if rng.u8(..4) == 0 { rng.usize(..=self.travelling.len()) } else { self.travelling.len() };
        self.arrived.extend_from_slice(&self.travelling.make_contiguous()[..count]);
        self.travelling.drain(..count);
        count > 0
    }
}

impl Connection {
    pub fn open(capacity: usize) -> Wire {
        Rc::new(RefCell::new(Connection { capacity, ..Connection::default() }))
    }

    pub fn travel(&mut self, rng: &mut Rng) {
        if !self.is_cut {
            self.has_news |= self.to_proxy.travel(rng);
            self.from_proxy.travel(rng);
        }
    }

    /// What the proxy has sent still reaches its peer, which is the worst case.
    pub fn reset(&mut self) {
        (self.is_reset, self.has_news) = (true, true);
    }
}

/// One worker's sockets.
#[derive(Default)]
pub struct Sockets {
    open: Vec<(Peer, End)>,
    /// The connections that nodes have yet to accept, by port.
    pub dialled: Vec<(u16, Wire)>,
    /// The interpreters that have just been started.
    pub started: Vec<Wire>,
}

pub struct End {
    wire: Wire,
    is_readable: bool,
    has_hung_up: bool,
    awaits_room: bool,
}

impl Sockets {
    pub fn attach(&mut self, peer: Peer, wire: Wire) {
        assert!(self.socket(peer).is_none(), "{peer:?} was not closed");
        self.open.push((peer, End { wire, is_readable: false, has_hung_up: false, awaits_room: false }));
    }

    /// The peers with news.
    pub fn poll(&mut self) -> Vec<Peer> {
        let has_news = |(peer, end): &mut (Peer, End)| {
            let wire = &mut *end.wire.borrow_mut();
            let has_input = std::mem::take(&mut wire.has_news);
            end.is_readable |= has_input;
            end.has_hung_up |= wire.is_reset || wire.to_proxy.has_ended;
            (has_input || (end.awaits_room && wire.from_proxy.len() < wire.capacity)).then_some(*peer)
        };
        self.open.iter_mut().filter_map(has_news).collect()
    }
}

impl Network for Sockets {
    type Socket = End;

    fn connect(&mut self, link: LinkHandle, endpoint: &Endpoint, _: &Dialer) -> io::Result<()> {
        let wire = Connection::open(if fastrand::u8(..4) == 0 { 100 } else { 1 << 20 });
        self.dialled.push((endpoint.socket.port(), wire.clone()));
        self.attach(Peer::Link(link), wire);
        Ok(())
    }

    fn start_interpreter(&mut self, interpreter: InterpreterHandle) -> io::Result<()> {
        let wire = Connection::open(1 << 20);
        self.started.push(wire.clone());
        self.attach(Peer::Interpreter(interpreter), wire);
        Ok(())
    }

    fn socket(&mut self, peer: Peer) -> Option<&mut End> {
        self.open.iter_mut().find(|(own, _)| *own == peer).map(|(_, end)| end)
    }

    fn close(&mut self, peer: Peer) {
        self.open.extract_if(.., |(own, _)| *own == peer).for_each(|(_, mut end)| end.shutdown());
    }
}

impl Socket for End {
    fn read(&mut self, buf: &mut Vec<u8>) -> io::Result<()> {
        let wire = &mut *self.wire.borrow_mut();
        let count = wire.to_proxy.arrived.len().min(buf.capacity() - buf.len());
        if count == 0 && (wire.is_reset || wire.to_proxy.has_ended) {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        buf.extend_from_slice(&wire.to_proxy.arrived[..count]);
        wire.to_proxy.arrived.drain(..count);
        self.is_readable = !wire.to_proxy.arrived.is_empty() || (self.has_hung_up && count > 0);
        Ok(())
    }

    fn write(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        let wire = &mut *self.wire.borrow_mut();
        if wire.is_reset {
            return Err(ErrorKind::ConnectionReset.into());
        }
        let before = wire.from_proxy.total;
        for slice in slices {
            let room = wire.capacity.saturating_sub(wire.from_proxy.len());
            wire.from_proxy.send(&slice[..room.min(slice.len())]);
        }
        Ok(wire.from_proxy.total - before)
    }

    fn flush(&mut self, has_more: bool) -> io::Result<()> {
        self.awaits_room = has_more;
        Ok(())
    }

    fn shutdown(&mut self) {
        self.wire.borrow_mut().from_proxy.is_closed = true;
    }

    fn is_readable(&self) -> bool {
        self.is_readable
    }

    fn assume_readable(&mut self) {
        self.is_readable = true;
    }

    fn has_hung_up(&self) -> bool {
        self.has_hung_up
    }

    fn has_backlog(&self) -> bool {
        false
    }

    fn is_handshaking(&self) -> bool {
        false
    }

    fn awaits_room(&self) -> bool {
        self.awaits_room
    }
}
