//! Bounds the memory that one client can take, and how much of the shared links.

use super::Clients;
use super::connection::{Client, Phase};
use crate::proxy::handle::ClientHandle;
use crate::proxy::rules::reply;
use crate::resp::Limits;

/// Reading stops at this many unanswered requests, or at this many bytes of them.
const MAX_QUEUED: u32 = 1024;
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// Room for any login, and little memory for a stranger.
const MAX_REQUEST_BEFORE_LOGIN: usize = 16 * 1024;
/// All that a client can be told before it logs in is short.
const MAX_OUTPUT_BEFORE_LOGIN: usize = 64 * 1024;

/// How many requests a client may have in flight.
#[derive(Clone, Copy)]
pub(super) struct Window(u32);

impl Window {
    /// Before the size of its replies is known.
    const FIRST: u32 = 256;
    const BYTES: usize = 8 << 20;

    #[inline]
    pub fn is_full(self, in_flight: u32) -> bool {
        in_flight >= self.0
    }

    /// Narrows when replies are large, since other clients wait behind them on the links.
    #[inline]
    pub fn adjust(&mut self, reply_bytes: usize) {
        self.0 = if reply_bytes > Self::BYTES / Self::FIRST as usize {
            (Self::BYTES / reply_bytes).max(2) as u32
        } else {
            self.0.saturating_add(1)
        };
    }
}

impl Default for Window {
    fn default() -> Window {
        Window(Window::FIRST)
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
}

impl<J> Clients<J> {
    /// Disconnects the client if its replies, of which the last had `added` bytes, pass `max_output`.
    #[inline(always)]
    pub(super) fn limit_output(&mut self, handle: ClientHandle, added: usize) {
        let client = &self.clients[handle];
        let buffered = client.output.len() + client.early_bytes;
        if buffered > self.settings.config.clients.max_output.min(MAX_OUTPUT_BEFORE_LOGIN) {
            self.check_output(handle, buffered, added);
        }
    }

    #[cold]
    fn check_output(&mut self, handle: ClientHandle, buffered: usize, added: usize) {
        let max_output = self.settings.config.clients.max_output;
        let client = &mut self.clients[handle];
        let is_known = client.session.account.is_some();
        let limit = if is_known { max_output } else { max_output.min(MAX_OUTPUT_BEFORE_LOGIN) };
        if added > limit && client.oversize == 0 {
            client.oversize = added;
        }
        if buffered > limit.saturating_add(client.oversize) && !client.write_closed {
            let address = client.origin.address();
            let error = reply::error(format!(
                "ERR max_output: the client {address} left {buffered} bytes unread and was disconnected"
            ));
            self.tally.error(&error);
            self.refusals.log(&error, self.now);
            self.cut_off(handle);
        }
    }
}
