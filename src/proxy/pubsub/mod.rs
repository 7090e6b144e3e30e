//! Subscriptions. A script publishes on whichever shard it runs, so a worker subscribes on every
//! master, once for all its clients, and a `PUBLISH` goes to one master only.

mod messages;
mod topics;

use std::sync::Arc;

use bytes::Bytes;

pub use messages::keyspace_event;

use super::backend::{Backend, LinkKind, MASTER, Preface};
use super::handle::{ClientHandle, LinkHandle};
use super::shared::Shared;
use crate::command::Channel;
use crate::resp::write;
use topics::Topics;

pub const KINDS: [Channel; 3] = [Channel::Plain, Channel::Pattern, Channel::Sharded];

/// The command that begins or ends a subscription, and the word that confirms it.
pub fn verb(kind: Channel, joins: bool) -> String {
    let prefix = ["", "p", "s"][kind as usize];
    format!("{prefix}{}subscribe", if joins { "" } else { "un" })
}

pub struct PubSub {
    topics: Topics,
    shared: Arc<Shared>,
}

/// One client's subscriptions, for changing them.
pub struct Subscriber<'a> {
    pubsub: &'a mut PubSub,
    backend: &'a mut Backend,
    client: ClientHandle,
}

impl PubSub {
    pub fn new(shared: Arc<Shared>) -> PubSub {
        PubSub { topics: Topics::default(), shared }
    }

    pub fn subscriber<'a>(&'a mut self, backend: &'a mut Backend, client: ClientHandle) -> Subscriber<'a> {
        Subscriber { pubsub: self, backend, client }
    }

    /// The client's confirmed subscriptions of each of the [`KINDS`].
    pub fn counts(&self, client: ClientHandle) -> [usize; 3] {
        KINDS.map(|kind| self.topics.count(client, kind))
    }

    /// Opens the master's link for subscriptions, if there are any and it has none.
    pub fn maintain(&self, backend: &mut Backend, shard: usize) {
        if self.topics.is_empty() || backend.existing_link(shard, LinkKind::Subscriptions).is_some() {
            return;
        }
        let Some(link) = backend.open_link(shard, MASTER, LinkKind::Subscriptions) else { return };
        for kind in KINDS {
            let verb = verb(kind, true);
            self.topics.names(kind).for_each(|name| backend.notify(link, &[verb.as_bytes(), name]));
        }
        write::command(backend.preface(link, Preface::Setup).tail(), &["PING"]);
    }

    /// Whether the subscriptions stand on every master that can be reached.
    pub fn has_settled(&self, backend: &Backend) -> bool {
        let stands = |shard| {
            let link = backend.existing_link(shard, LinkKind::Subscriptions);
            backend.connect_error(shard).is_some() || link.is_none_or(|link| backend.is_ready(link))
        };
        self.topics.is_empty() || (0..backend.shards()).all(stands)
    }
}

impl Subscriber<'_> {
    /// Whether any client of the worker subscribes.
    pub fn worker_subscribes(&self) -> bool {
        !self.pubsub.topics.is_empty()
    }

    /// The link that carries the subscriptions on the shard's master, once they all stand there.
    pub fn link(&mut self, shard: usize) -> Option<LinkHandle> {
        self.pubsub.maintain(self.backend, shard);
        self.backend.existing_link(shard, LinkKind::Subscriptions).filter(|&link| self.backend.is_ready(link))
    }

    pub fn counts(&self) -> [usize; 3] {
        self.pubsub.counts(self.client)
    }

    pub fn names(&self, kind: Channel) -> Vec<Bytes> {
        self.pubsub.topics.names_of(self.client, kind)
    }

    /// The memory that its subscriptions would take with `more`.
    pub fn cost<'a>(&self, more: impl Iterator<Item = &'a [u8]>) -> usize {
        self.pubsub.topics.cost(self.client, more)
    }

    /// Begins a subscription. The client hears nothing of it until it is confirmed.
    pub fn join(&mut self, kind: Channel, name: &[u8]) {
        if self.pubsub.topics.join(self.client, kind, name) {
            self.tell_masters(&verb(kind, true), name);
        }
    }

    /// Subscribes once more on one link, so that a node that refuses says so before the next reply.
    pub fn repeat(&mut self, link: LinkHandle, request: &[&[u8]]) {
        self.backend.notify(link, request);
    }

    pub fn confirm(&mut self, kind: Channel, name: &[u8]) {
        if self.pubsub.topics.confirm(self.client, kind, name) {
            self.pubsub.shared.subscribers.add(kind, name);
        }
    }

    pub fn is_confirmed(&self, kind: Channel, name: &[u8]) -> bool {
        self.pubsub.topics.audience(kind, name).any(|own| own == self.client)
    }

    pub fn leave(&mut self, kind: Channel, name: &[u8]) {
        let Some((was_confirmed, was_last)) = self.pubsub.topics.leave(self.client, kind, name) else {
            return;
        };
        if was_confirmed {
            self.pubsub.shared.subscribers.remove(kind, name);
        }
        if was_last {
            self.tell_masters(&verb(kind, false), name);
        }
    }

    pub fn leave_all(&mut self) {
        for kind in KINDS {
            self.names(kind).iter().for_each(|name| self.leave(kind, name));
        }
    }

    fn tell_masters(&mut self, verb: &str, name: &[u8]) {
        for shard in 0..self.backend.shards() {
            if let Some(link) = self.backend.existing_link(shard, LinkKind::Subscriptions) {
                self.backend.notify(link, &[verb.as_bytes(), name]);
            }
        }
    }
}
