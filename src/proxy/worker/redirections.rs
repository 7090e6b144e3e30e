//! The requests that a cluster's master has turned away, because their slot is moving or the cluster is down.
//!
//! They are sent again after a pause, for as long as `hold`. Meanwhile control follows the cluster.

use std::time::Duration;

use foldhash::HashMap;

use super::Worker;
use crate::command::{Effect, KeyList};
use crate::hash::Slot;
use crate::proxy::backend::Fault;
use crate::proxy::backend::retry::Fate;
use crate::proxy::commands::SUSPICIOUS_FAILURES;
use crate::proxy::handle::{ClientHandle, RequestHandle, Ticket};
use crate::proxy::rules::reply;
use crate::proxy::time::Timestamp;

/// The pause is a quarter of the wait so far, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Redirections(HashMap<RequestHandle, Pause>);

#[derive(Clone, Copy)]
struct Pause {
    /// When the request was first turned away.
    since: Timestamp,
    until: Timestamp,
}

impl Redirections {
    /// Starts the request's next pause, and returns how long it has been turned away.
    fn note(&mut self, request: RequestHandle, is_first: bool, now: Timestamp) -> Duration {
        let since = self.0.get(&request).filter(|_| !is_first).map_or(now, |pause| pause.since);
        let until = now + ((now - since) / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        self.0.insert(request, Pause { since, until });
        now - since
    }
}

/// A write that the master has applied behind one that it turned away.
struct Applied {
    request: RequestHandle,
    /// `None` where it may touch any.
    slot: Option<Slot>,
}

impl Worker {
    /// Has a request wait while its pause lasts. True if it does.
    #[inline]
    pub(super) fn pause_redirected(&mut self, client: ClientHandle, request: RequestHandle) -> bool {
        let pauses = self.redirections.0.get(&request).is_some_and(|pause| self.now < pause.until);
        if pauses {
            self.clients.wait_for_shard(client);
            self.clients.mark_unsent(client, request);
        }
        pauses
    }

    /// Takes the requests of a link that was closed as [`Fault::Redirected`], in their order.
    ///
    /// One is sent again unless a later write of its client to the same slot was applied. Between slots
    /// no order is kept, as none is between shards.
    #[cold]
    pub(super) fn take_redirected(&mut self, shard: usize, fault: &Fault, fates: Vec<(Ticket, Fate)>) {
        let (now, hold, name) =
            (self.now, self.routing.config().failover.hold, self.routing.shard_name(shard));
        let (not_applied, unknown) = (reply::not_applied(name, fault), reply::outcome_unknown(name, fault));
        self.redirections.0.retain(|_, pause| now - pause.until <= hold);
        let overtaken = self.overtaken(&fates);
        let mut behind_a_write = Vec::new();
        for ((ticket, fate), is_overtaken) in fates.into_iter().zip(overtaken) {
            let request = self.clients.request_mut(ticket.request);
            match fate {
                Fate::NotRun => {
                    behind_a_write.extend(request.client().filter(|_| ticket.effect != Effect::Read));
                    let waited = self.redirections.note(ticket.request, request.failures == 0, now);
                    // After enough failures it gets a pooled link, and its redirections no longer close the
                    // shared one.
                    request.failures += u8::from(request.failures < SUSPICIOUS_FAILURES);
                    if is_overtaken || waited >= hold {
                        let error = self.routing.refusal(not_applied.clone());
                        self.fail(ticket, &error);
                    } else {
                        self.retry(ticket);
                    }
                }
                Fate::Answered(reply) => {
                    let is_early = request.client().is_some_and(|client| behind_a_write.contains(&client));
                    if ticket.effect == Effect::Read && is_early && !is_overtaken {
                        self.retry(ticket);
                    } else {
                        self.backend.accept_reply(shard, ticket, reply.frame());
                    }
                }
                Fate::Unanswered => self.fail(ticket, &unknown),
            }
        }
        self.take_events();
    }

    /// For each request, whether a later one of its client may have written to its slot.
    fn overtaken(&mut self, fates: &[(Ticket, Fate)]) -> Vec<bool> {
        let mut applied: HashMap<Option<ClientHandle>, Vec<Applied>> = HashMap::default();
        let (mut overtaken, mut last) = (Vec::new(), None);
        for (ticket, fate) in fates.iter().rev() {
            let request = ticket.request;
            // The parts of one request come in a row, and there may be thousands.
            let known = last.filter(|(own, _)| *own == request).map(|(_, slot)| slot);
            let slot = known.unwrap_or_else(|| self.slot_of(request));
            last = Some((request, slot));
            let later = applied.entry(self.clients.request(request).client()).or_default();
            let conflicts = |write: &Applied| write.slot.zip(slot).is_none_or(|(a, b)| a == b);
            overtaken.push(later.iter().any(|write| write.request != request && conflicts(write)));
            let has_written = ticket.effect != Effect::Read && !matches!(fate, Fate::NotRun);
            if has_written && later.last().is_none_or(|write| write.request != request) {
                later.push(Applied { request, slot });
            }
        }
        overtaken.reverse();
        overtaken
    }

    /// The one slot of all a request's keys.
    fn slot_of(&mut self, request: RequestHandle) -> Option<Slot> {
        let (frame, mut scanner) = (self.clients.request(request).bytes().frame(), self.spares.scanner());
        let slot = {
            let (args, mut keys) = (scanner.split(&frame), KeyList::new());
            if let Some(command) = self.routing.command(args) {
                command.keys.find(args, 0, &mut keys);
            }
            let mut slots = keys.iter().map(|key| Slot::in_cluster(key.name));
            slots.next().filter(|&first| slots.all(|slot| slot == first))
        };
        self.spares.keep_scanner(scanner);
        slot
    }
}
