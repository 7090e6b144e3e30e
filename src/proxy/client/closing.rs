//! Brings a client's connection to an end, without losing the replies that it has yet to read.

use std::time::Duration;

use super::Clients;
use super::connection::Phase;
use crate::proxy::handle::ClientHandle;
use crate::proxy::network::Socket;

/// Long enough for a peer to read its last replies.
const LINGER: Duration = Duration::from_millis(200);

/// What the worker must do next for a connection that is closing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Closing {
    Wait,
    /// All is written: its session is over, and its input must be read to the end.
    Linger,
    Remove,
}

impl<J> Clients<J> {
    #[inline]
    pub fn is_open(&self, client: ClientHandle) -> bool {
        self.clients[client].phase == Phase::Open
    }

    /// Whether it will send no more, though not all that it sent need have been read.
    #[inline]
    pub fn has_hung_up(&self, client: ClientHandle, socket: &impl Socket) -> bool {
        self.clients[client].read_closed || socket.has_hung_up()
    }

    /// Moves the connection toward its end. With `draining` it is closed between two requests.
    pub fn wind_down(&mut self, handle: ClientHandle, socket: &mut impl Socket, draining: bool) -> Closing {
        let client = &mut self.clients[handle];
        let mid_request = client.input.len() > 0 || socket.is_readable() || client.unsent.is_some();
        let mid_transaction = client.session.transaction.is_some() || client.session.watch.is_some();
        if client.phase == Phase::Open
            && (client.read_closed || (draining && !mid_request && !mid_transaction))
        {
            client.phase = Phase::Closing;
        }
        let is_written = client.output.is_empty() && (client.write_closed || !socket.has_backlog());
        let has_ended = client.phase == Phase::Closing && client.first.is_none() && is_written;
        if has_ended {
            socket.shutdown();
            client.phase = Phase::Lingering;
        }
        if client.phase == Phase::Dead || (client.phase == Phase::Lingering && client.read_closed) {
            Closing::Remove
        } else if has_ended {
            self.lingering.push_back((handle, client.id, self.now));
            Closing::Linger
        } else {
            Closing::Wait
        }
    }

    /// Drops the client before the worker sleeps, with all that it has not been sent.
    pub fn cut_off(&mut self, client: ClientHandle) {
        let client = self.make_due(client);
        client.phase = Phase::Dead;
        client.close_write();
    }

    pub(super) fn end_lingering(&mut self) {
        let now = self.now;
        while let Some((handle, id, _)) = self.lingering.pop_front_if(|(.., since)| now - *since >= LINGER) {
            if self.clients.get(handle).is_some_and(|client| client.id == id) {
                self.cut_off(handle);
            }
        }
    }
}
