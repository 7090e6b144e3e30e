//! Ends a command that is blocked on a node early: for `CLIENT UNBLOCK`, a lock, a new view, or a client that
//! has left.

use super::Backend;
use super::link::{Expect, LinkKind};
use super::shard::MASTER;
use crate::proxy::handle::{ClientHandle, LinkHandle};

impl Backend {
    /// Has the node interrupt a link's blocked command, whose ticket then comes back to be sent again.
    /// The command may not have reached the node yet, so this is repeated at each tick until it answers.
    pub(super) fn unblock(&mut self, blocked: LinkHandle) {
        let link = &self.links[blocked];
        if let Some(client_id) = link.client_id.filter(|_| link.blocks)
            && let Some(control) = self.ready_link(link.shard, MASTER, LinkKind::Control)
        {
            self.link_due(control)
                .ask(Expect::Ignore, &["CLIENT", "UNBLOCK", &client_id.to_string(), "ERROR"]);
        }
    }

    /// Interrupts the client's blocked command.
    pub fn interrupt(&mut self, client: ClientHandle) {
        self.checked_out(client).into_iter().for_each(|link| self.interrupt_link(link));
    }

    pub(super) fn interrupt_link(&mut self, handle: LinkHandle) {
        let link = &mut self.links[handle];
        if link.blocks && link.replies_to_settle == 0 {
            (link.replies_to_settle, link.progress) = (link.entries.len(), self.now);
            self.unblock(handle);
        }
    }

    /// Passes a client's hang-up on to the node, which answers a command that need not block and drops any other.
    pub fn hang_up(&mut self, client: ClientHandle) {
        let now = self.now;
        for handle in self.checked_out(client) {
            if self.links[handle].blocks && !self.links[handle].half_closed {
                let link = self.link_due(handle);
                (link.half_closed, link.progress) = (true, now);
            }
        }
    }

    pub fn blocked_links(&self) -> usize {
        self.links.values().filter(|link| link.blocks).count()
    }
}
