//! What becomes of the requests on a link that is lost, or whose node turns requests away.
//!
//! A request is sent again only if it cannot have been applied, or is a read, and no later write of
//! its client can have been applied either. So nothing runs twice and nothing runs out of order.

use std::collections::HashSet;
use std::time::Duration;

use super::link::Fault;
use crate::command::Effect;
use crate::proxy::buffer::Payload;
use crate::proxy::handle::{ClientHandle, Ticket};
use crate::proxy::rules::{Reply, reply};

/// A request that has been on this many lost links may be what breaks them.
const MAX_FAILURES: u16 = 4;
/// One that had been blocked this long on a link did not break it.
const LONG_BLOCKED: Duration = Duration::from_millis(500);

pub enum Fate {
    /// Never written, or turned away by the node.
    NotRun,
    Unanswered,
    Answered(Payload),
}

#[derive(Debug)]
pub enum Verdict {
    Retry,
    Accept(Payload),
    Fail(Reply),
}

/// What the policy needs to know of a request, beyond its ticket.
pub struct History<'a> {
    pub client: Option<ClientHandle>,
    pub age: Duration,
    pub blocks: bool,
    /// Its parts in flight, on all links.
    pub parts: u16,
    pub failures: &'a mut u8,
}

/// Judges the requests of one link, from the last to the first.
pub struct Policy<'a> {
    shard: &'a str,
    fault: &'a Fault,
    timeout: Duration,
    /// The clients with a later request that may have written.
    wrote_later: HashSet<Option<ClientHandle>>,
}

impl<'a> Policy<'a> {
    pub fn new(shard: &'a str, fault: &'a Fault, timeout: Duration) -> Policy<'a> {
        Policy { shard, fault, timeout, wrote_later: HashSet::new() }
    }

    pub fn judge(&mut self, ticket: Ticket, fate: Fate, request: History) -> Verdict {
        let Policy { shard, fault, .. } = *self;
        if request.blocks && request.age > LONG_BLOCKED {
            *request.failures = 0;
        }
        *request.failures = request.failures.saturating_add((*fault != Fault::Dismissed).into());
        let is_overdue = *fault == Fault::Timeout && !request.blocks && request.age >= self.timeout;
        // A split request is on many links, which may all be lost at once.
        let is_hopeless = is_overdue || u16::from(*request.failures) > MAX_FAILURES + request.parts;
        let may_have_written = ticket.effect != Effect::Read && !matches!(fate, Fate::NotRun);
        let is_repeatable = !may_have_written && !is_hopeless && !self.wrote_later.contains(&request.client);
        if may_have_written {
            self.wrote_later.insert(request.client);
        }
        match fate {
            _ if is_repeatable => Verdict::Retry,
            Fate::Answered(reply) => Verdict::Accept(reply),
            Fate::Unanswered if may_have_written => Verdict::Fail(reply::outcome_unknown(shard, fault)),
            Fate::Unanswered => Verdict::Fail(reply::no_reply(shard, fault)),
            Fate::NotRun => Verdict::Fail(reply::not_applied(shard, fault)),
        }
    }
}
