//! Hands a new view, or new settings, to every part of the worker.

use std::sync::Arc;

use super::Worker;
use crate::config::Durability;
use crate::hub::{Gate, View, is_same_process};
use crate::proxy::backend::{Fault, LinkKind};
use crate::proxy::network::Network;
use crate::resp::RequestScanner;

impl Worker {
    #[cold]
    pub(super) fn adopt(&mut self, network: &mut impl Network) {
        (self.serial, self.is_settling) = (self.hub.serial(), true);
        let (old, settings) = (self.routing.view().clone(), self.hub.settings());
        let view = self.hub.view().unwrap_or_else(|| old.clone());
        self.clients.adopt(&self.hub, settings.clone());
        self.pubsub.enforce_channels(&mut self.clients);
        if !Arc::ptr_eq(&view, &old) {
            // Keyspace events are filtered by owner, so those that have arrived are judged by the old view.
            for link in self.backend.links_of_kind(LinkKind::Subscriptions) {
                self.read_all(network, link);
            }
            for link in self.backend.out_of_service_in(&view) {
                self.close_link(network, link, Fault::OutOfService);
            }
            self.note_new_masters(&old, &view);
        }
        self.clients.label_metrics(&view);
        self.backend.adopt(view.clone(), settings.clone());
        self.programs.adopt(view.clone(), settings.clone());
        self.routing.adopt(view.clone(), settings);
        self.pubsub.adopt(&mut self.backend, view.clone(), self.routing.config());
        self.tracking.adopt(
            &mut self.clients,
            &mut self.backend,
            view.clone(),
            self.routing.config().clients.max_tracked_keys,
        );
        self.take_events();
        if view.topology.moved_at != old.topology.moved_at {
            self.follow_moved_keys(&old, &view);
        }
        self.backend.begin_settling(|ticket, shard, db| {
            let frame = self.clients.request(ticket.request).bytes().frame();
            self.routing.would_hold(shard, RequestScanner::default().split(&frame), db)
        });
        // The view may open a shard whose journal has locked some keys.
        self.programs.take_notices(&mut self.routing);
        self.programs.advance(&mut self.clients, &mut self.routing, &mut self.backend);
        self.clients.wake_waiting();
    }

    /// Tells the sessions whose writes a change of master may have lost, so that `WAIT` does not vouch for them.
    fn note_new_masters(&mut self, old: &View, new: &View) {
        let is_replicated = self.routing.config().failover.durability == Durability::Replicated;
        for (position, (shard, before)) in old.topology.shards.iter().zip(&old.shards).enumerate() {
            let is_replaced = new
                .position(shard.id)
                .is_some_and(|at| !is_same_process(before.master.as_ref(), new.shards[at].master.as_ref()));
            if is_replaced {
                // Only a switchover changes the master of a `Held` shard, and it loses nothing.
                let was_lossless = is_replicated || before.gate == Gate::Held;
                for client in self.clients.select(|session| !session.writes.is_empty()) {
                    self.clients.session_mut(client).writes.note_new_master(position, was_lossless);
                }
            }
        }
    }

    /// After keys have moved, sessions no longer know where their writes are, and watches on those keys are
    /// void.
    fn follow_moved_keys(&mut self, old: &View, view: &View) {
        for client in self.clients.select(|session| !session.writes.is_empty()) {
            self.clients.session_mut(client).writes.note_move();
        }

        // A watch on a key's former shard would miss the writes on its new one.
        for client in self.clients.select(|session| session.watch.is_some()) {
            let mut keys = self.clients.session(client).watch.iter().flat_map(|watch| &watch.keys);
            if keys.any(|(db, key)| old.owner(*db, key) != view.owner(*db, key)) {
                self.backend.unwatch(client);
            }
        }
    }
}
