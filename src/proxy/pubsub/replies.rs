//! Answers a request to subscribe or unsubscribe once every master has.
//!
//! By then a new subscription stands everywhere, and the messages from before an unsubscription are in.

use bytes::Bytes;

use super::changes::Change;
use super::{PubSub, verb};
use crate::command::Channel;
use crate::proxy::backend::Backend;
use crate::proxy::client::Clients;
use crate::proxy::handle::{ClientHandle, Ticket};
use crate::proxy::rules::{Reply, reply};
use crate::resp::{Protocol, write};

/// Appends one confirmation. `counts` are the client's subscriptions after it.
pub fn write_confirmation(
    out: &mut Vec<u8>,
    protocol: Protocol,
    (kind, joins): (Channel, bool),
    name: Option<&[u8]>,
    [channels, patterns, sharded]: [usize; 3],
) {
    write::push(out, protocol, 3);
    write::bulk(out, verb(kind, joins));
    match name {
        Some(name) => write::bulk(out, name),
        None => write::null(out, protocol),
    }
    // Redis counts channels and patterns together, and sharded channels apart.
    write::integer(out, if kind == Channel::Sharded { sharded } else { channels + patterns });
}

impl PubSub {
    /// The next change that is over. Once its client has the reply, it must go to [`PubSub::release`].
    pub fn poll_reply<J>(
        &mut self,
        clients: &mut Clients<J>,
        backend: &mut Backend,
    ) -> Option<(Option<ClientHandle>, Ticket, Reply)> {
        self.is_due = false;
        let change = self.changes.first()?;
        let is_open = change.client.is_some() && change.refusal.is_none() && !self.topics.is_empty();
        let mut unlinked = None;
        for (shard, feed) in self.feeds.iter().enumerate() {
            if !is_open || !backend.is_reachable(shard) {
                continue;
            }
            if !feed.is_live() {
                unlinked = Some(shard);
            } else if feed.position().is_some_and(|position| position <= change.serial) {
                return None;
            }
        }
        // No link opens to a master that runs a script.
        let arrived = clients.request(change.ticket.request).arrived();
        let busy = unlinked.and_then(|shard| backend.busy_since(shard, arrived)).cloned();
        if unlinked.is_some() && busy.is_none() && self.now < change.deadline {
            return None;
        }
        let mut change = self.changes.pop()?;
        let Some(client) = change.client else { return Some((None, change.ticket, reply::OK)) };
        if let Some(shard) = unlinked.filter(|_| change.joins) {
            let cause = backend.connect_error(shard).unwrap_or("its master does not answer");
            change.refusal =
                busy.or_else(|| Some(reply::not_applied(&self.view.topology.shards[shard].name, cause)));
        }
        // `CLIENT REPLY` silences errors, but no confirmation.
        clients.request_mut(change.ticket.request).silent &= change.refusal.is_some();
        let ticket = change.ticket;
        let reply = self.apply(backend, client, clients.session(client).mode.protocol, change);
        Some((Some(client), ticket, reply))
    }

    fn apply(
        &mut self,
        backend: &mut Backend,
        client: ClientHandle,
        protocol: Protocol,
        change: Change,
    ) -> Reply {
        let Change { kind, joins, mut names, refusal, .. } = change;
        if names.is_empty() {
            names = self.topics.names_of(client, kind);
            names.retain(|name: &Bytes| self.topics.is_confirmed(client, kind, name));
        }
        let mut out = Vec::new();
        if names.is_empty() {
            write_confirmation(&mut out, protocol, (kind, joins), None, self.counts(client));
        }
        if joins && refusal.is_none() {
            self.note_skipped_masters();
        }
        for topic in names.into_iter().map(|name| (kind, name)) {
            let was_last = match joins {
                true => self.topics.end_join(client, &topic, refusal.is_none()),
                false => self.topics.end_leave(client, &topic),
            };
            write_confirmation(&mut out, protocol, (kind, joins), Some(&topic.1), self.counts(client));
            if was_last {
                self.drop_topic(backend, &topic);
            }
        }
        refusal.unwrap_or(out.into())
    }

    /// A subscription does not wait for a master that is out of reach, but others may still reach that.
    fn note_skipped_masters(&mut self) {
        let is_first = !self.topics.has_subscribers();
        for (feed, shard) in self.feeds.iter_mut().zip(&self.view.shards) {
            if is_first {
                feed.close_gap();
            }
            if !feed.is_live() {
                feed.open_gap(shard.master.clone(), self.now);
            }
        }
    }
}
