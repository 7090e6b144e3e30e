//! A worker's sockets, under the handles that the core has for them.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use mio::event::Event;
use mio::{Registry, Token};
use socket2::{Domain, Socket, Type};

use super::stream::Stream;
use crate::hub::Endpoint;
use crate::lua::Process;
use crate::net::{self, Dialer};
use crate::proxy::handle::{ClientHandle, Handle, InterpreterHandle, LinkHandle};
use crate::proxy::network::{Network, Peer};
use crate::proxy::shared::Permit;

pub const WAKER: Token = Token(usize::MAX);

pub struct Sockets {
    registry: Rc<Registry>,
    clients: Vec<Option<Stream>>,
    links: Vec<Option<Stream>>,
    interpreters: Vec<Option<Stream>>,
    processes: HashMap<InterpreterHandle, Process>,
    /// One for each client.
    permits: Vec<Permit>,
}

impl Sockets {
    pub fn new(registry: Registry) -> Sockets {
        let (clients, links, interpreters, processes, permits) = Default::default();
        Sockets { registry: Rc::new(registry), clients, links, interpreters, processes, permits }
    }

    pub fn accept(
        &mut self,
        client: ClientHandle,
        socket: Socket,
        permit: Permit,
        tls: Option<Arc<rustls::ServerConfig>>,
    ) -> io::Result<()> {
        let tls = tls.map(rustls::ServerConnection::new).transpose().map_err(io::Error::other)?;
        self.insert(Peer::Client(client), socket, tls.map(Into::into))?;
        self.permits.push(permit);
        Ok(())
    }

    /// Notes what the poller has said, and of whom. An event can outlive its socket, so it is only a hint.
    #[inline]
    pub fn note(&mut self, event: &Event) -> Option<Peer> {
        let Token(number) = event.token();
        let peer = match number % 4 {
            0 => Peer::Client(Handle::new(number / 4)),
            1 => Peer::Link(Handle::new(number / 4)),
            2 => Peer::Interpreter(Handle::new(number / 4)),
            // The waker.
            _ => return None,
        };
        self.socket(peer)?.note(event);
        Some(peer)
    }

    fn insert(&mut self, peer: Peer, socket: Socket, tls: Option<rustls::Connection>) -> io::Result<()> {
        let token = Token(match peer {
            Peer::Client(client) => client.index() * 4,
            Peer::Link(link) => link.index() * 4 + 1,
            Peer::Interpreter(interpreter) => interpreter.index() * 4 + 2,
        });
        let stream = Stream::new(socket, tls, self.registry.clone(), token)?;
        let (streams, index) = self.place(peer);
        streams.resize_with(streams.len().max(index + 1), || None);
        streams[index] = Some(stream);
        Ok(())
    }

    #[inline(always)]
    fn place(&mut self, peer: Peer) -> (&mut Vec<Option<Stream>>, usize) {
        match peer {
            Peer::Client(client) => (&mut self.clients, client.index()),
            Peer::Link(link) => (&mut self.links, link.index()),
            Peer::Interpreter(interpreter) => (&mut self.interpreters, interpreter.index()),
        }
    }
}

impl Network for Sockets {
    type Socket = Stream;

    #[cold]
    fn connect(&mut self, link: LinkHandle, endpoint: &Endpoint, dialer: &Dialer) -> io::Result<()> {
        let socket = Socket::new(Domain::for_address(endpoint.socket), Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        net::tune_link((&socket).into())?;
        match socket.connect(&endpoint.socket.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let secure = |tls: &net::Connector| {
            let name = tls.name_of(&endpoint.address.host)?;
            rustls::ClientConnection::new(tls.config.clone(), name).map(Into::into).map_err(io::Error::other)
        };
        self.insert(Peer::Link(link), socket, dialer.tls.as_ref().map(secure).transpose()?)
    }

    #[cold]
    fn start_interpreter(&mut self, interpreter: InterpreterHandle) -> io::Result<()> {
        let (process, socket) = Process::start()?;
        self.processes.insert(interpreter, process);
        self.insert(Peer::Interpreter(interpreter), socket.into(), None)
    }

    #[inline(always)]
    fn socket(&mut self, peer: Peer) -> Option<&mut Stream> {
        let (streams, index) = self.place(peer);
        streams.get_mut(index)?.as_mut()
    }

    fn close(&mut self, peer: Peer) {
        let (streams, index) = self.place(peer);
        if streams.get_mut(index).and_then(Option::take).is_some() && matches!(peer, Peer::Client(_)) {
            self.permits.pop();
        } else if let Peer::Interpreter(interpreter) = peer {
            self.processes.remove(&interpreter);
        }
    }

    /// glibc keeps freed memory that lies below anything still in use, unless it is asked.
    fn trim_memory(&mut self) {
        while self.clients.pop_if(|last| last.is_none()).is_some() {}
        self.clients.shrink_to(2 * self.clients.len());
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        // SAFETY: the call takes no pointer and may be made from any thread at any time.
        unsafe {
            libc::malloc_trim(1 << 20);
        }
    }
}
