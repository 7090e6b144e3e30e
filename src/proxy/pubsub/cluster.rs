//! Subscriptions on the masters of a Redis Cluster, which differ from plain ones in two ways: they pass each
//! published message on to one another, and only a slot's master takes its sharded channels.

use super::PubSub;
use super::topics::Topic;
use crate::command::Channel;
use crate::hub::{Gate, View};
use crate::proxy::client::Clients;
use crate::resp::{bulk, elements};

/// Whether `shard` only repeats a published message that is taken from another master of its cluster.
#[inline]
pub fn repeats(view: &View, shard: usize) -> bool {
    let is_heard = |at: usize| view.topology.shards[at].in_cluster && view.shards[at].gate != Gate::Down;
    view.topology.shards[shard].in_cluster
        && (0..view.shards.len()).find(|&at| is_heard(at)).is_some_and(|at| at != shard)
}

impl PubSub {
    /// Whether `error` only says that another master of the cluster has the topic. That one is asked too.
    pub(super) fn is_elsewhere(&self, shard: usize, (kind, name): &Topic, error: &[u8]) -> bool {
        self.view.topology.shards[shard].in_cluster
            && *kind == Channel::Sharded
            && self.view.router.shard(0, name) != shard
            && (error.starts_with(b"-MOVED ") || error.starts_with(b"-CLUSTERDOWN "))
    }

    /// Takes a push that nothing asked for. A master ends the subscriptions of a slot that it gives away,
    /// so their clients must subscribe anew.
    pub(super) fn take_unasked<J>(&mut self, clients: &mut Clients<J>, shard: usize, push: &[u8]) {
        let mut words = elements(push).into_iter().flatten().map_while(bulk);
        if let (Some(b"sunsubscribe"), Some(name)) = (words.next(), words.next())
            && self.view.topology.shards[shard].in_cluster
        {
            let whom = self.topics.listeners(Channel::Sharded, name).map(|(client, _)| client).collect();
            self.disconnect(clients, whom, shard, "its cluster has moved the slot of their channel");
        }
    }
}
