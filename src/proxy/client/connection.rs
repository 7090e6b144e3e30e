//! The state of one client's connection.

use super::describe::Origin;
use super::session::Session;
use crate::proxy::buffer::{Input, Output};
use crate::proxy::handle::RequestHandle;
use crate::proxy::time::Timestamp;
use crate::resp::RequestScanner;

pub(super) struct Client {
    pub id: u64,
    pub origin: Box<Origin>,
    pub session: Session,
    pub phase: Phase,

    pub input: Input,
    /// Kept only in the middle of a request.
    pub scanner: Option<Box<RequestScanner>>,
    pub read_closed: bool,
    pub output: Output,
    /// Its replies can no longer be written. What it sent before it left is still applied.
    pub write_closed: bool,

    /// Its requests form a list, in the order of their replies.
    pub first: Option<RequestHandle>,
    pub last: Option<RequestHandle>,
    /// No request before this one has to be sent.
    pub unsent: Option<RequestHandle>,
    pub queued: u32,
    pub queued_bytes: usize,
    /// The bytes of replies that wait for an earlier one, or for the other parts of their request.
    pub held_bytes: usize,
    /// The size of the one reply that may pass `max_output`.
    pub oversize: usize,
    /// At most this much of its output is messages.
    pub message_bytes: usize,

    /// The parts of its requests that are in flight.
    pub in_flight: u32,
    /// The limit on `in_flight`; zero while the client is paused.
    pub window: u32,
    pub destinations: Destinations,
    /// Its first request runs alone, because it blocks or changes the session.
    pub exclusive: bool,
    /// It has sent nothing since its last reply.
    pub is_answered: bool,

    /// Whether it is in `Clients::due` and in `Clients::waiting`.
    pub is_due: bool,
    pub is_waiting: bool,
    pub connected: Timestamp,
    pub active: Timestamp,
    /// It was over its budget at a sweep, and its socket has taken nothing since.
    pub is_stalled: bool,
    /// When it was first seen without a login or before the end of its TLS handshake.
    pub unauthenticated_since: Option<Timestamp>,
    /// The earliest time from which its requests count as waiting: the end of its last blocking command or
    /// rate-limit pause.
    pub unblocked: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Open,
    /// No more requests are taken; those taken are answered.
    Closing,
    /// All is written. Closing with input unread would reset the connection and could lose replies.
    Lingering,
    /// To be removed before the worker sleeps.
    Dead,
}

/// Where a client's requests in flight have gone. Order is kept only within one link, so a request for
/// another kind of link may have to wait for them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Destinations {
    pub masters: bool,
    pub replicas: bool,
    /// A write that a later `PUBLISH` must not overtake.
    pub writes: bool,
}

impl Client {
    pub fn new(id: u64, origin: Origin, session: Session, window: u32, now: Timestamp) -> Client {
        Client {
            id,
            origin: Box::new(origin),
            session,
            phase: Phase::Open,
            input: Input::default(),
            scanner: None,
            read_closed: false,
            output: Output::for_client(),
            write_closed: false,
            first: None,
            last: None,
            unsent: None,
            queued: 0,
            queued_bytes: 0,
            held_bytes: 0,
            oversize: 0,
            message_bytes: 0,
            in_flight: 0,
            window,
            destinations: Destinations::default(),
            exclusive: false,
            is_answered: true,
            is_due: false,
            is_waiting: false,
            connected: now,
            active: now,
            is_stalled: false,
            unauthenticated_since: Some(now),
            unblocked: now,
        }
    }

    pub fn close_write(&mut self) {
        self.write_closed = true;
        self.output = Output::for_client();
    }
}
