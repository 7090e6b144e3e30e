//! A bad network on loopback: a relay whose connections can be cut, stalled and sliced.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::port::Port;
use super::process::ProcessId;

/// A direction of travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// Toward the target.
    Requests,
    Replies,
    Both,
}

impl Flow {
    fn covers(self, direction: Flow) -> bool {
        self == Flow::Both || self == direction
    }
}

/// One direction of a partition between the target and a client.
struct Partition {
    client: ProcessId,
    flow: Flow,
    /// What it holds back on each of the client's connections.
    links: HashMap<usize, Flow>,
}

#[derive(Default)]
struct State {
    target: String,
    /// Each connection's two sockets, in order of arrival; `None` once it has ended.
    links: Vec<Option<Arc<[TcpStream; 2]>>>,
    /// What is held back, on the connections numbered below the limit.
    stalled: Option<(Flow, usize)>,
    /// What each connection's client sent first.
    openings: HashMap<usize, Vec<u8>>,
    /// Stalls the connections by whether their opening has these bytes.
    singled_out: Option<(Vec<u8>, bool)>,
    /// How many more requests with one of these marks pass.
    allowance: Option<(&'static [&'static str], usize)>,
    /// The connections that have sent one more, and are stalled for it.
    caught: Vec<usize>,
    partitions: Vec<Partition>,
    /// How many directions of connections have bytes that a partition held back.
    retransmitting: usize,
    slice: Option<usize>,
    /// Everything that was read from clients, once recording has begun.
    recorded: Option<Vec<u8>>,
    listening: bool,
}

impl State {
    fn drops(&self, link: usize, direction: Flow) -> bool {
        self.partitions.iter().any(|cut| cut.links.get(&link).is_some_and(|flow| flow.covers(direction)))
    }

    fn holds_back(&self, link: usize, direction: Flow) -> bool {
        let opens_with = |mark: &[u8]| {
            self.openings.get(&link).is_some_and(|sent| memchr::memmem::find(sent, mark).is_some())
        };
        self.stalled.is_some_and(|(flow, limit)| flow.covers(direction) && link < limit)
            || self.drops(link, direction)
            || self.caught.contains(&link)
            || self.singled_out.as_ref().is_some_and(|(mark, wanted)| opens_with(mark) == *wanted)
    }
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

pub struct Relay {
    address: SocketAddr,
    _port: Option<Port>,
    shared: Arc<Shared>,
    acceptor: Mutex<Option<JoinHandle<()>>>,
}

impl Relay {
    /// Relays connections to `target`, a `host:port`.
    pub fn to(target: &str) -> Relay {
        let port = Port::reserve();
        let mut relay = Relay::at(&port, target);
        relay._port = Some(port);
        relay
    }

    /// Listens on a port that the caller keeps reserved.
    pub(super) fn at(port: &Port, target: &str) -> Relay {
        let address = port.address().parse().unwrap();
        let relay = Relay { address, _port: None, shared: Arc::default(), acceptor: Mutex::default() };
        relay.retarget(target);
        relay.heal();
        relay
    }

    pub fn address(&self) -> String {
        self.address.to_string()
    }

    pub fn port(&self) -> u16 {
        self.address.port()
    }

    /// Sends new connections elsewhere.
    pub fn retarget(&self, target: &str) {
        self.change(|state| state.target = target.to_owned());
    }

    /// Closes the present connections. New ones work.
    pub fn cut(&self) {
        self.change(|state| state.links.iter_mut().for_each(close));
    }

    /// Closes the present connections and refuses new ones, until [`Relay::heal`].
    pub fn refuse(&self) {
        self.stop_listening();
        self.cut();
    }

    pub(super) fn stop_listening(&self) {
        self.change(|state| state.listening = false);
        if let Some(acceptor) = self.acceptor.lock().take() {
            drop(TcpStream::connect(self.address()));
            acceptor.join().unwrap();
        }
    }

    /// Holds back `flow` on all connections, present and new. [`Relay::heal`] delivers what was
    /// held, even if its sender has left, as a network does.
    pub fn stall(&self, flow: Flow) {
        self.change(|state| state.stalled = Some((flow, usize::MAX)));
    }

