//! Keeps a feed on every master while any client tracks, and makes up for the changes that go unheard.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::Tracking;
use super::feed::{Expect, Feed};
use crate::hub::{Gate, View, is_same_process};
use crate::net::is_forbidden;
use crate::proxy::backend::{Backend, LinkKind, MASTER};
use crate::proxy::client::Clients;
use crate::proxy::handle::LinkHandle;
use crate::proxy::rules::reply;
use crate::resp::{elements, is_error};

/// A feed that has not opened in this time is waited for no longer.
pub(super) const OPEN_TIMEOUT: Duration = Duration::from_secs(1);
/// While a master serves and has no feed, caches are emptied this often.
const GAP_NOTICE: Duration = Duration::from_millis(250);
/// The shards' reports of one `FLUSHALL` are expected within this time.
const ONE_FLUSH: Duration = Duration::from_secs(1);

impl Tracking {
    pub fn adopt<J>(
        &mut self,
        clients: &mut Clients<J>,
        backend: &mut Backend,
        view: Arc<View>,
        max_keys: usize,
    ) {
        let old = mem::replace(&mut self.view, view);
        self.max_keys = max_keys;
        if self.feeds.is_empty() {
            return;
        }
        // Changes on a shard that did not own the key were ignored, and the key may be that shard's now.
        let has_moved = old.topology.moved_at != self.view.topology.moved_at;
        // A master that had no feed left to lose may still have lost writes.
        let has_new_master = old.topology.shards.iter().zip(&old.shards).any(|(shard, before)| {
            let mut now = self.view.topology.shards.iter().zip(&self.view.shards);
            now.any(|(own, after)| {
                own.id == shard.id && !is_same_process(before.master.as_ref(), after.master.as_ref())
            })
        });
        self.open_feeds(clients, backend);
        if has_moved || has_new_master {
            self.invalidate_all(clients, false);
        }
    }

    /// Has one feed for each shard of the view.
    pub(super) fn open_feeds<J>(&mut self, clients: &mut Clients<J>, backend: &mut Backend) {
        let mut old = mem::take(&mut self.feeds);
        for shard in &self.view.topology.shards {
            let known = old.iter().position(|feed| feed.id == shard.id);
            self.feeds.push(known.map_or_else(|| Feed::new(shard.id, self.now), |at| old.swap_remove(at)));
        }
        (0..self.feeds.len()).for_each(|shard| self.maintain(clients, backend, shard));
    }

    /// Notices a link that was closed, and opens another.
    #[inline]
    pub fn maintain<J>(&mut self, clients: &mut Clients<J>, backend: &mut Backend, shard: usize) {
        if shard < self.feeds.len() && !self.is_attached(backend, shard) {
            self.reopen(clients, backend, shard);
        }
    }

    pub(super) fn is_attached(&self, backend: &Backend, shard: usize) -> bool {
        let link = self.feeds[shard].link();
        link.is_some() && link == backend.existing_link(shard, LinkKind::Tracking)
    }

    #[cold]
    fn reopen<J>(&mut self, clients: &mut Clients<J>, backend: &mut Backend, shard: usize) {
        if self.feeds[shard].detach(self.now) {
            self.invalidate_all(clients, false);
        }
        if let Some(link) = backend.open_link(shard, MASTER, LinkKind::Tracking) {
            self.feeds[shard].attach(link);
            self.feeds[shard].probe(backend, self.round, self.now);
        }
        self.is_due = true;
    }

    /// Takes whatever the feed of `shard` brings.
    #[inline(never)]
    pub fn deliver<J>(
        &mut self,
        clients: &mut Clients<J>,
        backend: &mut Backend,
        shard: usize,
        frame: &[u8],
    ) {
        self.is_due = true;
        if !frame.starts_with(b">") {
            return self.take_answer(clients, backend, shard, frame);
        }
        match elements(frame).and_then(|mut parts| elements(parts.nth(1)?)) {
            Some(names) => self.take_changes(clients, shard, names),
            None => self.take_flush(clients, shard),
        }
    }

    fn take_answer<J>(
        &mut self,
        clients: &mut Clients<J>,
        backend: &mut Backend,
        shard: usize,
        answer: &[u8],
    ) {
        let feed = &mut self.feeds[shard];
        match feed.take_expected() {
            Some(Expect::Track { .. }) if is_error(answer) => {
                let error = reply::wording(answer);
                feed.refusal = is_forbidden(&*error).then(|| error.into_owned());
            }
            Some(Expect::Track { round }) => {
                (feed.round, feed.refusal) = (round, None);
                if feed.gap_since.take().is_some() {
                    self.invalidate_all(clients, false);
                }
            }
            Some(Expect::Probe { round }) => feed.round = round,
            Some(Expect::Select) if is_error(answer) => {
                // The checks behind it read another database.
                feed.db = u32::MAX;
                self.invalidate_all(clients, false);
            }
            Some(Expect::ReadBack(check)) => self.take_read_back(clients, backend, check, answer),
            Some(Expect::Select) | None => {}
        }
    }

    /// Every client hears of a flush once. The other shards' reports reach only those who may have read in between.
    fn take_flush<J>(&mut self, clients: &mut Clients<J>, shard: usize) {
        let is_new =
            self.feeds[shard].has_flushed || self.flushed_at.is_none_or(|at| self.now - at >= ONE_FLUSH);
        if is_new {
            self.feeds.iter_mut().for_each(|feed| feed.has_flushed = false);
            self.flushed_at = Some(self.now);
        }
        self.feeds[shard].has_flushed = true;
        self.invalidate_all(clients, is_new);
    }

    /// Whether every master that can be waited for has answered `round`.
    pub(super) fn has_heard(&self, backend: &Backend, round: u64) -> bool {
        self.feeds.iter().enumerate().all(|(shard, feed)| match feed.gap_since {
            None => feed.round >= round,
            Some(since) => {
                feed.refusal.is_some() || self.now - since >= OPEN_TIMEOUT || !backend.is_reachable(shard)
            }
        })
    }

    /// The shard whose master does not allow tracking, and its error.
    pub(super) fn refusal(&self) -> Option<(&str, &str)> {
        let mut shards = self.view.topology.shards.iter().zip(&self.feeds);
        shards.find_map(|(shard, feed)| Some((shard.name.as_str(), feed.refusal.as_deref()?)))
    }

    pub(super) fn tick_feeds<J>(&mut self, clients: &mut Clients<J>, backend: &mut Backend) {
        let mut has_gap = false;
        for shard in 0..self.feeds.len() {
            self.maintain(clients, backend, shard);
            let feed = &mut self.feeds[shard];
            if feed.needs_probe(backend, self.now) {
                feed.probe(backend, self.round, self.now);
            }
            // Nothing can be read from a master that is down.
            let is_unheard = feed.gap_since.is_some_and(|since| self.now - since >= GAP_NOTICE);
            has_gap |= is_unheard && self.view.shards[shard].gate != Gate::Down;
        }
        if has_gap && self.now - self.cleared_at >= GAP_NOTICE {
            self.invalidate_all(clients, false);
        }
    }

    /// The links that seem dead. Each must be read once more, and then asked about again.
    pub fn silent_links(&self, backend: &Backend) -> Vec<LinkHandle> {
        let is_silent = |&shard: &usize| {
            self.is_attached(backend, shard) && self.feeds[shard].is_silent(backend, self.now)
        };
        (0..self.feeds.len()).filter(is_silent).filter_map(|shard| self.feeds[shard].link()).collect()
    }
}
