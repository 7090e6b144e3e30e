//! What becomes of the requests on a link that is lost, or whose node turns requests away.
//!
//! A request is sent again only if it cannot have been applied, or is a read, and no later write of
//! its client can have been applied either. So nothing runs twice and nothing runs out of order.

use std::collections::HashSet;
use std::time::Duration;

use crate::command::Effect;
use crate::net::NodeError;
use crate::proxy::io::{Frame, Payload};
use crate::proxy::rules::{Reply, reply};
use crate::proxy::shared::Letter;
use crate::proxy::state::{Duty, Fault, Link, LinkKey, MASTER, Purpose, Ticket, Worker};
use crate::resp::Value;

/// A request that has been on this many lost links may be what breaks them.
const MAX_FAILURES: u16 = 4;
/// One that had been blocked this long on a link did not break it.
const LONG_BLOCKED: Duration = Duration::from_millis(500);

enum Fate {
    /// Never written, or turned away by the node.
    NotRun,
    Unanswered,
    Answered(Payload),
}

enum Verdict {
    Retry,
    Accept(Payload),
    Fail(Reply),
}

impl Worker {
    /// Keeps a reply back. Reads behind a rejected write saw old data, but whether they can be
    /// repeated shows only once all that was sent has been answered; the answer to `ROLE` marks that.
    pub(super) fn doubt(&mut self, key: LinkKey, ticket: Ticket, reply: Frame) {
        if self.links[key].doubted.is_none() {
            self.link_due(key).ask(Purpose::Role, &["ROLE"]);
        }
        self.links[key].doubted.get_or_insert_default().push((ticket, Payload::of(reply)));
    }

    pub(super) fn close_link(&mut self, key: LinkKey, fault: Fault) {
        let mut link = self.links.remove(key);
        // A node with a full client table, or one that wants a password, says so and closes.
        let fault = match (link.fault.take().unwrap_or(fault), link.greeting.as_deref()) {
            _ if link.forsaken => Fault::Unneeded,
            (Fault::Broken(_), Some([Value::Error(error), ..])) => Fault::broken(NodeError::refused(error)),
            (fault, _) => fault,
        };
        self.detach(key, &link);
        if let Some(client) = link.lessee.filter(|_| link.forsaken && link.blocks) {
            self.drop_requests(client);
        }
        match fault {
            Fault::Unneeded | Fault::Dismissed => {}
            _ if !link.is_ready() => {
                self.back_off(link.shard, link.node, &fault);
            }
            _ => self.hub.suspect(self.shards[link.shard].id),
        }
        let fates = self.fates(&mut link, &fault);
        let is_write = |ticket: &Ticket| self.requests[ticket.request].effect != Effect::Read;
        let may_run_on =
            fates.iter().any(|(ticket, fate)| matches!(fate, Fate::Unanswered) && is_write(ticket));
        if let Some(client_id) = link.client_id.filter(|_| may_run_on && fault != Fault::Unneeded) {
            self.announce_zombie(&link, client_id);
        }
        for (ticket, verdict) in self.judge(link.shard, fates, &fault) {
            match verdict {
                Verdict::Retry => self.retry(ticket),
                Verdict::Accept(reply) => self.accept_reply(link.shard, ticket, reply.frame()),
                Verdict::Fail(error) => self.answer_with(ticket, &error),
            }
        }
    }

    fn detach(&mut self, key: LinkKey, link: &Link) {
        let shard = &mut self.shards[link.shard];
        shard.nodes[link.node].links.retain(|&(_, own)| own != key);
        shard.idle.retain(|&own| own != key);
        shard.fresh_watches.retain(|&(own, _)| own != key);
        match link.duty {
            Duty::Errands => shard.killing = 0,
            Duty::Confirmations => shard.confirming = 0,
            // Messages are lost until it is back.
            Duty::Subscriptions => _ = self.shard_due(link.shard),
            Duty::Shared(_) | Duty::Lent => {}
        }
        if let Some(client) = link.lessee {
            let client = self.client_due(client);
            client.leases.retain(|own| *own != key);
            if let Some(watch) = &mut client.session.watch {
                watch.link.take_if(|own| *own == key);
            }
        }
    }

    /// Closing a link does not cancel its writes, which could overwrite newer ones from any worker.
    fn announce_zombie(&mut self, link: &Link, client_id: i64) {
        if link.node == MASTER {
            let shard = self.shards[link.shard].id;
            self.shard_due(link.shard).bury(link.run_id.clone(), client_id);
            for worker in (0..self.crew.size()).filter(|&worker| worker != self.number) {
                self.crew.send(worker, Letter::Zombie { shard, run_id: link.run_id.clone(), client_id });
            }
        }
    }

    fn fates(&self, link: &mut Link, fault: &Fault) -> Vec<(Ticket, Fate)> {
        let doubted = link.doubted.take().unwrap_or_default().into_iter().map(|(ticket, reply)| {
            let text = reply.frame();
            // A script can return any error that it likes, after it has written.
            // In a transaction, which is a fan-out, such an error would be inside the reply.
            let request = &self.requests[ticket.request];
            let believable = !request.runs_script
                || request.job.is_fanout()
                || *fault == (Fault::Rejected { demoted: true });
            let fate = match fault {
                _ if believable && reply::turns_away(&text) => Fate::NotRun,
                Fault::Dismissed => Fate::Unanswered,
                _ => Fate::Answered(reply),
            };
            (ticket, fate)
        });
        let was_sent = |position| position < link.output.written();
        let unanswered = link.tickets().map(|(ticket, entry)| {
            (ticket, if was_sent(entry.position) { Fate::Unanswered } else { Fate::NotRun })
        });
        doubted.chain(unanswered).collect()
    }

    fn judge(&mut self, shard: usize, fates: Vec<(Ticket, Fate)>, fault: &Fault) -> Vec<(Ticket, Verdict)> {
        let (name, timeout) = (&self.view.topology.shards[shard].name, self.settings.config.backend.timeout);
        let mut wrote_later = HashSet::new();
        let mut verdicts = Vec::with_capacity(fates.len());
        for (ticket, fate) in fates.into_iter().rev() {
            let request = &mut self.requests[ticket.request];
            let may_have_written = request.effect != Effect::Read && !matches!(fate, Fate::NotRun);
            let blocks = request.job.blocks();
            if blocks && self.now - request.arrived > LONG_BLOCKED {
                request.failures = 0;
            }
            request.failures = request.failures.saturating_add((*fault != Fault::Dismissed).into());
            let overdue = *fault == Fault::Timeout && !blocks && self.now - request.arrived >= timeout;
            // A split request is on many links, which may all be lost at once.
            let hopeless = overdue || u16::from(request.failures) > MAX_FAILURES + request.pending;
            let repeatable = !may_have_written && !hopeless && !wrote_later.contains(&request.client);
            if may_have_written {
                wrote_later.insert(request.client);
            }
            let verdict = match fate {
                _ if repeatable => Verdict::Retry,
                Fate::Answered(reply) => Verdict::Accept(reply),
                Fate::Unanswered if may_have_written => Verdict::Fail(reply::outcome_unknown(name, fault)),
                Fate::Unanswered => Verdict::Fail(reply::no_reply(name, fault)),
                Fate::NotRun => Verdict::Fail(reply::not_applied(name, fault)),
            };
            verdicts.push((ticket, verdict));
        }
        verdicts.reverse();
        verdicts
    }
}
