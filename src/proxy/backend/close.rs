//! Closes a link, and says what is known of each request that was on it.

use std::time::Duration;

use super::Backend;
use super::fault::Fault;
use super::link::{Expect, Link, LinkKind};
use super::retry::Fate;
use super::shard::MASTER;
use crate::command::Effect;
use crate::net::NodeError;
use crate::proxy::buffer::Frame;
use crate::proxy::handle::{ClientHandle, LinkHandle, Scripted, Ticket};
use crate::proxy::network::{Network, Peer};
use crate::proxy::rules::{redirection, reply};
use crate::proxy::shared::StaleConnection;
use crate::resp::Value;

/// Control takes a replica out of service after this much silence.
const SLOW_REPLICA: Duration = Duration::from_millis(500);

/// A link that was closed.
pub struct Loss {
    pub shard: usize,
    pub fault: Fault,
    /// See [`super::retry::Policy`].
    pub silence: Duration,
    pub stall: Duration,
    /// Its requests, in the order in which they were queued.
    pub fates: Vec<(Ticket, Fate)>,
    /// Set if the master may still run some of them. The other workers must be told.
    pub stale: Option<StaleConnection>,
    /// The client that hung up while it was blocked on this link.
    pub left: Option<ClientHandle>,
}

impl Backend {
    /// Holds a reply back, once the node has turned a request away. Reads behind a rejected write saw old
    /// data, but whether they can be repeated is known only when all that was sent has been answered. So a
    /// `ROLE` is queued last, and its answer closes the link.
    pub(super) fn hold_reply(&mut self, handle: LinkHandle, ticket: Ticket, reply: Frame) {
        if self.links[handle].held_replies.is_none() {
            self.link_due(handle).ask(Expect::Role, &["ROLE"]);
        }
        self.links[handle].held_replies.get_or_insert_default().push((ticket, reply.into()));
    }

    /// `None` if it is closed already.
    pub fn close(&mut self, network: &mut impl Network, handle: LinkHandle, fault: Fault) -> Option<Loss> {
        self.links.get(handle)?;
        let mut link = self.links.remove(handle);
        network.close(Peer::Link(handle));
        let in_cluster = self.view.topology.shards[link.shard].in_cluster;
        let first_held = link.held_replies.iter().flatten().next().filter(|_| in_cluster);
        let redirected = first_held.and_then(|(_, reply)| redirection::cause_of_refusal(&reply.frame()));
        let fault = match (fault, link.handshake.as_deref()) {
            _ if link.is_unneeded || link.half_closed => Fault::Unneeded,
            (Fault::Rejected { demoted: false }, _) if let Some(cause) = redirected => {
                Fault::Redirected(cause)
            }
            // A node with a full client table, or one that wants a password, says so and closes.
            (Fault::Broken(_), Some([Value::Error(error), ..])) => Fault::broken(NodeError::refused(error)),
            (fault, _) => fault,
        };
        self.detach(handle, &link);
        let (shard, id) = (link.shard, self.shards[link.shard].id);
        if link.node == MASTER && matches!(&fault, Fault::Broken(cause) if cause.contains("BUSY ")) {
            self.suspect_script(shard);
        }
        if !matches!(fault, Fault::Unneeded | Fault::OutOfService | Fault::TooLarge | Fault::Redirected(_)) {
            self.hub.suspect(id);
            if !link.is_ready() {
                self.back_off(shard, link.node, &fault);
            }
        }
        let fates = fates(&mut link, &fault, in_cluster);
        let may_run_on = |(ticket, fate): &(Ticket, Fate)| {
            matches!(fate, Fate::Unanswered) && ticket.effect != Effect::Read
        };
        let is_stale = link.node == MASTER && fault != Fault::Unneeded && fates.iter().any(may_run_on);
        let stale = (link.client_id.filter(|_| is_stale))
            .map(|client_id| StaleConnection { run_id: link.run_id.clone(), client_id });
        if let Some(stale) = &stale {
            self.note_stale(id, stale.clone());
        }
        Some(Loss {
            shard,
            fault,
            silence: self.now - link.progress,
            stall: self.least_stall(link.node),
            fates,
            stale,
            left: link.owner.filter(|_| link.half_closed && link.blocks),
        })
    }

    /// A little less than the silence after which the node is given up, since control has its own clock.
    fn least_stall(&self, node: usize) -> Duration {
        let limit = if node == MASTER { self.config().failover.down_after } else { SLOW_REPLICA };
        limit.min(self.config().backend.timeout).mul_f64(0.8)
    }

    fn detach(&mut self, handle: LinkHandle, link: &Link) {
        let shard = &mut self.shards[link.shard];
        shard.nodes[link.node].links.retain(|&(_, own)| own != handle);
        match link.kind {
            LinkKind::Shared(_) | LinkKind::Steps(_) | LinkKind::Confirmations => {
                self.lose_offsets(link.shard, handle)
            }
            LinkKind::Reads(_) | LinkKind::Wakeups(_) | LinkKind::Rescue => {}
            LinkKind::Pooled => self.leave_pool(handle, link),
            LinkKind::Control => shard.stale.restart(),
            // Messages are lost until it is back.
            LinkKind::Subscriptions | LinkKind::Tracking => _ = self.shard_due(link.shard),
        }
    }
}

fn fates(link: &mut Link, fault: &Fault, in_cluster: bool) -> Vec<(Ticket, Fate)> {
    let held_replies = link.held_replies.take().unwrap_or_default().into_iter().map(|(ticket, reply)| {
        // A script can return any error that it likes, after it has written.
        let is_believable =
            ticket.scripted != Scripted::Alone || *fault == (Fault::Rejected { demoted: true });
        let fate = match fault {
            _ if in_cluster && redirection::cause_of_refusal(&reply.frame()).is_some() => Fate::NotRun,
            _ if is_believable && reply::turns_away(&reply.frame()) => Fate::NotRun,
            Fault::OutOfService => Fate::Unanswered,
            _ => Fate::Answered(reply),
        };
        (ticket, fate)
    });
    let unanswered = link.tickets().map(|(ticket, entry)| {
        let was_taken = entry.position < link.output.written() && *fault != Fault::TooLarge;
        (ticket, if was_taken { Fate::Unanswered } else { Fate::NotRun })
    });
    held_replies.chain(unanswered).collect()
}
