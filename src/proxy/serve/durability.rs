//! `durability = "replicated"`: the replies to writes are withheld until a replica has the writes.
//!
//! `WAIT` covers only what its own link wrote. So a side link writes a heartbeat after the writes
//! were answered, and waits for that: one round confirms all clients' writes at once.

use crate::command::Effect;
use crate::config::Durability;
use crate::hub::HEARTBEAT_CHANNEL;
use crate::proxy::io::{Frame, Payload};
use crate::proxy::rules::reply;
use crate::proxy::state::{Duty, Fault, MASTER, Purpose, Ticket, Withheld, Worker};
use crate::resp::number;

/// In milliseconds. A round is short, so that the next can count the replicas that there are by then.
const ROUND: &str = "100";

impl Worker {
    /// Takes a node's reply to a client's request.
    #[inline(always)]
    pub(super) fn accept_reply(&mut self, shard: usize, ticket: Ticket, reply: Frame) {
        if self.config().failover.durability == Durability::Async
            || self.requests[ticket.request].effect != Effect::Write
        {
            return self.answer(ticket, reply);
        }
        let withheld = Withheld { ticket, reply: Payload::of(reply), since: self.now };
        self.shard_due(shard).withheld.push_back(withheld);
    }

    pub(super) fn confirm_writes(&mut self, shard: usize) {
        let state = &self.shards[shard];
        if !state.withheld.is_empty()
            && let Some(acks) = self.view.shards[shard].acks_needed
            && let Some(link) = self.ready_link(shard, MASTER, Duty::Confirmations)
            && self.links[link].entries.is_empty()
        {
            let link = self.link_due(link);
            link.ask(Purpose::Setup, &["PUBLISH", HEARTBEAT_CHANNEL, ""]);
            link.ask(Purpose::Confirm, &["WAIT", &acks.to_string(), ROUND]);
            let state = &mut self.shards[shard];
            (state.confirming, state.acks_asked) = (state.withheld.len(), acks);
        }
    }

    pub(super) fn confirmed(&mut self, shard: usize, reply: &[u8]) -> Result<(), Fault> {
        let acks = number(reply).ok_or_else(|| Fault::broken("its master refuses WAIT"))?;
        let state = self.shard_due(shard);
        let asked_about = std::mem::take(&mut state.confirming);
        if acks >= state.acks_asked as i64 {
            for _ in 0..asked_about {
                if let Some(Withheld { ticket, reply, .. }) = self.shards[shard].withheld.pop_front() {
                    self.answer(ticket, reply.frame());
                }
            }
        }
        Ok(())
    }

    /// Answers the withheld writes that `is_over` picks, oldest first, as unknown.
    pub(super) fn abandon_withheld(
        &mut self,
        shard: usize,
        cause: &str,
        is_over: impl Fn(&Withheld) -> bool,
    ) {
        while let Some(Withheld { ticket, .. }) =
            self.shards[shard].withheld.pop_front_if(|oldest| is_over(oldest))
        {
            self.shards[shard].confirming = self.shards[shard].confirming.saturating_sub(1);
            self.answer_with(ticket, &reply::outcome_unknown(self.shard_name(shard), cause));
        }
    }
}