    /// As [`Relay::stall`], but new connections work.
    pub fn stall_present(&self, flow: Flow) {
        self.change(|state| state.stalled = Some((flow, state.links.len())));
    }

    /// Stalls both ways the connections whose first write contains `mark`, such as a proxy's id.
    pub fn stall_only(&self, mark: &str) {
        self.change(|state| state.singled_out = Some((mark.into(), true)));
    }

    /// The opposite of [`Relay::stall_only`].
    pub fn stall_all_but(&self, mark: &str) {
        self.change(|state| state.singled_out = Some((mark.into(), false)));
    }

    /// Passes `count` more writes that contain one of `marks`, and then stalls each connection that sends one.
    pub fn stall_after(&self, marks: &'static [&'static str], count: usize) {
        self.change(|state| state.allowance = Some((marks, count)));
    }

    /// How many connections [`Relay::stall_after`] has stalled.
    pub fn caught(&self) -> usize {
        self.shared.state.lock().caught.len()
    }

    /// Passes data on in separate writes of at most `bytes`.
    pub fn slice(&self, bytes: usize) {
        self.change(|state| state.slice = Some(bytes));
    }

    /// Ends every fault.
    pub fn heal(&self) {
        self.change(|state| (state.singled_out, state.allowance, state.caught) = Default::default());
        self.change(|state| (state.stalled, state.slice) = (None, None));
        self.listen();
    }

    pub(super) fn listen(&self) {
        self.change(|state| state.listening = true);
        self.acceptor.lock().get_or_insert_with(|| {
            let (listener, shared) = (TcpListener::bind(self.address()).unwrap(), self.shared.clone());
            thread::spawn(move || accept(&listener, &shared))
        });
    }

    /// Holds back `flow` on the present connections of `client`, and everything on its new ones.
    pub(super) fn drop_packets(&self, client: &ProcessId, flow: Flow) {
        // First, so that no connection opens unnoticed while the present ones are listed.
        self.change(|state| {
            state.partitions.push(Partition { client: client.clone(), flow, links: HashMap::new() })
        });
        if self.connections() == 0 {
            return;
        }
        let connections = client.connections();
        let State { links, partitions, .. } = &mut *self.shared.state.lock();
        let cut = partitions.iter_mut().find(|cut| (cut.client.group, cut.flow) == (client.group, flow));
        let cut = cut.expect("a network does not heal while it cuts");
        for (link, sockets) in links.iter().enumerate() {
            if sockets.as_ref().is_some_and(|sockets| is_among(&sockets[0], &connections)) {
                cut.links.entry(link).or_insert(flow);
            }
        }
    }

    pub(super) fn pass_packets(&self, client: &ProcessId, flow: Flow) {
        self.change(|state| {
            state.partitions.retain(|cut| (cut.client.group, cut.flow) != (client.group, flow))
        });
    }

    pub(super) fn is_retransmitting(&self) -> bool {
        self.shared.state.lock().retransmitting > 0
    }

    /// Starts to keep what clients send, stalled or not, for [`Relay::has_seen`].
    pub fn record(&self) {
        self.change(|state| state.recorded = Some(Vec::new()));
    }

    pub fn has_seen(&self, bytes: impl AsRef<[u8]>) -> bool {
        let state = self.shared.state.lock();
        memchr::memmem::find(state.recorded.as_ref().expect("not recording"), bytes.as_ref()).is_some()
    }

    /// How many connections are open.
    pub fn connections(&self) -> usize {
        self.shared.state.lock().links.iter().flatten().count()
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.state.lock());
        self.shared.changed.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.refuse();
    }
}

fn close(link: &mut Option<Arc<[TcpStream; 2]>>) {
    for socket in link.take().iter().flat_map(|sockets| sockets.iter()) {
        let _ = socket.shutdown(Shutdown::Both);
    }
}

