//! Carries the links over to a new view, and tells when nothing of the old one is in flight.

use std::mem;
use std::sync::Arc;

use super::link::{Expect, Link, LinkKind};
use super::shard::{MASTER, Node, Shard};
use super::witness::Witness;
use super::{Backend, Event};
use crate::hub::{Endpoint, Gate, Settings, View, is_same_process};
use crate::proxy::handle::{LinkHandle, Ticket};

impl Backend {
    pub fn links_of_kind(&self, kind: LinkKind) -> Vec<LinkHandle> {
        self.links.select(|link| link.kind == kind)
    }

    /// The links that must be closed before `view` is adopted.
    pub fn out_of_service_in(&self, view: &View) -> Vec<LinkHandle> {
        self.links.select(|link| self.place_in(view, link).is_none())
    }

    pub fn adopt(&mut self, view: Arc<View>, settings: Arc<Settings>) {
        self.settings = settings;
        if self.shards.is_empty() || !Arc::ptr_eq(&view, &self.view) {
            (0..self.shards.len()).for_each(|shard| self.abandon_writes_if_master_leaves(shard, &view));
            for link in self.links.select(|_| true) {
                if let Some(place) = self.place_in(&view, &self.links[link]) {
                    (self.links[link].shard, self.links[link].node) = place;
                }
            }
            self.rebuild_shards(&view);
            self.view = view;
        }
        self.keep_links_open();
    }

    /// Gives up on the unconfirmed writes, if `view` takes the shard's master out of service,
    /// or shows that it has been another's replica, so that its offsets mean something else now.
    fn abandon_writes_if_master_leaves(&mut self, shard: usize, view: &View) {
        let state = &mut self.shards[shard];
        let stays = view.position(state.id).map(|at| &view.shards[at]).is_some_and(|next| {
            !state.unconfirmed.follow_history(&next.replid)
                && next.gate != Gate::Down
                && is_same_process(state.nodes[MASTER].endpoint.as_ref(), next.master.as_ref())
        });
        if !stays {
            self.abandon_unconfirmed(
                shard,
                "its master was lost before a replica confirmed the write",
                Event::Lost,
                |_| true,
            );
        }
    }

    /// The positions that a link's shard and node have in `view`, if it may stay open.
    fn place_in(&self, view: &View, link: &Link) -> Option<(usize, usize)> {
        let state = &self.shards[link.shard];
        let shard = view.position(state.id)?;
        // A master that is down may only be slow, and its subscribers would miss what it publishes next.
        let outlasts_down = link.kind == LinkKind::Subscriptions;
        let next = Some(&view.shards[shard]).filter(|next| next.gate != Gate::Down || outlasts_down)?;
        let old = state.nodes[link.node].endpoint.as_ref();
        let fits = |new: &Endpoint| {
            is_same_process(old, Some(new))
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
            let mut state = known.unwrap_or_else(|| Shard::new(shard.id));
            let mut replicas = mem::take(&mut state.nodes);
            let master = replicas.remove(MASTER);
            state.nodes.push(carry_over(&mut vec![master], next.master.as_ref()));
            state.nodes.extend(next.replicas.iter().map(|endpoint| Node {
                witness: next.witnesses.contains(endpoint).then(Witness::default),
                ..carry_over(&mut replicas, Some(endpoint))
            }));
            state.unconfirmed.follow_history(&next.replid);
            state.is_due = false;
            self.shards.push(state);
        }
    }

    /// Notes on each link how many replies must come before the worker has settled, and interrupts the
    /// blocked commands among them. `would_hold` is given a blocked command with its shard and database, and
    /// says whether the new view would make it wait.
    pub fn begin_settling(&mut self, would_hold: impl Fn(Ticket, usize, u32) -> bool) {
        for handle in self.links.select(|_| true) {
            let link = &self.links[handle];
            let is_held = |(ticket, _)| would_hold(ticket, link.shard, link.mode.db);
            let drains = matches!(self.gate(link.shard), Gate::Held | Gate::Flipping)
                && matches!(
                    link.kind,
                    LinkKind::Shared(_) | LinkKind::Reads(_) | LinkKind::Steps(_) | LinkKind::Pooled
                )
                && (!link.blocks || link.tickets().next_back().is_some_and(is_held));
            let last = link.entries.iter().rposition(|entry| matches!(entry.expect, Expect::Reply(_)));
            let link = &mut self.links[handle];
            if link.blocks && link.replies_to_settle == 0 {
                link.progress = self.now;
            }
            // A command that is being interrupted stays so.
            let drains = drains || (link.blocks && link.replies_to_settle > 0);
            link.replies_to_settle = last.filter(|_| drains).map_or(0, |last| last + 1);
            if link.replies_to_settle > 0 {
                self.unblock(handle);
            }
        }
    }

    /// The backend's part of [`crate::hub::Hub::settled`].
    pub fn has_settled(&self) -> bool {
        let is_drained = |(position, shard): (usize, &Shard)| match self.gate(position) {
            Gate::Down | Gate::Open => true,
            Gate::Flipping => shard.stale.is_empty(),
            Gate::Held => shard.stale.is_empty() && shard.unconfirmed.is_empty(),
        };
        self.shards.iter().enumerate().all(is_drained)
            && self.links.values().all(|link| link.replies_to_settle == 0 && link.held_replies.is_none())
    }
}

/// The state of the node at `endpoint`, taken from `known` if it is there.
fn carry_over(known: &mut Vec<Node>, endpoint: Option<&Endpoint>) -> Node {
    let position = known.iter().position(|node| is_same_process(node.endpoint.as_ref(), endpoint));
    let node = position.map(|position| known.swap_remove(position)).unwrap_or_default();
    // A new view may be what the node was waiting for, so it gets a fresh start.
    Node { endpoint: endpoint.cloned(), links: node.links, ..Node::default() }
}
