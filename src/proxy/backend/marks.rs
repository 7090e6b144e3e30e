//! Marks the requests that are in flight at one moment, to tell later that they have all been answered.

use super::Backend;
use super::link::LinkKind;
use super::shard::MASTER;
use crate::proxy::handle::{LinkHandle, Ticket};
use crate::topology::ShardId;

/// The position of the last client request on a link. It means nothing once the link is closed.
#[derive(Clone, Copy)]
pub struct Mark {
    pub link: LinkHandle,
    pub shard: ShardId,
    position: u64,
}

impl Backend {
    /// Marks each link to a master that has requests in flight. A blocked command is waited for only if
    /// `withdraws` picks it, and is then interrupted.
    pub fn mark_requests(&mut self, mut withdraws: impl FnMut(Ticket) -> bool) -> Vec<Mark> {
        let mut marks = Vec::new();
        for (handle, link) in self.links.iter().filter(|(_, link)| link.node == MASTER) {
            let position = match (link.kind, link.tickets().next_back()) {
                (LinkKind::Steps(_) | LinkKind::Wakeups(_), _) => continue,
                (_, Some((ticket, entry))) if !link.blocks || withdraws(ticket) => entry.position,
                _ if link.held_replies.is_some() => 0,
                _ => continue,
            };
            marks.push(Mark { link: handle, shard: self.shards[link.shard].id, position });
        }
        marks.iter().for_each(|mark| self.interrupt_link(mark.link));
        marks
    }

    pub fn has_passed(&self, mark: &Mark) -> bool {
        let link = &self.links[mark.link];
        link.held_replies.is_none() && link.entries.front().is_none_or(|entry| entry.position > mark.position)
    }

    /// Whether the master may yet run a write from a link that was closed.
    pub fn has_stale(&self, shard: usize) -> bool {
        !self.shards[shard].stale.is_empty()
    }
}
