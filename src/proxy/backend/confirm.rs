//! `durability = "replicated"`: the replies to writes are withheld until a witness has the writes.
//!
//! A reply is withheld in two steps. First it needs an offset that the master reported after the write. That
//! question follows each batch of writes on their own link, so it costs no round trip. Then a
//! [witness](super::witness), a replica that could be promoted, must say that it has reached that offset.

use std::collections::VecDeque;

use super::link::{Expect, LinkKind};
use super::shard::MASTER;
use super::witness::{WitnessPoll, replication_field};
use super::{Backend, Event};
use crate::command::Effect;
use crate::config::Durability;
use crate::net::is_forbidden;
use crate::proxy::buffer::{Frame, Payload};
use crate::proxy::handle::{LinkHandle, Ticket};
use crate::proxy::rules::reply;
use crate::proxy::time::Timestamp;
use crate::resp::{elements, integer, number};

/// One shard's replies to writes that no witness is known to have.
#[derive(Default)]
pub(super) struct Unconfirmed {
    /// Those without an offset, each with the link that is about to bring one, if any is.
    fresh: Vec<(Option<LinkHandle>, Withheld)>,
    /// Those with the offset that a witness must reach, in the order in which they got it.
    waiting: VecDeque<(i64, Withheld)>,
    /// The master's replication id. Offsets mean something only under one id.
    replid: String,
    /// The master is then asked for `INFO`, which costs it more.
    is_role_forbidden: bool,
    pub witness_poll: WitnessPoll,
}

struct Withheld {
    ticket: Ticket,
    reply: Payload,
    since: Timestamp,
}

impl Unconfirmed {
    pub fn is_empty(&self) -> bool {
        self.fresh.is_empty() && self.waiting.is_empty()
    }

    /// Since when the reply that is next to be confirmed has been withheld.
    pub fn waiting_since(&self) -> Option<Timestamp> {
        self.waiting.front().map(|(_, withheld)| withheld.since)
    }

    /// No offset will come on `link`.
    fn stop_awaiting(&mut self, link: LinkHandle) {
        self.fresh.iter_mut().for_each(|(own, _)| _ = own.take_if(|own| *own == link));
    }

    /// Notes the master's replication id, and returns whether it has replaced another.
    pub fn follow_history(&mut self, replid: &str) -> bool {
        let is_new = !replid.is_empty() && replid != self.replid;
        is_new && !std::mem::replace(&mut self.replid, replid.to_owned()).is_empty()
    }
}

impl Backend {
    #[inline(always)]
    pub(super) fn is_replicated(&self) -> bool {
        self.config().failover.durability == Durability::Replicated
    }

    #[inline(always)]
    pub(super) fn needs_confirmation(&self, ticket: Ticket) -> bool {
        ticket.effect == Effect::Write && self.is_replicated()
    }

    /// Takes a node's reply to a client's request. It comes back as an event, once it is confirmed if need be.
    pub fn accept_reply(&mut self, shard: usize, ticket: Ticket, reply: Frame) {
        self.withhold(shard, None, ticket, reply);
    }

    /// As [`Backend::accept_reply`], for the reply that `handle` has just brought.
    pub(super) fn accept_reply_on(&mut self, handle: LinkHandle, ticket: Ticket, reply: Frame) {
        let link = &self.links[handle];
        self.withhold(link.shard, (link.offsets_asked > 0).then_some(handle), ticket, reply);
    }

    fn withhold(&mut self, shard: usize, offset_from: Option<LinkHandle>, ticket: Ticket, reply: Frame) {
        let (reply, since) = (reply.into(), self.now);
        if self.needs_confirmation(ticket) {
            self.shard_due(shard).unconfirmed.fresh.push((offset_from, Withheld { ticket, reply, since }));
        } else {
            self.events.push_back(Event::Reply(ticket, reply));
        }
    }

    /// Before a link is flushed: asks for the offset behind the writes that are about to leave.
    #[inline(never)]
    pub(super) fn follow_writes(&mut self, handle: LinkHandle) {
        // On a pooled link the question could be stuck behind a blocked command.
        let Some(link) = self
            .links
            .get(handle)
            .filter(|link| matches!(link.kind, LinkKind::Shared(_) | LinkKind::Steps(_)))
        else {
            return;
        };
        let has_writes = (link.entries.iter().rev())
            .take_while(|entry| entry.expect != Expect::Offset && entry.position >= link.output.written())
            .any(|entry| matches!(entry.expect, Expect::Reply(ticket) if ticket.effect == Effect::Write));
        if has_writes {
            self.ask_offset(handle);
        }
    }

