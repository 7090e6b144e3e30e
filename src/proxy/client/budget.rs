//! One byte budget for each client's replies, wherever they wait: for an earlier reply, for the
//! other parts of their request, or for the client to read them.
//!
//! A client over its budget is paused: none of its requests is sent. A reply's size is not known beforehand,
//! so the replies to requests in flight come on top of the budget. The client's *window*, the number of
//! requests that it may have in flight, shrinks when its replies are large.

use super::Clients;
use super::connection::{Client, Phase};
use crate::proxy::handle::{ClientHandle, RequestHandle};
use crate::proxy::network::{Network, Peer};
use crate::proxy::rules::reply;
use crate::resp::Limits;

/// Reading stops at this many unanswered requests, or at this many bytes of them.
const MAX_QUEUED: u32 = 1024;
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// Enough for any `AUTH` or `HELLO`, and little memory for a client that has not logged in.
const MAX_REQUEST_BEFORE_LOGIN: usize = 16 * 1024;
/// All that a client can be told before it logs in is short.
const MAX_OUTPUT_BEFORE_LOGIN: usize = 64 * 1024;

/// The limits that follow from `max_output`.
#[derive(Clone, Copy)]
pub(super) struct Budget {
    max_output: usize,
    /// The limit before login. A client with fewer bytes waiting is within its budget, whoever it is.
    least_limit: usize,
    widest_window: u32,
    /// A larger reply narrows the window.
    small_reply: usize,
}

impl Budget {
    /// The window before the size of a client's replies is known.
    const FIRST_WINDOW: u32 = 256;
    /// The replies that a client may have on their way, since other clients wait behind them on the links.
    const IN_FLIGHT_BYTES: usize = 8 << 20;
    /// The assumed size of a reply, which caps the window when `max_output` is small.
    const RESERVED_BYTES: usize = 16 * 1024;

    pub fn new(max_output: usize) -> Budget {
        let widest_window = (max_output / Self::RESERVED_BYTES).clamp(16, u16::MAX.into()) as u32;
        Budget {
            max_output,
            least_limit: max_output.min(MAX_OUTPUT_BEFORE_LOGIN),
            widest_window,
            small_reply: max_output.min(Self::IN_FLIGHT_BYTES)
                / widest_window.min(Self::FIRST_WINDOW) as usize,
        }
    }

    pub fn first_window(&self) -> u32 {
        self.widest_window.min(Self::FIRST_WINDOW)
    }

    /// The window after a reply of this size.
    #[inline(always)]
    pub fn next_window(&self, window: u32, reply_bytes: usize) -> u32 {
        if reply_bytes <= self.small_reply {
            return (window + 1).min(self.widest_window);
        }
        (self.max_output.min(Self::IN_FLIGHT_BYTES) / reply_bytes).max(2) as u32
    }

    fn limit(&self, client: &Client) -> usize {
        if client.session.account.is_some() { self.max_output } else { self.least_limit }
    }

    /// Whether the client's unread replies alone take its budget, so that even its first request waits.
    pub fn is_exhausted(&self, client: &Client) -> bool {
        client.output.len() > self.limit(client).saturating_add(client.oversize)
    }
}

impl Client {
    #[inline]
    pub fn takes_input(&self) -> bool {
        !self.read_closed
            && match self.phase {
                Phase::Open => self.queued < MAX_QUEUED && self.queued_bytes < MAX_QUEUED_BYTES,
                Phase::Lingering => true,
                Phase::Closing | Phase::Dead => false,
            }
    }

    #[inline(always)]
    pub fn request_limits(&self, max_request: usize) -> Limits {
        let is_known = self.session.account.is_some();
        Limits { bytes: if is_known { max_request } else { max_request.min(MAX_REQUEST_BEFORE_LOGIN) } }
    }

    /// What counts toward its budget.
    #[inline(always)]
    pub fn reply_bytes(&self) -> usize {
        self.output.len() + self.held_bytes
    }
}

impl<J> Clients<J> {
    /// Counts a reply that the request's command keeps until it has the others.
    pub fn hold_part(&mut self, handle: ClientHandle, request: RequestHandle, bytes: usize) {
        let client = &mut self.clients[handle];
        self.requests[request].part_bytes += bytes;
        client.held_bytes += bytes;
        client.window = self.budget.next_window(client.window, bytes);
        self.charge(handle, bytes);
    }

    /// The command has let go of the replies that it kept.
    pub fn release_parts(&mut self, client: ClientHandle, request: RequestHandle) {
        self.clients[client].held_bytes -= std::mem::take(&mut self.requests[request].part_bytes);
    }

    /// Pauses the client if its replies, which have just grown by one of `added` bytes, pass its budget.
    #[inline(always)]
    pub(super) fn charge(&mut self, client: ClientHandle, added: usize) {
        if self.clients[client].reply_bytes() > self.budget.least_limit {
            self.check_budget(client, added);
        }
    }

    #[cold]
    fn check_budget(&mut self, handle: ClientHandle, added: usize) {
        self.memory.note_growth(added);
        let client = &mut self.clients[handle];
        let limit = self.budget.limit(client);
        if added > limit && client.oversize == 0 {
            client.oversize = added;
        }
        if client.reply_bytes() <= limit.saturating_add(client.oversize) {
            return;
        }
        // Pauses the client. Its window grows again by one for each small reply.
        client.window = 0;
        // A paused client's requests take memory too, so one that has not logged in is disconnected.
        if client.session.account.is_none() && !client.write_closed {
            self.cut_off_unread(handle);
        }
    }

    /// Messages come whether or not the client is paused, so one that does not keep up is disconnected.
    /// `true` if there is room for another.
    pub(super) fn admit_message(&mut self, handle: ClientHandle, bytes: usize) -> bool {
        let client = &mut self.clients[handle];
        client.message_bytes += bytes;
        let (limit, oversize) = (self.budget.limit(client), client.oversize.max(bytes));
        let has_room = client.message_bytes <= limit.saturating_add(oversize);
        if !has_room {
            self.cut_off_unread(handle);
        }
        has_room
    }

    /// A client that is over its budget and reads nothing from one sweep to the next may be waiting to
    /// write more first. Pausing it would hang both sides.
    pub(super) fn cut_off_stalled(&mut self, network: &mut impl Network) {
        for client in self.clients.select(|client| self.budget.is_exhausted(client)) {
            // This process may have been paused itself, so the socket is tried once more.
            if let Some(socket) = network.socket(Peer::Client(client)) {
                self.flush(client, socket);
            }
            if std::mem::replace(&mut self.make_due(client).is_stalled, true) {
                self.cut_off_unread(client);
            }
        }
    }

    fn cut_off_unread(&mut self, handle: ClientHandle) {
        let client = &self.clients[handle];
        let (address, unread) = (client.origin.address(), client.reply_bytes());
        self.cut_off_for(handle, format!("max_output: the client {address} left {unread} bytes unread"));
    }

    /// Disconnects a client that has passed a limit, and tells the operator. `cause` starts with the setting.
    pub(super) fn cut_off_for(&mut self, client: ClientHandle, cause: String) {
        let error = reply::error(format!("ERR {cause} and was disconnected"));
        self.tally.error(&error);
        self.refusals.log(&error, self.now);
        self.cut_off(client);
    }
}
