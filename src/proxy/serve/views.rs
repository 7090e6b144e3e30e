//! Adopts what control publishes, and tells control when nothing of the old view is under way.

use std::mem;
use std::sync::Arc;

use crate::config::Durability;
use crate::hub::{Endpoint, Gate, View};
use crate::proxy::rules::Accounts;
use crate::proxy::state::{Client, Duty, Fault, Link, MASTER, Node, Purpose, Shard, Worker};

impl Worker {
    pub(super) fn adopt(&mut self) {
        self.serial = self.hub.serial();
        self.settling = true;
        self.adopt_settings();
        if let Some(view) = self.hub.view() {
            self.adopt_view(view);
        }
        for shard in 0..self.shards.len() {
            self.update_clear(shard);
            self.keep_links_open(shard);
            self.shard_due(shard);
        }
        self.mark_debts();
        self.wake_waiting();
    }

    fn adopt_settings(&mut self) {
        let settings = self.hub.settings();
        self.slow = settings.config.clients.slower_than.as_micros().try_into().unwrap_or(u64::MAX);
        if Arc::ptr_eq(&settings, &self.settings) {
            return;
        }
        self.accounts = Accounts::new(&settings.config.clients);
        self.settings = settings;
        for key in self.clients.keys_where(|client| client.session.account.is_some()) {
            let account = &mut self.clients[key].session.account;
            *account = account.take().and_then(|old| self.accounts.named(old.name.as_bytes()));
            if account.is_none() {
                self.cut_off(key);
            }
        }
    }

    fn adopt_view(&mut self, view: Arc<View>) {
        if !self.shards.is_empty() && Arc::ptr_eq(&view, &self.view) {
            return;
        }
        // Keyspace events are filtered by owner, so those that have arrived are judged by the old view.
        for key in self.links.keys_where(|link| link.duty == Duty::Subscriptions) {
            self.read_all(key);
        }
        for key in self.links.keys_where(|link| self.place_in(&view, link).is_none()) {
            self.close_link(key, Fault::Dismissed);
        }
        (0..self.shards.len()).for_each(|shard| self.part_from_master(shard, &view));
        for key in self.links.keys_where(|_| true) {
            if let Some(place) = self.place_in(&view, &self.links[key]) {
                (self.links[key].shard, self.links[key].node) = place;
            }
        }
        self.rebuild_shards(&view);
        let moved = view.topology.moved_at != self.view.topology.moved_at;
        self.view = view;
        if moved {
            self.void_moved_watches();
            for client in self.clients.keys_where(|client| client.session.written_shards != 0) {
                self.clients[client].session.written_shards = u64::MAX;
            }
        }
    }

    /// Deals with the writes that `view` may cost, if it takes the shard's master out of service.
    fn part_from_master(&mut self, shard: usize, view: &View) {
        let state = &self.shards[shard];
        let next = view.topology.shards.iter().position(|own| own.id == state.id).map(|at| &view.shards[at]);
        let stays =
            next.is_some_and(|next| is_same(state.nodes[MASTER].endpoint.as_ref(), next.master.as_ref()));
        // A planned change, which loses nothing, is the only one that passes through `Held` alone.
        let lossy =
            !stays && state.gate != Gate::Held && self.config().failover.durability == Durability::Async;
        if !stays || next.is_some_and(|next| next.gate == Gate::Down) {
            self.abandon_withheld(shard, "its master was lost before a replica confirmed the write", |_| {
                true
            });
        }
        let wrote = |client: &Client| client.session.written_shards >> (shard % 64) & 1 == 1;
        if lossy && next.is_some() {
            for client in self.clients.keys_where(wrote) {
                self.clients[client].session.writes_in_doubt = true;
            }
        }
    }

