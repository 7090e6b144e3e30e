//! Finds the clients who must hear that keys have changed, or that the table has no room for them.

use std::mem;

use super::Tracking;
use super::table::Readers;
use crate::proxy::client::Clients;
use crate::resp::{Elements, bulk, write};
use crate::topology::is_internal_key;

/// What the table may take for each key that it may have, beyond its own entries, and the least in all.
const BYTES_PER_KEY: usize = 128;
const LEAST_BYTES: usize = 16 << 20;

pub(super) fn encode(keys: &[&[u8]]) -> Vec<u8> {
    let mut encoded = Vec::new();
    write::command(&mut encoded, keys);
    encoded
}

impl Tracking {
    pub(super) fn take_changes<J>(&mut self, clients: &mut Clients<J>, shard: usize, names: Elements) {
        let mut broadcast = Vec::new();
        for key in names.filter_map(bulk) {
            let is_broadcast = self.prefixes.keys().any(|prefix| key.starts_with(prefix));
            if (!is_broadcast && self.table.get(key).is_none()) || !self.may_own(shard, key) {
                continue;
            }
            if let Some(readers) = self.table.remove(key) {
                self.tell_readers(clients, key, &readers, true);
            }
            broadcast.extend(is_broadcast.then_some(key));
        }
        if !broadcast.is_empty() {
            self.broadcast(clients, &broadcast);
        }
    }

    /// Changes on a shard that owns the name in no database are the copier's doing.
    fn may_own(&self, shard: usize, key: &[u8]) -> bool {
        /// With more databases, asking about each costs more than a needless invalidation.
        const ASKED: u32 = 64;
        let (databases, router) = (self.view.facts.databases, &self.view.router);
        !is_internal_key(key)
            && (databases > ASKED || (0..databases).any(|db| router.shard(db, key) == shard))
    }

    fn tell_readers<J>(
        &mut self,
        clients: &mut Clients<J>,
        key: &[u8],
        readers: &Readers,
        has_changed: bool,
    ) {
        let encoded = encode(&[key]);
        for (client, read) in readers.iter() {
            // An entry can be older than the client that has its handle now.
            let Some(tracker) = self.trackers.get_mut(&client).filter(|own| own.since < read) else {
                continue;
            };
            let session = clients.session(client);
            let is_wanted =
                session.sees(key) && session.tracking.as_ref().is_some_and(|options| !options.bcast);
            if is_wanted && !(has_changed && tracker.own_writes.suppress(key, read)) {
                self.invalidate(clients, client, Some(&encoded), Some(read));
            }
        }
    }

    /// One message for each prefix, as from Redis.
    fn broadcast<J>(&mut self, clients: &mut Clients<J>, keys: &[&[u8]]) {
        let prefixes = mem::take(&mut self.prefixes);
        for (prefix, listeners) in &prefixes {
            let matching: Vec<_> = keys.iter().copied().filter(|key| key.starts_with(prefix)).collect();
            let encoded = encode(&matching);
            for &client in listeners.iter().filter(|_| !matching.is_empty()) {
                let (Some(tracker), session) = (self.trackers.get_mut(&client), clients.session(client))
                else {
                    continue;
                };
                if session.sees_all() && tracker.own_writes.is_empty() {
                    self.invalidate(clients, client, Some(&encoded), None);
                    continue;
                }
                let mut own = matching.clone();
                own.retain(|key| session.sees(key) && !tracker.own_writes.suppress(key, tracker.last_read));
                if !own.is_empty() {
                    self.invalidate(clients, client, Some(&encode(&own)), None);
                }
            }
        }
        self.prefixes = prefixes;
    }

    /// Sends the null invalidation to the clients that may have cached anything, or else `to_all`.
    pub(super) fn invalidate_all<J>(&mut self, clients: &mut Clients<J>, to_all: bool) {
        (self.table, self.cleared_at, self.is_due) = (Default::default(), self.now, true);
        let mut told = Vec::new();
        for (&client, tracker) in &mut self.trackers {
            tracker.own_writes = Default::default();
            // Under `BCAST` its cache may be filled through other connections.
            let bcast = clients.session(client).tracking.as_ref().is_some_and(|options| options.bcast);
            if mem::take(&mut tracker.has_read) || bcast || to_all {
                told.push(client);
            }
        }
        told.into_iter().for_each(|client| self.invalidate(clients, client, None, None));
    }

    /// Invalidates random keys while all workers together have too many, and this one more than its share.
    pub(super) fn limit_table<J>(&mut self, clients: &mut Clients<J>) {
        let limit = self.shared.tracking_limit.within(self.max_keys);
        let room = limit.saturating_sub(self.others_keys).max(limit / self.shared.workers());
        while self.table.keys() > room || self.table.bytes() > (room * BYTES_PER_KEY).max(LEAST_BYTES) {
            let index = self.random.usize(..self.table.keys());
            if let Some((key, readers)) = self.table.remove_at(index) {
                self.tally.tracking.evictions.add(1);
                self.tell_readers(clients, key.bytes(), &readers, false);
            }
        }
    }
}
