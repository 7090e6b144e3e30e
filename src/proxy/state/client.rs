//! A client's connection, and its requests in the order of their replies.

use std::io;

use smallvec::SmallVec;
use socket2::SockAddr;

use super::arena::{LinkKey, RequestKey};
use super::moment::Moment;
use super::session::Session;
use crate::proxy::io::{Input, Output, Stream};
use crate::resp::RequestScanner;

/// Reading stops at this many unanswered requests, or at this many bytes of them.
const MAX_QUEUED: u32 = 1024;
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// Requests that a client may have on links before the size of its replies is known.
const FIRST_WINDOW: u32 = 256;

pub struct Client {
    pub id: u64,
    pub stream: Stream,
    pub input: Input,
    /// Kept only in the middle of a request.
    pub scanner: Option<Box<RequestScanner>>,
    pub output: Output,
    pub session: Session,
    pub phase: Phase,
    /// Its input has ended.
    pub ended: bool,
    /// Its replies can no longer be written. What it sent before it left is still applied.
    pub deaf: bool,

    pub first: Option<RequestKey>,
    pub last: Option<RequestKey>,
    /// No request before this one has to be sent.
    pub unsent: Option<RequestKey>,
    pub queued: u32,
    pub queued_bytes: usize,
    /// The bytes of replies that wait for an earlier one.
    pub early_bytes: usize,
    /// The size of the one reply that may pass `max_output`.
    pub oversize: usize,

    /// Its tickets that are out, and how many may be.
    pub flying: u32,
    pub window: u32,
    pub lanes: Lanes,
    /// Its first request runs alone, because it blocks or changes the session.
    pub exclusive: bool,
    /// The links lent to that request.
    pub leases: SmallVec<[LinkKey; 1]>,
    /// All its requests came in one read, so their replies may go in one write. See `serve::gathering`.
    pub one_batch: bool,

    /// Whether it is in the worker's list of that name.
    pub due: bool,
    pub waiting: bool,
    pub gathering: bool,
    pub connected: Moment,
    pub active: Moment,
    /// When its last blocking command was answered.
    pub unblocked: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Open,
    /// No more requests are taken; those taken are answered.
    Closing,
    /// All is written. Closing with input unread would reset the connection and could lose replies.
    Lingering,
    /// To be removed at the end of the turn.
    Dead,
}

/// The kinds of link that a client's tickets are on. Only one link keeps their order.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lanes {
    pub masters: bool,
    pub replicas: bool,
    /// A write that a later `PUBLISH` must not overtake.
    pub writes: bool,
}

impl Client {
    pub fn new(id: u64, stream: Stream, session: Session, now: Moment) -> Client {
        Client {
            id,
            stream,
            input: Input::default(),
            scanner: None,
            output: Output::for_client(),
            session,
            phase: Phase::Open,
            ended: false,
            deaf: false,
            first: None,
            last: None,
            unsent: None,
            queued: 0,
            queued_bytes: 0,
            early_bytes: 0,
            oversize: 0,
            flying: 0,
            window: FIRST_WINDOW,
            lanes: Lanes::default(),
            exclusive: false,
            leases: SmallVec::new(),
            one_batch: false,
            due: false,
            waiting: false,
            gathering: false,
            connected: now,
            active: now,
            unblocked: now,
        }
    }

    #[inline]
    pub fn wants_input(&self) -> bool {
        self.stream.is_readable()
            && !self.ended
            && match self.phase {
                Phase::Open => self.queued < MAX_QUEUED && self.queued_bytes < MAX_QUEUED_BYTES,
                Phase::Lingering => true,
                Phase::Closing | Phase::Dead => false,
            }
    }

    pub fn deafen(&mut self) {
        self.deaf = true;
        self.output = Output::for_client();
    }

    pub fn address(&self) -> String {
        self.describe(self.stream.socket().peer_addr())
    }

    pub fn local_address(&self) -> String {
        self.describe(self.stream.socket().local_addr())
    }

    /// As Redis does it: both ends of a unix socket go by the listener's path.
    fn describe(&self, address: io::Result<SockAddr>) -> String {
        let path = || Some(format!("{}:0", self.stream.socket().local_addr().ok()?.as_pathname()?.display()));
        let socket = address.ok().and_then(|address| address.as_socket());
        socket.map(|socket| socket.to_string()).or_else(path).unwrap_or_else(|| "?:0".to_owned())
    }

    /// Narrows the window when replies are large, since other clients wait behind them on the links.
    #[inline]
    pub fn pace(&mut self, reply_bytes: usize) {
        const BYTES_UNDER_WAY: usize = 8 << 20;
        self.window = if reply_bytes > BYTES_UNDER_WAY / FIRST_WINDOW as usize {
            (BYTES_UNDER_WAY / reply_bytes).max(2) as u32
        } else {
            self.window.saturating_add(1)
        };
    }
}
