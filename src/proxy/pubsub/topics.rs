//! Who among a worker's clients listens to what. The worker subscribes once for them all.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;

use crate::command::Channel;
use crate::proxy::handle::ClientHandle;
use crate::proxy::shared::Shared;

/// What a subscription costs beyond its name, for the limit on a client's memory.
const OVERHEAD: usize = 256;

/// A channel, a pattern or a sharded channel.
pub type Topic = (Channel, Bytes);

pub struct Topics {
    /// For each kind and name, its listeners by the index of their handles.
    listeners: [HashMap<Bytes, BTreeMap<usize, Listener>>; 3],
    clients: HashMap<ClientHandle, Interests>,
    /// The confirmed subscriptions of all clients.
    confirmed: usize,
    shared: Arc<Shared>,
}

/// One client's subscription to one topic. It exists while it is confirmed or a request to subscribe is under
/// way.
#[derive(Clone, Copy, Default)]
pub struct Listener {
    /// The last reply to the client said that it subscribes.
    pub is_confirmed: bool,
    /// Its last request asked to subscribe, so `PUBLISH` counts it.
    is_counted: bool,
    joins_under_way: u32,
}

impl Listener {
    /// Whether it subscribes, whatever becomes of its requests.
    pub fn is_steady(self) -> bool {
        self.is_confirmed && self.is_counted && self.joins_under_way == 0
    }
}

#[derive(Default)]
struct Interests {
    names: [BTreeSet<Bytes>; 3],
    confirmed: [usize; 3],
    bytes: usize,
}

impl Topics {
    pub fn new(shared: Arc<Shared>) -> Topics {
        Topics { listeners: Default::default(), clients: HashMap::default(), confirmed: 0, shared }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.clients.is_empty()
    }

    pub fn has_subscribers(&self) -> bool {
        self.confirmed > 0
    }

    /// The clients with a confirmed subscription, in no order.
    pub fn subscribers(&self) -> Vec<ClientHandle> {
        self.clients.iter().filter(|(_, own)| own.confirmed != [0; 3]).map(|(client, _)| *client).collect()
    }

    pub fn all(&self, kind: Channel) -> Vec<Topic> {
        let names: BTreeSet<_> = self.listeners[kind as usize].keys().collect();
        names.into_iter().map(|name| (kind, name.clone())).collect()
    }

    pub fn names_of(&self, client: ClientHandle, kind: Channel) -> Vec<Bytes> {
        self.clients.get(&client).iter().flat_map(|own| &own.names[kind as usize]).cloned().collect()
    }

    /// The client's confirmed subscriptions of each kind.
    pub fn counts(&self, client: ClientHandle) -> [usize; 3] {
        self.clients.get(&client).map_or([0; 3], |own| own.confirmed)
    }

    /// The memory that the client's subscriptions take.
    pub fn bytes(&self, client: ClientHandle) -> usize {
        self.clients.get(&client).map_or(0, |own| own.bytes)
    }

    /// What they would take with `more`.
    pub fn cost<'a>(&self, client: ClientHandle, more: impl Iterator<Item = &'a [u8]>) -> usize {
        self.bytes(client) + more.map(|name| name.len() + OVERHEAD).sum::<usize>()
    }

    pub fn listeners(&self, kind: Channel, name: &[u8]) -> impl Iterator<Item = (ClientHandle, Listener)> {
        let listeners = self.listeners[kind as usize].get(name).into_iter().flatten();
        listeners.map(|(index, listener)| (ClientHandle::new(*index), *listener))
    }

    pub fn is_confirmed(&self, client: ClientHandle, kind: Channel, name: &[u8]) -> bool {
        let listener = self.listeners[kind as usize].get(name).and_then(|all| all.get(&client.index()));
        listener.is_some_and(|listener| listener.is_confirmed)
    }

    pub fn begin_join(&mut self, client: ClientHandle, topic: &Topic) {
        let (kind, name) = (topic.0 as usize, &topic.1);
        let own = self.clients.entry(client).or_default();
        if own.names[kind].insert(name.clone()) {
            own.bytes += name.len() + OVERHEAD;
            self.listeners[kind].entry(name.clone()).or_default().insert(client.index(), Listener::default());
        }
        self.update(client, topic, |own| {
            (own.is_counted, own.joins_under_way) = (true, own.joins_under_way + 1)
        });
    }

    pub fn begin_leave(&mut self, client: ClientHandle, topic: &Topic) {
        self.update(client, topic, |own| own.is_counted = false);
    }

    /// This and the next two return true if the topic has lost its last listener.
    pub fn end_join(&mut self, client: ClientHandle, topic: &Topic, is_granted: bool) -> bool {
        self.update(client, topic, |own| {
            own.joins_under_way -= 1;
            own.is_confirmed |= is_granted;
        })
    }

    pub fn end_leave(&mut self, client: ClientHandle, topic: &Topic) -> bool {
        self.update(client, topic, |own| own.is_confirmed = false)
    }

    pub fn remove(&mut self, client: ClientHandle, topic: &Topic) -> bool {
        self.update(client, topic, |own| *own = Listener::default())
    }

    /// Changes a listener, if there is one, and keeps all counts true.
    fn update(
        &mut self,
        client: ClientHandle,
        (kind, name): &Topic,
        change: impl FnOnce(&mut Listener),
    ) -> bool {
        let at = *kind as usize;
        let Some((all, own)) = self.listeners[at].get_mut(name).zip(self.clients.get_mut(&client)) else {
            return false;
        };
        let Some(listener) = all.get_mut(&client.index()) else { return false };
        let mut after = *listener;
        change(&mut after);
        let stays = after.is_confirmed || after.joins_under_way > 0;
        after.is_counted &= stays;
        let before = mem::replace(listener, after);
        match (before.is_counted, after.is_counted) {
            (false, true) => self.shared.subscribers.add(*kind, name),
            (true, false) => self.shared.subscribers.remove(*kind, name),
            _ => {}
        }
        for count in [&mut own.confirmed[at], &mut self.confirmed] {
            *count = *count + usize::from(after.is_confirmed) - usize::from(before.is_confirmed);
        }
        if stays {
            return false;
        }
        own.names[at].remove(name);
        own.bytes -= name.len() + OVERHEAD;
        if own.bytes == 0 {
            self.clients.remove(&client);
        }
        all.remove(&client.index());
        all.is_empty() && self.listeners[at].remove(name).is_some()
    }
}