    fn ask_offset(&mut self, handle: LinkHandle) {
        let link = &mut self.links[handle];
        link.offsets_asked += 1;
        match self.shards[link.shard].unconfirmed.is_role_forbidden {
            false => link.ask(Expect::Offset, &["ROLE"]),
            true => link.ask(Expect::Offset, &["INFO", "replication"]),
        }
    }

    pub(super) fn confirm_writes(&mut self, shard: usize) {
        if self.shards[shard].unconfirmed.fresh.iter().any(|(link, _)| link.is_none())
            && let Some(link) = self.ready_link(shard, MASTER, LinkKind::Confirmations)
            && self.links[link].entries.is_empty()
        {
            self.link_due(link);
            self.ask_offset(link);
            self.shards[shard].unconfirmed.fresh.iter_mut().for_each(|(own, _)| _ = own.get_or_insert(link));
        }
        self.ask_witnesses(shard);
    }

    pub(super) fn take_offset(&mut self, handle: LinkHandle, reply: &[u8]) {
        let link = &mut self.links[handle];
        link.offsets_asked -= 1;
        let shard = link.shard;
        let state = &mut self.shards[shard].unconfirmed;
        if let Some(offset) = master_offset(reply) {
            let covered = state.fresh.extract_if(.., |(link, _)| *link == Some(handle));
            state.waiting.extend(covered.map(|(_, withheld)| (offset, withheld)));
        } else {
            state.stop_awaiting(handle);
            if state.is_role_forbidden || !is_forbidden(reply) {
                // The master is busy or has become a replica. The next tick asks again.
                return;
            }
            state.is_role_forbidden = true;
        }
        self.shard_due(shard);
    }

    /// Has the replies that awaited an offset on a closed link get it elsewhere.
    pub(super) fn lose_offsets(&mut self, shard: usize, closed: LinkHandle) {
        if !self.shards[shard].unconfirmed.is_empty() {
            self.shard_due(shard).unconfirmed.stop_awaiting(closed);
        }
    }

    /// Releases the replies that a witness at `reached` confirms, and returns whether there were any.
    pub(super) fn confirm_up_to(&mut self, shard: usize, reached: i64) -> bool {
        let waiting = &mut self.shards[shard].unconfirmed.waiting;
        let count = waiting.iter().take_while(|(offset, _)| *offset <= reached).count();
        self.events.extend(waiting.drain(..count).map(|(_, own)| Event::Reply(own.ticket, own.reply)));
        count > 0
    }

    /// Answers "outcome unknown" to the withheld writes for whose time `is_over` holds.
    pub(super) fn abandon_unconfirmed(
        &mut self,
        shard: usize,
        cause: &str,
        event: fn(Ticket, Payload) -> Event,
        is_over: impl Fn(Timestamp) -> bool,
    ) {
        let mut keeps = |withheld: &Withheld| {
            if !is_over(withheld.since) {
                return true;
            }
            let error = reply::outcome_unknown(&self.view.topology.shards[shard].name, cause);
            self.events.push_back(event(withheld.ticket, Frame::new(&error).into()));
            false
        };
        let state = &mut self.shards[shard].unconfirmed;
        state.waiting.retain(|(_, withheld)| keeps(withheld));
        state.fresh.retain(|(_, withheld)| keeps(withheld));
    }
}

/// The offset in a reply to `ROLE` or `INFO replication`, if it is a master's.
fn master_offset(reply: &[u8]) -> Option<i64> {
    match elements(reply) {
        // A replica has its master's host in this place.
        Some(mut role) => number(role.nth(1)?),
        None if replication_field(reply, b"\nrole:")? == b"master" => {
            integer(replication_field(reply, b"\nmaster_repl_offset:")?)
        }
        None => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_master_gives_an_offset() {
        let info = |role| format!("$0\r\n# Replication\r\nrole:{role}\r\nmaster_repl_offset:7\r\n\r\n");
        assert_eq!(master_offset(b"*3\r\n$6\r\nmaster\r\n:42\r\n*0\r\n"), Some(42));
        assert_eq!(master_offset(info("master").as_bytes()), Some(7));
        assert_eq!(master_offset(b"*5\r\n$5\r\nslave\r\n$1\r\nh\r\n:1\r\n$4\r\nsync\r\n:42\r\n"), None);
        assert_eq!(master_offset(info("slave").as_bytes()), None);
        assert_eq!(master_offset(b"-BUSY Redis is busy running a script\r\n"), None);
    }

    #[test]
    fn a_history_is_replaced_only_by_another_that_is_known() {
        let mut state = Unconfirmed::default();
        let replaced = ["", "a", "", "a", "b"].map(|replid| state.follow_history(replid));
        assert_eq!(replaced, [false, false, false, false, true]);
    }
}
