//! Keeps a link for subscriptions on every master, and disconnects the subscribers when one has failed them.
//!
//! Redis has no other way to tell a subscriber that it may have missed a message.

use std::mem;
use std::sync::Arc;

use super::feed::{Feed, Purpose, probe_topic};
use super::topics::Topic;
use super::{KINDS, PubSub};
use crate::config::Config;
use crate::hub::{Gate, View};
use crate::net::is_forbidden;
use crate::proxy::backend::{Backend, LinkKind, MASTER};
use crate::proxy::client::Clients;
use crate::proxy::handle::{ClientHandle, LinkHandle};
use crate::proxy::rules::{redirection, reply};
use crate::resp::{bulk, elements, is_error};

impl PubSub {
    pub fn adopt(&mut self, backend: &mut Backend, view: Arc<View>, config: &Config) {
        self.max_output = config.clients.max_output;
        let mut old = mem::take(&mut self.feeds);
        for shard in &view.topology.shards {
            let known = old.iter().position(|feed| feed.id == shard.id);
            self.feeds.push(known.map_or_else(|| Feed::new(shard.id), |at| old.swap_remove(at)));
        }
        (self.view, self.is_due) = (view, true);
        self.maintain_all(backend);
    }

    /// Disconnects the subscribers of channels that their users may no longer use, as Redis does.
    pub fn enforce_channels<J>(&self, clients: &mut Clients<J>) {
        for client in clients.select(|session| {
            session.subscribed && session.account.as_ref().is_some_and(|own| own.restricted)
        }) {
            let is_allowed = |kind| {
                self.topics
                    .names_of(client, kind)
                    .iter()
                    .all(|name| clients.session(client).may_use(kind, name))
            };
            if !KINDS.into_iter().all(is_allowed) {
                clients.cut_off(client);
            }
        }
    }

    pub(super) fn is_down(&self, shard: usize) -> bool {
        self.view.shards[shard].gate == Gate::Down
    }

    pub(super) fn maintain_all(&mut self, backend: &mut Backend) {
        (0..self.feeds.len()).for_each(|shard| self.maintain(backend, shard));
    }

    /// Notices a link that was closed, and opens one if there are subscriptions.
    #[inline]
    pub fn maintain(&mut self, backend: &mut Backend, shard: usize) {
        let feed = &mut self.feeds[shard];
        if feed.link() != backend.existing_link(shard, LinkKind::Subscriptions) {
            feed.detach(self.now);
            self.is_due = true;
        }
        if feed.link().is_none() && !self.topics.is_empty() {
            self.restore(backend, shard);
        }
    }

    #[cold]
    fn restore(&mut self, backend: &mut Backend, shard: usize) {
        let Some(link) = backend.open_link(shard, MASTER, LinkKind::Subscriptions) else { return };
        self.feeds[shard].attach(link);
        for topic in KINDS.into_iter().flat_map(|kind| self.topics.all(kind)) {
            self.feeds[shard].send(backend, Purpose::Restore, topic, 0, self.now);
        }
        self.announce();
    }

    /// Tells all workers which subscriptions their requests have to wait for.
    pub(super) fn announce(&mut self) {
        let up = self.feeds.iter().enumerate().filter(|(shard, _)| !self.is_down(*shard));
        let list = up.filter_map(|(_, feed)| Some((feed.id, feed.oldest_unconfirmed(self.now)?))).collect();
        self.barrier.announce(list);
    }

    /// Whether the subscriptions stand on every master that can be reached.
    pub fn has_settled(&self, backend: &Backend) -> bool {
        let stands = |(shard, feed): (usize, &Feed)| {
            let is_excused = self.is_down(shard) || backend.connect_error(shard).is_some();
            is_excused || feed.position() != Some(0)
        };
        self.topics.is_empty() || self.feeds.iter().enumerate().all(stands)
    }

