//! The thread that accepts clients and deals them to the workers.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use rustix::process::{Resource, getrlimit};
use socket2::{SockAddr, Socket};

use super::event_loop::Order;
use crate::hub::Hub;
use crate::metrics::Tally;
use crate::net::{self, Listener};
use crate::proxy::client::Origin;
use crate::proxy::shared::{Mailbox, Shared};
use crate::topology::Shard;

const STOP: Token = Token(usize::MAX);
const TOO_MANY: &[u8] = b"-ERR max number of clients reached\r\n";
/// How soon accepting is tried again after an error, for which no new event need come.
const RETRY: Duration = Duration::from_millis(20);

pub struct Acceptor {
    stop: Waker,
    thread: JoinHandle<()>,
}

struct AcceptLoop {
    hub: Arc<Hub>,
    shared: Arc<Shared>,
    workers: Arc<[Mailbox<Order>]>,
    tally: Arc<Tally>,
    /// Given up when descriptors run out, so that a client can be told so and not left waiting.
    spare: Option<File>,
}

impl Acceptor {
    pub fn start(
        hub: Arc<Hub>,
        shared: Arc<Shared>,
        workers: Arc<[Mailbox<Order>]>,
        listeners: Vec<Listener>,
    ) -> io::Result<Acceptor> {
        let poll = Poll::new()?;
        let stop = Waker::new(poll.registry(), STOP)?;
        let socket = |listener| match listener {
            Listener::Tcp(listener) => Socket::from(listener),
            Listener::Unix(listener) => Socket::from(listener),
        };
        let listeners: Vec<_> = listeners.into_iter().map(socket).collect();
        for listener in &listeners {
            poll.registry().register(&mut SourceFd(&listener.as_raw_fd()), Token(0), Interest::READABLE)?;
        }
        let accepting = AcceptLoop { tally: hub.metrics.traffic.tally(), hub, shared, workers, spare: None };
        let thread =
            thread::Builder::new().name("acceptor".into()).spawn(move || accepting.run(poll, &listeners))?;
        Ok(Acceptor { stop, thread })
    }

    /// Returns once every client that was accepted is with a worker.
    pub fn stop(self) {
        if self.stop.wake().is_ok() {
            drop(self.thread.join());
        }
    }
}

impl AcceptLoop {
    fn run(mut self, mut poll: Poll, listeners: &[Socket]) {
        let mut events = Events::with_capacity(16);
        loop {
            let unfinished = listeners.iter().filter(|listener| !self.accept_some(listener)).count() > 0;
            if events.iter().any(|event| event.token() == STOP) {
                return;
            }
            // An interruption only costs one more round.
            let _ = poll.poll(&mut events, unfinished.then_some(RETRY));
        }
    }

    /// False if clients may be left waiting.
    fn accept_some(&mut self, listener: &Socket) -> bool {
        /// Bounded, so that a flood on one listener shuts out neither the others nor a stop.
        const AT_ONCE: usize = 4096;
        self.spare = self.spare.take().or_else(|| File::open("/dev/null").ok());
        for _ in 0..AT_ONCE {
            match listener.accept() {
                Ok((socket, peer)) => self.admit(socket, &peer),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return true,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(_) => {
                    self.spare = None;
                    let Ok((socket, _)) = listener.accept() else { return false };
                    self.refuse(&socket);
                    drop(socket);
                    self.spare = File::open("/dev/null").ok();
                }
            }
        }
        false
    }

    fn admit(&self, socket: Socket, peer: &SockAddr) {
        let settings = self.hub.settings();
        self.shared.descriptors.set_limit(self.descriptors_for_clients());
        let has_room = self.shared.clients() < settings.config.clients.max_clients;
        let Some(permit) = self.shared.descriptors.take().filter(|_| has_room) else {
            return self.refuse(&socket);
        };
        // Options fail only on a connection that is already gone.
        if let Ok(origin) = prepare(&socket, peer) {
            self.tally.connections.add(1);
            let id = self.tally.connections.get();
            self.workers[self.shared.assign_client()].send(Order::Serve { id, socket, origin, permit });
        }
    }

    /// The limit on open files, less what the rest of the process may need in a failover or a move.
    fn descriptors_for_clients(&self) -> usize {
        /// Admin's connections, the store's, and files.
        const OTHER: usize = 384;
        /// For each node, on control's side and on each worker's.
        const LINKS: usize = 8;
        let limit = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
        let nodes =
            self.hub.view().map_or(0, |view| view.topology.shards.iter().flat_map(Shard::nodes).count());
        limit - (OTHER + nodes * LINKS * (1 + self.shared.workers())).min(limit / 2)
    }

    fn refuse(&self, socket: &Socket) {
        self.tally.error(TOO_MANY);
        // A new socket has room for one line; if not, the close says enough.
        let _ = socket.set_nonblocking(true).and_then(|()| socket.send(TOO_MANY));
    }
}

fn prepare(socket: &Socket, peer: &SockAddr) -> io::Result<Origin> {
    socket.set_nonblocking(true)?;
    let (local, fd) = (socket.local_addr()?, socket.as_raw_fd());
    let Some((peer, local)) = peer.as_socket().zip(local.as_socket()) else {
        let path = local.as_pathname().map_or("?".into(), |path| path.to_string_lossy());
        return Ok(Origin::Unix { path: path.into(), fd });
    };
    net::tune(socket.into())?;
    Ok(Origin::Tcp { peer, local, fd })
}