fn accept(listener: &TcpListener, shared: &Arc<Shared>) {
    for client in listener.incoming().flatten() {
        let mut state = shared.state.lock();
        if !state.listening {
            return;
        }
        let Ok(server) = TcpStream::connect(&state.target) else { continue };
        let (link, sockets, shared) = (state.links.len(), Arc::new([client, server]), shared.clone());
        state.links.push(Some(sockets.clone()));
        thread::spawn(move || {
            let [client, server] = &*sockets;
            apply_partitions(client, link, &shared);
            thread::scope(|scope| {
                scope.spawn(|| pump(client, server, Flow::Requests, link, &shared));
                pump(server, client, Flow::Replies, link, &shared);
            });
            close(&mut shared.state.lock().links[link]);
        });
    }
}

/// Holds back all of a new connection if its client is cut off: its handshake would not have ended.
fn apply_partitions(socket: &TcpStream, link: usize, shared: &Shared) {
    let mut cut_off: Vec<_> = shared.state.lock().partitions.iter().map(|cut| cut.client.clone()).collect();
    cut_off.sort_by_key(|client| client.group);
    cut_off.dedup_by_key(|client| client.group);
    let Some(client) = cut_off.iter().find(|client| is_among(socket, &client.connections())) else {
        // A client that gave up during the search is no longer listed, and may be one that is cut off.
        if !cut_off.is_empty() && has_hung_up(socket) {
            close(&mut shared.state.lock().links[link]);
        }
        return;
    };
    for cut in shared.state.lock().partitions.iter_mut().filter(|cut| cut.client.group == client.group) {
        cut.links.insert(link, Flow::Both);
    }
}

fn has_hung_up(socket: &TcpStream) -> bool {
    #[cfg(target_os = "linux")]
    let hung_up = PollFlags::RDHUP;
    #[cfg(not(target_os = "linux"))]
    let hung_up = PollFlags::HUP;
    poll(&mut [PollFd::new(socket, hung_up)], Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

/// Whether the far end of `socket` is one of a process's `connections`.
fn is_among(socket: &TcpStream, connections: &[String]) -> bool {
    let (Ok(far), Ok(near)) = (socket.peer_addr(), socket.local_addr()) else { return false };
    connections.contains(&format!("{far}->{near}"))
}

/// Copies one direction of a connection, and then its end.
fn pump(mut from: &TcpStream, to: &TcpStream, direction: Flow, link: usize, shared: &Shared) {
    let _ = to.set_nodelay(true);
    let mut buffer = vec![0; 64 * 1024];
    loop {
        let count = from.read(&mut buffer).unwrap_or(0);
        let mut state = shared.state.lock();
        if let (Flow::Requests, Some(recorded)) = (direction, &mut state.recorded) {
            recorded.extend_from_slice(&buffer[..count]);
        }
        if direction == Flow::Requests {
            state.openings.entry(link).or_insert_with(|| buffer[..count.min(512)].to_vec());
            if let Some((marks, left)) = &mut state.allowance
                && marks.iter().any(|mark| memchr::memmem::find(&buffer[..count], mark.as_bytes()).is_some())
            {
                match left.checked_sub(1) {
                    Some(fewer) => *left = fewer,
                    None => state.caught.push(link),
                }
            }
        }
        let was_dropped = state.drops(link, direction);
        state.retransmitting += usize::from(was_dropped);
        shared
            .changed
            .wait_while(&mut state, |state| state.links[link].is_some() && state.holds_back(link, direction));
        let slice = state.slice;
        drop(state);
        // A reset discards what its socket had yet to send again.
        let is_discarded = was_dropped && from.peer_addr().is_err();
        let goes_on = count > 0 && !is_discarded && write_sliced(to, &buffer[..count], slice).is_ok();
        if was_dropped {
            shared.state.lock().retransmitting -= 1;
        }
        if !goes_on {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Write);
}

fn write_sliced(mut to: &TcpStream, bytes: &[u8], slice: Option<usize>) -> std::io::Result<()> {
    for piece in bytes.chunks(slice.unwrap_or(bytes.len())) {
        to.write_all(piece)?;
        if slice.is_some() {
            // Long enough for the receiver to read this piece on its own.
            thread::sleep(Duration::from_micros(100));
        }
    }
    Ok(())
}
