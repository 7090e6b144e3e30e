//! A request, from the moment it is read until its reply is in the client's output.

use std::ops::{Index, IndexMut};

use crate::command::{Effect, Family};
use crate::hub::Fingerprints;
use crate::proxy::buffer::{Frame, Payload, prefetch};
use crate::proxy::handle::{ClientHandle, RequestHandle, Scripted};
use crate::proxy::time::Timestamp;

/// Its command sets the public fields. The others are for keeping the client's requests in order.
pub struct Request<J> {
    /// `None` once the client has left. The request then stays only until its parts in flight are answered.
    pub(super) client: Option<ClientHandle>,
    /// The same client's next request.
    pub(super) next: Option<RequestHandle>,
    pub(super) stage: Stage,
    /// How many of its parts are in flight.
    pub(super) in_flight: u16,
    pub(super) family: Family,
    pub(super) arrived: Timestamp,
    /// The request, so that it can be sent again; in [`Stage::Done`] the reply.
    pub(super) bytes: Payload,
    /// The size of the replies that its job keeps.
    pub(super) part_bytes: usize,

    /// How often it had to be sent again.
    pub failures: u8,
    pub effect: Effect,
    pub scripted: Scripted,
    /// It is a blocking command, so `timeout` does not apply.
    pub blocks: bool,
    /// Under `CLIENT REPLY OFF` or `SKIP`.
    pub silent: bool,
    /// For a tracking client only: its place among the requests, and whether what it reads may be cached.
    pub serial: u64,
    pub is_tracked: bool,
    /// Tracking must see its reply.
    pub is_observed: bool,
    /// For `EXEC`, its commands, for the slow log. In any other request this is a leftover and means nothing.
    pub queued: Fingerprints,
    pub job: Option<J>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Not yet checked against its client's session.
    New,
    /// It, or a part of it, has to be sent.
    Unsent,
    Sent,
    /// Answered before an earlier request of its client.
    Done,
}

impl<J> Request<J> {
    fn vacant() -> Self {
        Request {
            client: None,
            next: None,
            stage: Stage::New,
            in_flight: 0,
            family: Family::UNKNOWN,
            arrived: Timestamp::START,
            bytes: Payload::default(),
            part_bytes: 0,
            failures: 0,
            effect: Effect::Read,
            scripted: Scripted::No,
            blocks: false,
            silent: false,
            serial: 0,
            is_tracked: false,
            is_observed: false,
            queued: Fingerprints::default(),
            job: None,
        }
    }

    #[inline]
    pub fn client(&self) -> Option<ClientHandle> {
        self.client
    }

    #[inline]
    pub fn bytes(&self) -> &Payload {
        &self.bytes
    }

    pub fn arrived(&self) -> Timestamp {
        self.arrived
    }

    #[inline]
    pub fn in_flight(&self) -> u16 {
        self.in_flight
    }

    #[inline]
    pub fn is_new(&self) -> bool {
        self.stage == Stage::New
    }

    /// Whether every part of it was sent and has been answered.
    #[inline]
    pub fn is_answered(&self) -> bool {
        self.in_flight == 0 && self.stage == Stage::Sent
    }
}

/// All of a worker's requests. A freed place keeps its buffer, so a request allocates nothing.
pub(super) struct Requests<J> {
    places: Vec<Request<J>>,
    free: Vec<RequestHandle>,
}

impl<J> Requests<J> {
    pub fn new() -> Self {
        Requests { places: Vec::new(), free: Vec::new() }
    }

    #[inline(always)]
    pub fn insert(&mut self, client: ClientHandle, frame: Frame, now: Timestamp) -> RequestHandle {
        let handle = self.free.pop().unwrap_or_else(|| self.grow());
        if let [.., later, _, next, _] = self.free[..] {
            self.prefetch(later);
            self[next].bytes.prefetch();
        }
        let request = &mut self[handle];
        (request.client, request.next, request.stage) = (Some(client), None, Stage::New);
        (request.failures, request.family, request.effect) = (0, Family::UNKNOWN, Effect::Read);
        (request.scripted, request.blocks, request.silent) = (Scripted::No, false, false);
        request.arrived = now;
        request.bytes.set(frame);
        handle
    }

    #[inline(always)]
    pub fn prefetch(&self, handle: RequestHandle) {
        prefetch(self.places.as_ptr().wrapping_add(handle.index()).cast());
    }

    /// `None` if [`Requests::shrink`] has dropped the handle's place.
    pub fn get(&self, handle: RequestHandle) -> Option<&Request<J>> {
        self.places.get(handle.index())
    }

    #[cold]
    fn grow(&mut self) -> RequestHandle {
        self.places.push(Request::vacant());
        RequestHandle::new(self.places.len() - 1)
    }

    #[inline(always)]
    pub fn remove(&mut self, handle: RequestHandle) {
        let request = &mut self[handle];
        debug_assert_eq!(request.in_flight, 0);
        request.bytes.release();
        if request.job.is_some() {
            request.job = None;
        }
        self.free.push(handle);
    }

    /// Frees the memory left from a past peak.
    pub fn shrink(&mut self) {
        const KEPT: usize = 8192;
        if self.places.len() <= KEPT || self.free.len() < self.places.len() / 8 * 7 {
            return;
        }
        self.free.sort_unstable_by_key(|handle| handle.index());
        while self.free.pop_if(|handle| handle.index() + 1 == self.places.len()).is_some() {
            self.places.pop();
        }
        // Low places are used first, so that the high ones can go next time.
        self.free.reverse();
        self.free.iter().for_each(|handle| self.places[handle.index()] = Request::vacant());
        self.places.shrink_to_fit();
        self.free.shrink_to_fit();
    }
}

impl<J> Index<RequestHandle> for Requests<J> {
    type Output = Request<J>;

    #[inline]
    fn index(&self, handle: RequestHandle) -> &Request<J> {
        &self.places[handle.index()]
    }
}

impl<J> IndexMut<RequestHandle> for Requests<J> {
    #[inline]
    fn index_mut(&mut self, handle: RequestHandle) -> &mut Request<J> {
        &mut self.places[handle.index()]
    }
}
