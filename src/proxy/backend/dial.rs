//! Opens links, and checks that each has reached the node that the view means.

use std::time::Duration;

use super::fault::Fault;
use super::link::{Expect, Link, LinkKind};
use super::shard::MASTER;
use super::{Backend, Event};
use crate::hub::Gate;
use crate::net::{self, Handshake};
use crate::proxy::handle::LinkHandle;
use crate::proxy::rules::Mode;
use crate::proxy::rules::redirection::not_a_data_node;
use crate::resp::{Protocol, ProtocolError, Value};

/// The pause after a failed attempt doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

impl Backend {
    /// Opens the node's one link of that kind, unless the node is down or has just refused one.
    #[cold]
    pub fn open_link(&mut self, shard: usize, node: usize, kind: LinkKind) -> Option<LinkHandle> {
        let mode = match kind {
            LinkKind::Shared(mode) | LinkKind::Reads(mode) | LinkKind::Steps(mode) => mode,
            LinkKind::Wakeups(db) => Mode { db, protocol: Protocol::Resp3 },
            // In RESP3 messages are pushes, which cannot be mistaken for replies.
            LinkKind::Subscriptions | LinkKind::Tracking => Mode { db: 0, protocol: Protocol::Resp3 },
            _ => Mode::default(),
        };
        let link = self.dial(shard, node, kind, mode)?;
        self.shards[shard].nodes[node].links.push((kind, link));
        Some(link)
    }

    /// Queues the handshake on a new link, which its first flush connects.
    pub(super) fn dial(
        &mut self,
        shard: usize,
        node: usize,
        kind: LinkKind,
        mode: Mode,
    ) -> Option<LinkHandle> {
        let state = &self.shards[shard].nodes[node];
        if state.endpoint.is_none() || self.gate(shard) == Gate::Down || self.now < state.retry_at {
            return None;
        }
        let mut link = Link::new(shard, node, kind, mode, self.now);
        let (name, mut handshake) = (format!("{}-{}", kind.name(), self.worker), Vec::new());
        for _ in 0..self.settings.dialer.open(&mut handshake, &name, mode.protocol, mode.db) {
            link.expect(Expect::Handshake);
        }
        link.output.tail().append(&mut handshake);
        let link = self.links.insert(link);
        self.link_due(link);
        Some(link)
    }

    pub(super) fn back_off(&mut self, shard: usize, node: usize, fault: &Fault) {
        let state = &mut self.shards[shard].nodes[node];
        state.retry_at = self.now + (FIRST_PAUSE * (1 << state.failures.min(8))).min(LONGEST_PAUSE);
        state.failures = state.failures.saturating_add(1);
        state.last_fault = fault.to_string();
    }

    /// Takes one reply of the handshake. After the last, checks the node's identity, role and epoch.
    pub(super) fn take_handshake(&mut self, handle: LinkHandle, reply: Value) -> Result<(), Fault> {
        let link = &mut self.links[handle];
        let Some(replies) = &mut link.handshake else { return Ok(()) };
        replies.push(reply);
        if link.entries.front().is_some_and(|entry| entry.expect == Expect::Handshake) {
            return Ok(());
        }
        let is_busy = |reply: &Value| matches!(reply, Value::Error(error) if error.starts_with("BUSY "));
        if link.kind == LinkKind::Rescue && replies.iter().any(is_busy) {
            link.handshake = None;
            return Ok(());
        }
        let handshake = Handshake::read(replies).map_err(Fault::broken)?;
        let (endpoint, mode) = (self.shards[link.shard].nodes[link.node].endpoint.as_ref(), handshake.mode());
        link.is_clustered = mode == net::Mode::Cluster;
        if !mode.serves_keys() && !link.is_clustered {
            return Err(Fault::Broken(not_a_data_node(endpoint, mode)));
        }
        let topology = &self.view.topology;
        let expected = endpoint.and_then(|endpoint| endpoint.run_id.as_deref());
        // A node that has come to withhold `INFO` is still served from.
        if handshake.run_id().is_some() && handshake.expect_process(expected).is_err() {
            return Err(Fault::broken("another process answers at its address"));
        } else if handshake.info.get("loading") == Some("1") {
            return Err(Fault::broken("its node is loading its data"));
        } else if handshake.info.get("role").is_some_and(|role| (role == "master") != (link.node == MASTER)) {
            return Err(Fault::broken("its node has changed its role"));
        } else if handshake.fence(&topology.id).is_some_and(|fence| fence > topology.epoch) {
            return Err(Fault::broken("this proxy's topology is outdated"));
        }
        (link.client_id, link.run_id) = (handshake.client_id, handshake.run_id().map(str::to_owned));
        link.handshake = None;
        Ok(())
    }

    /// A server whose very first reply is not RESP is of another kind.
    #[cold]
    pub(super) fn protocol_fault(&self, handle: LinkHandle, error: ProtocolError) -> Fault {
        let link = &self.links[handle];
        let endpoint = self.shards[link.shard].nodes[link.node].endpoint.as_ref();
        match link.handshake.as_deref() {
            Some([]) => Fault::Broken(not_a_data_node(endpoint, net::Mode::Foreign)),
            _ => Fault::broken(error),
        }
    }

    /// Notes the reply to one of the link's setup commands. After the last, the link takes requests.
    pub(super) fn note_setup_reply(&mut self, handle: LinkHandle) {
        let link = &mut self.links[handle];
        link.pending_setup -= 1;
        if !link.is_ready() {
            return;
        }
        let (shard, owner) = (link.shard, link.owner);
        self.shards[shard].nodes[link.node].failures = 0;
        self.events.push_back(owner.map_or(Event::WakeWaiting, Event::Wake));
        if owner.is_none() {
            self.shard_due(shard);
        }
    }
}