    /// Takes a confirmation or an error.
    pub(super) fn take_answer<J>(&mut self, clients: &mut Clients<J>, shard: usize, answer: &[u8]) {
        let is_refusal = is_error(answer);
        let word = elements(answer).and_then(|mut words| bulk(words.next()?)).unwrap_or_default();
        let Some(sent) = self.feeds[shard].take_answer((!is_refusal).then_some(word)) else {
            return self.take_unasked(clients, shard, answer);
        };
        let is_refusal = is_refusal && !self.is_elsewhere(shard, &sent.topic, answer);
        self.is_due = true;
        let feed = &mut self.feeds[shard];
        if !feed.is_live() && feed.go_live(self.view.shards[shard].master.as_ref()) {
            self.disconnect_all(clients, shard, "the connection to its master was lost");
        }
        let explained =
            redirection::explain(&self.view, shard, self.view.shards[shard].master.as_ref(), answer);
        let answer = explained.as_deref().unwrap_or(answer);
        match sent.purpose {
            _ if !is_refusal => {}
            Purpose::Join => self.changes.refuse(sent.serial, answer),
            Purpose::Restore => self.take_refused_topic(clients, shard, &sent.topic, answer),
            Purpose::Drop if is_forbidden(answer) => {}
            Purpose::Drop => self.feeds[shard].drop_later(sent.topic, self.now),
            Purpose::Probe => {}
        }
    }

    fn take_refused_topic<J>(&mut self, clients: &mut Clients<J>, shard: usize, topic: &Topic, error: &[u8]) {
        let mut confirmed = Vec::new();
        for (client, listener) in self.topics.listeners(topic.0, &topic.1) {
            self.changes.refuse_joins(client, topic, error);
            confirmed.extend(listener.is_confirmed.then_some(client));
        }
        let cause = format!("its master answered {}", reply::wording(error));
        self.disconnect(clients, confirmed, shard, &cause);
    }

    /// The links that seem dead. Each must be read once more, and then asked about again.
    pub fn silent_links(&self, backend: &Backend) -> Vec<(usize, LinkHandle)> {
        let silent = self.feeds.iter().enumerate().filter(|(shard, _)| self.is_silent(backend, *shard));
        silent.filter_map(|(shard, feed)| Some((shard, feed.link()?))).collect()
    }

    pub fn is_silent(&self, backend: &Backend, shard: usize) -> bool {
        let feed = &self.feeds[shard];
        feed.is_attached(backend, shard) && feed.is_silent(backend, self.now)
    }

    /// For a silent link that is about to be closed. Its master may well be alive, behind a broken network.
    pub fn give_up<J>(&mut self, clients: &mut Clients<J>, shard: usize) {
        if self.feeds[shard].is_live() {
            self.disconnect_all(clients, shard, "the connection to its master has gone silent");
        }
    }

    pub fn tick<J>(&mut self, clients: &mut Clients<J>, backend: &mut Backend) {
        let (now, serial) = (self.now, self.next_position());
        self.maintain_all(backend);
        for shard in 0..self.feeds.len() {
            let (is_down, feed) = (self.is_down(shard), &mut self.feeds[shard]);
            if is_down {
                feed.note_down(now);
            }
            while let Some(topic) = feed.poll_leftover(now) {
                if self.topics.listeners(topic.0, &topic.1).next().is_none() {
                    feed.send(backend, Purpose::Drop, topic, serial, now);
                }
            }
            if !self.topics.has_subscribers() {
                continue;
            } else if feed.needs_probe(backend, now) {
                feed.send(backend, Purpose::Probe, probe_topic(), serial, now);
            } else if feed.is_gap_too_long(now) {
                let cause = backend.connect_error(shard).unwrap_or("its master does not answer");
                self.disconnect_all(clients, shard, cause);
            } else if !feed.is_live() {
                feed.open_gap(None, now);
            }
        }
        // Waits end as time passes.
        self.is_due |= !self.topics.is_empty();
    }

    fn disconnect_all<J>(&mut self, clients: &mut Clients<J>, shard: usize, cause: &str) {
        self.feeds.iter_mut().for_each(Feed::close_gap);
        self.disconnect(clients, self.topics.subscribers(), shard, cause);
    }

    pub(super) fn disconnect<J>(
        &self,
        clients: &mut Clients<J>,
        mut whom: Vec<ClientHandle>,
        shard: usize,
        cause: &str,
    ) {
        if whom.is_empty() {
            return;
        }
        whom.sort_unstable_by_key(|client| client.index());
        whom.iter().for_each(|&client| clients.cut_off(client));
        let (count, shard) = (whom.len(), self.view.topology.shards[shard].name.as_str());
        tracing::warn!(shard, "disconnected {count} subscribers that may have missed messages: {cause}");
    }
}
