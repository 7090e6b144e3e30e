//! A request, from the moment it is read until its reply is in the client's output.

use std::ops::{Index, IndexMut};

use super::arena::{ClientKey, RequestKey};
use super::job::Job;
use super::moment::Moment;
use crate::command::{Command, Effect, Family};
use crate::proxy::io::{Frame, Payload, prefetch};
use crate::proxy::rules::Reply;
use crate::resp::Args;

#[derive(Default)]
pub struct Request {
    /// `None` once the client has left; the request then only waits out its tickets.
    pub client: Option<ClientKey>,
    /// The same client's next request.
    pub next: Option<RequestKey>,
    pub stage: Stage,
    /// Its tickets that are still out.
    pub pending: u16,
    /// How often a link failed it.
    pub failures: u8,
    pub family: Family,
    pub effect: Effect,
    pub runs_script: bool,
    /// Under `CLIENT REPLY OFF` or `SKIP`.
    pub silent: bool,
    pub arrived: Moment,
    /// The request, so that it can be sent again; in [`Stage::Done`] the reply.
    pub bytes: Payload,
    pub job: Job,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// Not yet checked against its client's session.
    #[default]
    New,
    /// It, or a part of it, has to be sent.
    Unsent,
    Sent,
    /// Answered before an earlier request of its client.
    Done,
}

/// A request in the hands of the code that serves its command.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub client: ClientKey,
    pub request: RequestKey,
    pub command: &'a Command,
    pub args: Args<'a>,
}

/// Why a request was not sent.
pub enum Stop {
    /// It has its answer.
    Reply(Reply),
    /// Earlier requests of its client must be answered first.
    Turn,
    /// The shard at this position cannot take it now. This wait ends at `hold`.
    Shard(usize),
}

impl From<Reply> for Stop {
    fn from(reply: Reply) -> Stop {
        Stop::Reply(reply)
    }
}

pub type Attempt<T = ()> = Result<T, Stop>;

/// All of a worker's requests. A freed place keeps its buffer, so a request allocates nothing.
#[derive(Default)]
pub struct Requests {
    places: Vec<Request>,
    free: Vec<RequestKey>,
}

impl Requests {
    #[inline(always)]
    pub fn insert(&mut self, client: ClientKey, frame: Frame, now: Moment) -> RequestKey {
        let key = self.free.pop().unwrap_or_else(|| self.grow());
        if let [.., later, _, next, _] = self.free[..] {
            self.prefetch(later);
            self[next].bytes.prefetch();
        }
        let request = &mut self[key];
        (request.client, request.next, request.stage) = (Some(client), None, Stage::New);
        (request.failures, request.family, request.effect) = (0, Family::UNKNOWN, Effect::Read);
        (request.runs_script, request.silent, request.arrived) = (false, false, now);
        request.bytes.set(frame);
        key
    }

    #[inline(always)]
    pub fn prefetch(&self, key: RequestKey) {
        prefetch(self.places.as_ptr().wrapping_add(key.index()).cast());
    }

    #[cold]
    fn grow(&mut self) -> RequestKey {
        self.places.push(Request::default());
        RequestKey::new(self.places.len() - 1)
    }

    #[inline(always)]
    pub fn remove(&mut self, key: RequestKey) {
        let request = &mut self[key];
        debug_assert_eq!(request.pending, 0);
        request.bytes.release();
        if !matches!(request.job, Job::Forward) {
            request.job = Job::Forward;
        }
        self.free.push(key);
    }

    /// Gives back the memory of a burst that is over.
    pub fn shrink(&mut self) {
        const KEPT: usize = 8192;
        if self.places.len() <= KEPT || self.free.len() < self.places.len() / 8 * 7 {
            return;
        }
        self.free.sort_unstable_by_key(|key| key.index());
        while self.free.pop_if(|key| key.index() + 1 == self.places.len()).is_some() {
            self.places.pop();
        }
        // Low places are used first, so that the high ones can go next time.
        self.free.reverse();
        self.free.iter().for_each(|key| self.places[key.index()] = Request::default());
        self.places.shrink_to_fit();
        self.free.shrink_to_fit();
    }
}

impl Index<RequestKey> for Requests {
    type Output = Request;

    #[inline]
    fn index(&self, key: RequestKey) -> &Request {
        &self.places[key.index()]
    }
}

impl IndexMut<RequestKey> for Requests {
    #[inline]
    fn index_mut(&mut self, key: RequestKey) -> &mut Request {
        &mut self.places[key.index()]
    }
}
