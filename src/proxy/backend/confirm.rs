//! `durability = "replicated"`: the replies to writes are withheld until a replica has the writes.
//!
//! `WAIT` covers only what its own link wrote. So a side link writes a heartbeat after the writes
//! were answered, and waits for that: one round confirms all clients' writes at once.

use std::collections::VecDeque;

use super::link::{Expect, Fault, LinkKind};
use super::shard::MASTER;
use super::{Backend, Event};
use crate::command::Effect;
use crate::config::Durability;
use crate::hub::HEARTBEAT_CHANNEL;
use crate::proxy::buffer::{Frame, Payload};
use crate::proxy::handle::Ticket;
use crate::proxy::rules::reply;
use crate::proxy::time::Timestamp;
use crate::resp::number;

/// In milliseconds. A round is short, so that the next can count the replicas that there are by then.
const ROUND: &str = "100";

/// One shard's replies to writes that no replica is known to have.
#[derive(Default)]
pub(super) struct Unconfirmed {
    replies: VecDeque<(Ticket, Payload, Timestamp)>,
    /// How many of the first are being asked about.
    confirming: usize,
    acks_asked: usize,
}

impl Unconfirmed {
    pub fn is_empty(&self) -> bool {
        self.replies.is_empty()
    }

    /// The link that carried the round is lost.
    pub fn restart(&mut self) {
        self.confirming = 0;
    }
}

impl Backend {
    #[inline(always)]
    pub(super) fn needs_confirmation(&self, ticket: Ticket) -> bool {
        ticket.effect == Effect::Write && self.config().failover.durability == Durability::Replicated
    }

    /// Takes a node's reply to a client's request. It comes back as an event, once it is confirmed if need be.
    pub fn accept_reply(&mut self, shard: usize, ticket: Ticket, reply: Frame) {
        let (reply, now) = (reply.into(), self.now);
        if self.needs_confirmation(ticket) {
            self.shard_due(shard).unconfirmed.replies.push_back((ticket, reply, now));
        } else {
            self.events.push_back(Event::Reply(ticket, reply));
        }
    }

    pub(super) fn confirm_writes(&mut self, shard: usize) {
        if !self.shards[shard].unconfirmed.is_empty()
            && let Some(acks) = self.view.shards[shard].acks_needed
            && let Some(link) = self.ready_link(shard, MASTER, LinkKind::Confirmations)
            && self.links[link].entries.is_empty()
        {
            let link = self.link_due(link);
            link.ask(Expect::Setup, &["PUBLISH", HEARTBEAT_CHANNEL, ""]);
            link.ask(Expect::Confirm, &["WAIT", &acks.to_string(), ROUND]);
            let state = &mut self.shards[shard].unconfirmed;
            (state.confirming, state.acks_asked) = (state.replies.len(), acks);
        }
    }

    pub(super) fn take_confirmation(&mut self, shard: usize, reply: &[u8]) -> Result<(), Fault> {
        let acks = number(reply).ok_or_else(|| Fault::broken("its master refuses WAIT"))?;
        self.shard_due(shard);
        let state = &mut self.shards[shard].unconfirmed;
        let asked_about = std::mem::take(&mut state.confirming);
        if acks >= state.acks_asked as i64 {
            let confirmed = state.replies.drain(..asked_about);
            self.events.extend(confirmed.map(|(ticket, reply, _)| Event::Reply(ticket, reply)));
        }
        Ok(())
    }

    /// Answers as unknown the writes that were withheld at a time that `is_over` picks, oldest first.
    pub(super) fn abandon_unconfirmed(
        &mut self,
        shard: usize,
        cause: &str,
        is_over: impl Fn(Timestamp) -> bool,
    ) {
        let state = &mut self.shards[shard].unconfirmed;
        while let Some((ticket, ..)) = state.replies.pop_front_if(|(.., since)| is_over(*since)) {
            state.confirming = state.confirming.saturating_sub(1);
            let error = reply::outcome_unknown(&self.view.topology.shards[shard].name, cause);
            self.events.push_back(Event::Reply(ticket, Frame::new(&error).into()));
        }
    }
}
