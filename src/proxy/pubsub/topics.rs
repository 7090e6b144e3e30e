//! Who among a worker's clients listens to what. The worker subscribes once for them all.

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use crate::command::Channel;
use crate::proxy::handle::ClientHandle;

/// What a subscription costs beyond its name, for the limit on a client's memory.
const OVERHEAD: usize = 256;

#[derive(Default)]
pub struct Topics {
    /// For each kind and name, its clients and whether they have had their confirmation.
    listeners: [HashMap<Bytes, HashMap<ClientHandle, bool>>; 3],
    clients: HashMap<ClientHandle, Interests>,
}

#[derive(Default)]
struct Interests {
    names: [HashSet<Bytes>; 3],
    confirmed: [usize; 3],
    bytes: usize,
}

impl Topics {
    pub fn is_empty(&self) -> bool {
        self.clients.is_empty()
    }

    pub fn names(&self, kind: Channel) -> impl Iterator<Item = &Bytes> {
        self.listeners[kind as usize].keys()
    }

    pub fn names_of(&self, client: ClientHandle, kind: Channel) -> Vec<Bytes> {
        self.clients.get(&client).iter().flat_map(|own| &own.names[kind as usize]).cloned().collect()
    }

    /// The client's confirmed subscriptions of one kind.
    pub fn count(&self, client: ClientHandle, kind: Channel) -> usize {
        self.clients.get(&client).map_or(0, |own| own.confirmed[kind as usize])
    }

    /// The memory that the client's subscriptions would take with `more`.
    pub fn cost<'a>(&self, client: ClientHandle, more: impl Iterator<Item = &'a [u8]>) -> usize {
        self.clients.get(&client).map_or(0, |own| own.bytes)
            + more.map(|name| name.len() + OVERHEAD).sum::<usize>()
    }

    pub fn audience(&self, kind: Channel, name: &[u8]) -> impl Iterator<Item = ClientHandle> {
        let listeners = self.listeners[kind as usize].get(name).into_iter().flatten();
        listeners.filter(|(_, confirmed)| **confirmed).map(|(client, _)| *client)
    }

    /// Notes a subscription that is not confirmed yet. True if the worker had none of that name.
    pub fn join(&mut self, client: ClientHandle, kind: Channel, name: &[u8]) -> bool {
        let name = Bytes::copy_from_slice(name);
        let own = self.clients.entry(client).or_default();
        if !own.names[kind as usize].insert(name.clone()) {
            return false;
        }
        own.bytes += name.len() + OVERHEAD;
        let listeners = self.listeners[kind as usize].entry(name).or_default();
        listeners.insert(client, false);
        listeners.len() == 1
    }

    /// True unless it was confirmed before.
    pub fn confirm(&mut self, client: ClientHandle, kind: Channel, name: &[u8]) -> bool {
        let state = self.listeners[kind as usize].get_mut(name).and_then(|all| all.get_mut(&client));
        let (Some(confirmed @ false), Some(own)) = (state, self.clients.get_mut(&client)) else {
            return false;
        };
        *confirmed = true;
        own.confirmed[kind as usize] += 1;
        true
    }

    /// Ends a subscription. Says whether it was confirmed, and whether it was the worker's last of that name.
    pub fn leave(&mut self, client: ClientHandle, kind: Channel, name: &[u8]) -> Option<(bool, bool)> {
        let listeners = self.listeners[kind as usize].get_mut(name)?;
        let (confirmed, last) = (listeners.remove(&client)?, listeners.is_empty());
        if last {
            self.listeners[kind as usize].remove(name);
        }
        let own = self.clients.get_mut(&client)?;
        own.names[kind as usize].remove(name);
        own.confirmed[kind as usize] -= usize::from(confirmed);
        own.bytes -= name.len() + OVERHEAD;
        if own.bytes == 0 {
            self.clients.remove(&client);
        }
        Some((confirmed, last))
    }
}
