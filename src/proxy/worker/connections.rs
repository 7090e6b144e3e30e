//! A client's connection: accepted, read, written and closed.

use std::io;
use std::time::Duration;

use super::Worker;
use crate::hub::Settings;
use crate::proxy::client::{Closing, Origin, Scanned};
use crate::proxy::commands;
use crate::proxy::handle::ClientHandle;
use crate::proxy::network::{Network, Peer, Socket};

/// A blocking command that is still unsent after this long is dropped if its client has hung up, since it
/// would pop an element that nobody gets.
const ABANDONED: Duration = Duration::from_millis(250);

impl Worker {
    /// Takes a client that [`crate::proxy::shared::Shared::assign_client`] gave to this worker.
    /// `attach` puts its socket on the network.
    pub fn handle_client(
        &mut self,
        id: u64,
        origin: Origin,
        attach: impl FnOnce(ClientHandle, &Settings) -> io::Result<()>,
    ) {
        match attach(self.clients.next_handle(), &self.hub.settings()) {
            Ok(()) => self.clients.accept(id, origin),
            Err(_) => self.shared.client_left(self.number),
        }
    }

    #[inline(never)]
    pub(super) fn read_client(&mut self, network: &mut impl Network, client: ClientHandle) {
        let Some(socket) = network.socket(Peer::Client(client)) else { return };
        if let Some(mut received) = self.clients.read(client, socket) {
            loop {
                match self.clients.scan(client, &mut received) {
                    Scanned::Ready(request, args) => _ = self.attempt(client, request, args),
                    Scanned::Deferred => {}
                    Scanned::End => break,
                }
            }
            self.clients.end_read(client, received);
        }
        let has_more = socket.is_readable() || socket.awaits_room() || socket.has_backlog();
        if has_more || socket.has_hung_up() || self.timers.is_draining() {
            self.clients.wake(client);
        }
    }

    /// Sends what can now be sent, writes the replies, and moves the connection toward its end.
    #[inline]
    pub(super) fn flush_client(&mut self, network: &mut impl Network, client: ClientHandle) {
        let Some(socket) = network.socket(Peer::Client(client)) else { return };
        while let Some(request) = self.clients.next_unsent(client)
            && self.attempt_again(client, request)
        {}
        if self.clients.flush(client, socket) {
            self.unread.push(Peer::Client(client));
        }
        if !self.clients.is_open(client)
            || self.clients.has_hung_up(client, socket)
            || self.timers.is_draining()
        {
            self.wind_down(network, client);
        }
    }

    /// Takes the next step toward closing a client that has hung up, was disconnected, or is asked to leave
    /// by a shutdown.
    #[cold]
    fn wind_down(&mut self, network: &mut impl Network, client: ClientHandle) {
        let Some(socket) = network.socket(Peer::Client(client)) else { return };
        if let Some(blocked) =
            self.clients.blocked(client).filter(|_| self.clients.has_hung_up(client, socket))
        {
            let request = self.clients.request(blocked);
            if request.in_flight() == 0 && self.now - commands::blocked_since(request) > ABANDONED {
                self.drop_requests(client);
            } else {
                self.backend.hang_up(client);
                self.end_wait(client);
            }
        }
        match self.clients.wind_down(client, socket, self.timers.is_draining()) {
            Closing::Wait => {}
            Closing::Linger => {
                self.end_session(client);
                self.unread.push(Peer::Client(client));
            }
            Closing::Remove => {
                self.drop_requests(client);
                self.end_session(client);
                self.clients.remove(client);
                network.close(Peer::Client(client));
                self.shared.client_left(self.number);
            }
        }
    }

    /// Closes the connection once the replies that it already has are written.
    pub(super) fn drop_requests(&mut self, client: ClientHandle) {
        self.end_wait(client);
        self.clients.drop_requests(client);
        self.backend.release(client);
    }

    /// Ends the client's tracking, watches and subscriptions.
    fn end_session(&mut self, client: ClientHandle) {
        self.clients.unregister(client);
        self.tracking.forget(&mut self.clients, client);
        self.backend.unwatch(client);
        self.pubsub.subscriber(&mut self.backend, client).leave_all();
    }
}