    /// The positions that a link's shard and node have in `view`, if it may stay open.
    fn place_in(&self, view: &View, link: &Link) -> Option<(usize, usize)> {
        let state = &self.shards[link.shard];
        let shard = view.topology.shards.iter().position(|shard| shard.id == state.id)?;
        let next = Some(&view.shards[shard]).filter(|next| next.gate != Gate::Down)?;
        let old = state.nodes[link.node].endpoint.as_ref();
        let fits = |new: &Endpoint| {
            is_same(old, Some(new))
                && (link.run_id.as_ref().zip(new.run_id.as_ref())).is_none_or(|(a, b)| a == b)
        };
        match link.node {
            MASTER => next.master.as_ref().is_some_and(fits).then_some((shard, MASTER)),
            _ => Some((shard, 1 + next.replicas.iter().position(fits)?)),
        }
    }

    fn rebuild_shards(&mut self, view: &View) {
        let mut old = mem::take(&mut self.shards);
        self.due_shards.clear();
        for (shard, next) in view.topology.shards.iter().zip(&view.shards) {
            let known =
                old.iter().position(|own| own.id == shard.id).map(|position| old.swap_remove(position));
            let mut state = known.unwrap_or_else(|| Shard::new(shard.id, self.now));
            let mut replicas = mem::take(&mut state.nodes);
            let master = replicas.remove(MASTER);
            if !is_same(master.endpoint.as_ref(), next.master.as_ref()) && master.endpoint.is_some() {
                state.master_since = Some(self.now);
            }
            state.nodes.push(carry_over(&mut vec![master], next.master.as_ref()));
            state
                .nodes
                .extend(next.replicas.iter().map(|endpoint| carry_over(&mut replicas, Some(endpoint))));
            if mem::replace(&mut state.gate, next.gate) != next.gate {
                state.gate_since = self.now;
            }
            state.due = false;
            self.shards.push(state);
        }
        self.spare.shard_groups = vec![u16::MAX; self.shards.len()];
    }

    /// Notes on each link how much of its queue control is waiting for.
    fn mark_debts(&mut self) {
        for key in self.links.keys_where(|_| true) {
            let link = &self.links[key];
            let drains = matches!(self.shards[link.shard].gate, Gate::Held | Gate::Flipping)
                && matches!(link.duty, Duty::Shared(_) | Duty::Lent)
                && (!link.blocks || self.must_unblock(link));
            let last = link.entries.iter().rposition(|entry| matches!(entry.purpose, Purpose::Reply(_)));
            let link = &mut self.links[key];
            if link.blocks && link.owed == 0 {
                link.progress = self.now;
            }
            link.owed = last.filter(|_| drains).map_or(0, |last| last + 1);
            if link.owed > 0 {
                self.unblock(key);
            }
        }
    }

    /// See [`crate::hub::Hub::settled`].
    pub(super) fn has_settled(&self) -> bool {
        let shard_has_settled = |shard: &Shard| {
            let master = &shard.nodes[MASTER];
            let subscribed = self.topics.is_empty()
                || master.failures > 0
                || master.link(Duty::Subscriptions).is_none_or(|link| self.links[link].is_ready());
            match shard.gate {
                Gate::Down => true,
                Gate::Open => subscribed,
                Gate::Flipping => subscribed && shard.zombies.is_empty(),
                Gate::Held => subscribed && shard.zombies.is_empty() && shard.withheld.is_empty(),
            }
        };
        self.shards.iter().all(shard_has_settled)
            && self.links.values().all(|link| link.owed == 0 && link.doubted.is_none())
    }
}

/// Whether two endpoints are one process, as far as is known.
fn is_same(old: Option<&Endpoint>, new: Option<&Endpoint>) -> bool {
    old.zip(new).is_some_and(|(old, new)| {
        old.socket == new.socket && old.run_id.as_ref().zip(new.run_id.as_ref()).is_none_or(|(a, b)| a == b)
    })
}

/// The state of the node at `endpoint`, taken from `known` if it is there.
fn carry_over(known: &mut Vec<Node>, endpoint: Option<&Endpoint>) -> Node {
    let position = known.iter().position(|node| is_same(node.endpoint.as_ref(), endpoint));
    let node = position.map(|position| known.swap_remove(position)).unwrap_or_default();
    // A new view may be what the node was waiting for, so it gets a fresh start.
    Node { endpoint: endpoint.cloned(), links: node.links, ..Node::default() }
}
