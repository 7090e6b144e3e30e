//! Makes a `WAIT` or `WAITAOF` on a pooled link cover the writes that went over other links.
//!
//! Both cover only what their own link wrote. So the link first makes a dummy write, which the node
//! replicates and logs behind all the writes that it has answered.

use super::fault::Fault;
use super::link::Expect;
use super::shard::MASTER;
use super::{Backend, Event};
use crate::hash::Slot;
use crate::hub::HEARTBEAT_CHANNEL;
use crate::net::{NodeError, is_forbidden};
use crate::proxy::buffer::Frame;
use crate::proxy::handle::LinkHandle;
use crate::proxy::rules::{redirection, reply};

/// Set and at once deleted. Subscribers hear no event about it.
const DUMMY_KEY: &str = "__keyway__:wait";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DummyWrite {
    /// A message, which leaves the data alone. It is not logged, so it serves `WAITAOF` only on a
    /// master that has replicas.
    Heartbeat,
    Key,
}

impl Backend {
    /// Queues the dummy write, or the other kind if the node cannot take this one. The `WAIT` must be queued
    /// next.
    pub fn send_dummy_write(&mut self, handle: LinkHandle, dummy_write: DummyWrite) {
        let refuses_heartbeat = self.shards[self.links[handle].shard].nodes[MASTER].refuses_heartbeat;
        let own_key = self.cluster_dummy_key(self.links[handle].shard);
        let (link, key) = (self.link_due(handle), own_key.as_deref().unwrap_or(DUMMY_KEY));
        if dummy_write == DummyWrite::Heartbeat && !refuses_heartbeat && own_key.is_none() {
            link.ask(Expect::DummyWrite(DummyWrite::Heartbeat), &["PUBLISH", HEARTBEAT_CHANNEL, ""]);
        } else {
            link.ask(Expect::DummyWrite(DummyWrite::Key), &["SET", key, "", "PX", "1000"]);
            link.ask(Expect::Ignore, &["DEL", key]);
        }
    }

    /// A cluster's master replicates no message, and takes only the keys of its own slots.
    fn cluster_dummy_key(&self, shard: usize) -> Option<String> {
        /// The numbers below this cover every slot.
        const TAGS: u32 = 110_000;
        let topology = &self.view.topology;
        let shard = Some(&topology.shards[shard]).filter(|shard| shard.in_cluster)?;
        let slots = Some(topology.slots_of(shard.id)).filter(|slots| !slots.is_empty())?;
        let tag =
            (0..TAGS).find(|&tag| slots.contains(Slot::of(itoa::Buffer::new().format(tag).as_bytes())))?;
        Some(format!("{DUMMY_KEY}{{{tag}}}"))
    }

    /// Without its dummy write the `WAIT` would promise too much. So it is retried or failed, and the link is
    /// closed to cancel it.
    pub(super) fn take_failed_dummy_write(
        &mut self,
        handle: LinkHandle,
        dummy_write: DummyWrite,
        error: &[u8],
    ) -> Fault {
        let link = &mut self.links[handle];
        let cause = NodeError::refused(&reply::wording(error));
        if reply::turns_away(error) {
            return Fault::broken(cause);
        }
        let Some(Expect::Reply(ticket)) = link.entries.pop_back().map(|entry| entry.expect) else {
            return Fault::broken(cause);
        };
        let event = if dummy_write == DummyWrite::Heartbeat && is_forbidden(error) {
            self.shards[link.shard].nodes[MASTER].refuses_heartbeat = true;
            Event::Retry(ticket)
        } else {
            let (shard, name) = (link.shard, &self.view.topology.shards[link.shard].name);
            let master = self.view.shards[shard].master.as_ref();
            let what = match dummy_write {
                DummyWrite::Heartbeat => format!("publish to {HEARTBEAT_CHANNEL}"),
                DummyWrite::Key => format!("set the key {DUMMY_KEY}"),
            };
            let error = redirection::explain(&self.view, shard, master, error).unwrap_or_else(|| {
                reply::error(format!("ERR to wait on shard \"{name}\" keyway must {what} there, and {cause}"))
            });
            Event::Reply(ticket, Frame::new(&error).into())
        };
        self.events.push_back(event);
        Fault::Unneeded
    }
}
