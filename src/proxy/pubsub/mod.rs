//! Subscriptions. A script publishes on whichever shard it runs, so a worker subscribes on every
//! master, once for all its clients, and a `PUBLISH` goes to one master only.
//!
//! A subscriber gets every message that it would get from one Redis, or it is disconnected.
//!
//! A *topic* is a channel, a pattern or a sharded channel. A *change* is a client's request to subscribe or
//! unsubscribe, numbered by a serial. A *feed* is the worker's link to one master, with what that has yet to
//! answer.

mod barrier;
mod changes;
mod cluster;
mod feed;
mod links;
mod messages;
mod replies;
mod topics;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

pub use messages::keyspace_event;
pub use replies::write_confirmation;

use super::backend::Backend;
use super::handle::{ClientHandle, Ticket};
use super::shared::Shared;
use super::time::Timestamp;
use crate::command::Channel;
use crate::config::Config;
use crate::hub::View;
use barrier::Barrier;
use changes::{Change, Changes};
use feed::{Feed, Purpose, probe_topic};
use topics::{Topic, Topics};

const KINDS: [Channel; 3] = [Channel::Plain, Channel::Pattern, Channel::Sharded];

/// The command that begins or ends a subscription, and the word that confirms it.
fn verb(kind: Channel, joins: bool) -> &'static str {
    let verbs =
        [["unsubscribe", "subscribe"], ["punsubscribe", "psubscribe"], ["sunsubscribe", "ssubscribe"]];
    verbs[kind as usize][usize::from(joins)]
}

pub struct PubSub {
    pub barrier: Barrier,
    shared: Arc<Shared>,
    view: Arc<View>,
    now: Timestamp,
    /// Also bounds the messages that are kept back for a client.
    max_output: usize,

    topics: Topics,
    changes: Changes,
    /// One for each shard of the view.
    feeds: Vec<Feed>,
    /// Whether a change may be ready for its reply, or the barrier out of date.
    is_due: bool,
}

/// One client's subscriptions, for changing them.
pub struct Subscriber<'a> {
    pubsub: &'a mut PubSub,
    backend: &'a mut Backend,
    client: ClientHandle,
}

impl PubSub {
    pub fn new(worker: usize, shared: Arc<Shared>, view: Arc<View>, config: &Config) -> PubSub {
        PubSub {
            barrier: Barrier::new(worker, shared.clone()),
            now: Timestamp::START,
            max_output: config.clients.max_output,
            topics: Topics::new(shared.clone()),
            changes: Changes::default(),
            feeds: view.topology.shards.iter().map(|shard| Feed::new(shard.id)).collect(),
            is_due: false,
            shared,
            view,
        }
    }

    #[inline]
    pub fn set_time(&mut self, now: Timestamp) {
        self.now = now;
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.is_due
    }

    /// Lets requests pass the subscriptions that have been confirmed.
    pub fn lower_barrier(&mut self) {
        self.announce();
    }

    pub fn subscriber<'a>(&'a mut self, backend: &'a mut Backend, client: ClientHandle) -> Subscriber<'a> {
        Subscriber { pubsub: self, backend, client }
    }

    /// The client's confirmed channels, patterns and sharded channels.
    pub fn counts(&self, client: ClientHandle) -> [usize; 3] {
        self.topics.counts(client)
    }

    /// The position of a master that has answered all changes so far.
    fn next_position(&self) -> u64 {
        self.shared.in_flight.serial() + 1
    }

    fn tell_masters(&mut self, backend: &mut Backend, purpose: Purpose, topic: &Topic, serial: u64) {
        for (shard, feed) in self.feeds.iter_mut().enumerate() {
            // A link that has just been closed is noticed when its shard is maintained.
            if feed.is_attached(backend, shard) {
                feed.send(backend, purpose, topic.clone(), serial, self.now);
            }
        }
    }

    fn drop_topic(&mut self, backend: &mut Backend, topic: &Topic) {
        self.tell_masters(backend, Purpose::Drop, topic, self.next_position());
    }
}

impl Subscriber<'_> {
    /// Whether it has a request to subscribe or unsubscribe under way.
    pub fn is_changing(&self) -> bool {
        self.pubsub.changes.has_any(self.client)
    }

    /// The memory that its subscriptions would take with `more`.
    pub fn cost<'a>(&self, more: impl Iterator<Item = &'a [u8]>) -> usize {
        self.pubsub.topics.cost(self.client, more)
    }

    /// Subscribes or unsubscribes; no names mean all. The ticket comes back from [`PubSub::poll_reply`].
    /// A master that has no link is waited for as long as `hold`.
    pub fn change(&mut self, ticket: Ticket, kind: Channel, joins: bool, names: Vec<Bytes>, hold: Duration) {
        let Subscriber { pubsub, backend, client } = self;
        let (client, serial) = (*client, pubsub.shared.in_flight.next_serial());
        let affected = if names.is_empty() { pubsub.topics.names_of(client, kind) } else { names.clone() };
        for topic in affected.into_iter().map(|name| (kind, name)) {
            if joins {
                pubsub.topics.begin_join(client, &topic);
                // Even a topic that the worker has already, so that the nodes' access rules apply.
                pubsub.tell_masters(backend, Purpose::Join, &topic, serial);
            } else {
                pubsub.topics.begin_leave(client, &topic);
            }
        }
        if !joins {
            pubsub.tell_masters(backend, Purpose::Probe, &probe_topic(), serial);
        }
        let (client, deadline) = (Some(client), pubsub.now + hold);
        pubsub.changes.push(Change { serial, client, ticket, kind, joins, names, deadline, refusal: None });
        pubsub.maintain_all(backend);
        pubsub.announce();
        pubsub.is_due = true;
    }

    pub fn leave_all(&mut self) {
        let Subscriber { pubsub, backend, client } = self;
        pubsub.is_due |= pubsub.changes.has_any(*client);
        pubsub.changes.forget(*client);
        pubsub.barrier.forget(*client);
        for kind in KINDS {
            for topic in pubsub.topics.names_of(*client, kind).into_iter().map(|name| (kind, name)) {
                if pubsub.topics.remove(*client, &topic) {
                    pubsub.drop_topic(backend, &topic);
                }
            }
        }
    }
}
