//! What becomes of the requests on a link that is lost, or whose node turns requests away.
//!
//! A request is sent again only if it cannot have been applied, or is a read, and no later write of
//! its client can have been applied either. So nothing runs twice and nothing runs out of order.
//! A read that may be what stalled its node is not sent again, since it would stall the next one.
//!
//! A blocking pop is the one write that is repeated, as a client that reconnects would repeat it.

use std::collections::HashSet;
use std::time::Duration;

use super::fault::Fault;
use crate::command::{Action, Command, Effect, Timeout};
use crate::proxy::buffer::Payload;
use crate::proxy::handle::{ClientHandle, Ticket};
use crate::proxy::rules::{Reply, reply};

/// A request that has been on this many lost links may be what breaks them.
const MAX_FAILURES: u16 = 4;
/// One that had been blocked this long on a link did not break it.
const LONG_BLOCKED: Duration = Duration::from_millis(500);
/// A node runs all that one read brings before it answers any of it. So a stall may be the work of any
/// request that came this soon after the first unanswered one.
const SAME_BATCH: Duration = Duration::from_millis(200);

/// The reads whose time does not grow with the number of a key's elements, or of the node's keys.
const QUICK_READS: &str = "get mget getrange substr strlen getbit bitfield_ro exists touch type ttl pttl \
    expiretime pexpiretime hget hmget hexists hlen hstrlen llen scard sismember smismember zcard zcount \
    zlexcount zscore zmscore zrank zrevrank geodist geohash geopos xlen dbsize time info watch";
/// Up to this size, a request has too few arguments to make one of those slow.
const QUICK_SIZE: usize = 64 * 1024;

/// What is known of a request at the moment that its link is lost.
pub enum Fate {
    /// Never written, or turned away by the node.
    NotRun,
    Unanswered,
    Answered(Payload),
}

/// What to do with such a request.
#[derive(Debug)]
pub enum Decision {
    Retry,
    /// A pop is sent again, though it may have taken an element.
    PopAgain,
    Accept(Payload),
    Fail(Reply),
}

/// How long a request can take, and whether its node serves others meanwhile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Quick,
    /// It may keep its node from answering anyone.
    Slow,
    /// It waits while its node serves others.
    Blocking,
    /// It waits like that for an element, and takes it.
    Pop,
}

impl Kind {
    pub fn of(command: &Command, size: usize, blocks: bool) -> Kind {
        // What a module's blocking command writes is not known.
        let is_known = matches!(command.action, Action::Block(timeout) if timeout != Timeout::Unknown);
        if blocks && is_known && command.effect == Effect::Write {
            Kind::Pop
        } else if blocks {
            Kind::Blocking
        } else if size <= QUICK_SIZE && QUICK_READS.split(' ').any(|name| name == command.name) {
            Kind::Quick
        } else {
            Kind::Slow
        }
    }
}

/// A request on a lost link.
pub struct LostRequest {
    pub ticket: Ticket,
    pub fate: Fate,
    pub client: Option<ClientHandle>,
    pub kind: Kind,
    pub age: Duration,
    /// Its parts in flight, on all links.
    pub parts: u16,
    /// The links that were lost under it. The policy adds this one.
    pub failures: u8,
}

/// The circumstances in which a link was lost.
pub struct Policy<'a> {
    pub shard: &'a str,
    pub fault: &'a Fault,
    /// For how long the link had owed a reply and moved no byte.
    pub silence: Duration,
    /// A silence of this length counts as a stall, for which the node may have been given up.
    pub stall: Duration,
    pub timeout: Duration,
}

impl Policy<'_> {
    /// Takes the link's requests in their order, and gives a decision for each.
    pub fn decide(&self, cases: &mut [LostRequest]) -> Vec<Decision> {
        let suspect_age = self.suspect_age(cases);
        // The clients with a later request that may have written.
        let mut wrote_later = HashSet::new();
        let mut decisions = Vec::new();
        for case in cases.iter_mut().rev() {
            self.count_failure(case);
            let may_have_written = case.ticket.effect != Effect::Read && !matches!(case.fate, Fate::NotRun);
            let is_suspect = case.may_stall() && suspect_age.is_some_and(|age| case.age >= age);
            let is_repeatable = !(is_suspect || self.is_hopeless(case) || wrote_later.contains(&case.client));
            if may_have_written {
                wrote_later.insert(case.client);
            }
            decisions.push(match &mut case.fate {
                _ if *self.fault == Fault::TooLarge => Decision::Fail(reply::INVALID_BULK),
                _ if is_repeatable && !may_have_written => Decision::Retry,
                Fate::Unanswered if is_repeatable && case.kind == Kind::Pop => Decision::PopAgain,
                Fate::Answered(reply) => Decision::Accept(std::mem::take(reply)),
                Fate::NotRun => Decision::Fail(reply::not_applied(self.shard, self.fault)),
                _ if may_have_written => Decision::Fail(reply::outcome_unknown(self.shard, self.fault)),
                _ if is_suspect => Decision::Fail(reply::no_reply(
                    self.shard,
                    format!("{}; {}", self.fault, reply::MAY_HAVE_STALLED),
                )),
                _ => Decision::Fail(reply::no_reply(self.shard, self.fault)),
            });
        }
        decisions.reverse();
        decisions
    }

    /// The age from which a slow request may be the cause of the silence. One that came later only
    /// queued behind the cause, on this link or on another.
    fn suspect_age(&self, cases: &[LostRequest]) -> Option<Duration> {
        let first = cases.iter().find(|case| case.may_stall()).filter(|_| self.silence >= self.stall)?;
        Some(first.age.min(self.silence).saturating_sub(SAME_BATCH).max(self.stall))
    }

    fn count_failure(&self, case: &mut LostRequest) {
        if case.blocks() && case.age > LONG_BLOCKED {
            case.failures = 0;
        }
        case.failures = case.failures.saturating_add((*self.fault != Fault::OutOfService).into());
    }

    fn is_hopeless(&self, case: &LostRequest) -> bool {
        let is_overdue = *self.fault == Fault::Timeout && !case.blocks() && case.age >= self.timeout;
        // A split request is on many links, which may all be lost at once.
        is_overdue || u16::from(case.failures) > MAX_FAILURES + case.parts
    }
}

impl LostRequest {
    fn blocks(&self) -> bool {
        matches!(self.kind, Kind::Blocking | Kind::Pop)
    }

    fn may_stall(&self) -> bool {
        self.kind == Kind::Slow && matches!(self.fate, Fate::Unanswered)
    }
}

#[cfg(test)]
mod tests;
