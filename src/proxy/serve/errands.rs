//! What a worker does on a master of its own accord.

use crate::proxy::state::{Context, Duty, LinkKey, MASTER, Purpose, Worker};

impl Worker {
    pub(super) fn run_errands(&mut self, shard: usize) {
        self.shards[shard].due = false;
        if !self.topics.is_empty() {
            self.ready_link(shard, MASTER, Duty::Subscriptions);
        }
        self.confirm_writes(shard);
        if !self.shards[shard].zombies.is_empty() {
            self.kill_zombies(shard);
        }
    }

    /// Opens ahead of need the link that most clients use, and the one that must work while a
    /// script keeps the node from greeting a new one.
    pub(super) fn keep_links_open(&mut self, shard: usize) {
        let context = Context { db: self.config().backend.db, ..Context::default() };
        self.ready_link(shard, MASTER, Duty::Shared(context));
        self.ready_link(shard, MASTER, Duty::Errands);
    }

    fn kill_zombies(&mut self, shard: usize) {
        let errands = self.ready_link(shard, MASTER, Duty::Errands);
        let state = &mut self.shards[shard];
        if state.killing > 0 {
            return;
        }
        let expected = state.nodes[MASTER].endpoint.as_ref().and_then(|endpoint| endpoint.run_id.as_ref());
        if let Some(master) = errands.and_then(|link| self.links[link].run_id.as_ref()).or(expected) {
            // Those of another process are harmless here, and their ids may belong to others.
            state.zombies.retain(|zombie| zombie.run_id.as_ref().is_none_or(|own| own == master));
        }
        if let Some(errands) = errands {
            let ids: Vec<_> = state.zombies.iter().map(|zombie| zombie.client_id.to_string()).collect();
            state.killing = ids.len();
            ids.iter()
                .for_each(|id| self.link_due(errands).ask(Purpose::Kill, &["CLIENT", "KILL", "ID", id]));
        }
        self.reopen_after_zombies(shard);
    }

    pub(super) fn killed(&mut self, shard: usize, reply: &[u8]) {
        let state = &mut self.shards[shard];
        state.killing -= 1;
        let zombie = state.zombies.pop_front();
        // It is tried again at the next tick. Where killing is forbidden, waiting would not help.
        if reply.starts_with(b"-BUSY") {
            state.zombies.extend(zombie);
        } else if state.killing == 0 {
            self.shard_due(shard);
            self.reopen_after_zombies(shard);
        }
    }

    fn reopen_after_zombies(&mut self, shard: usize) {
        if self.shards[shard].zombies.is_empty() {
            self.update_clear(shard);
            self.wake_waiting();
        }
    }

    /// Interrupts a link's blocked command, which is then dispatched again.
    /// The command may not have reached the node yet, so this is repeated until it answers.
    pub fn unblock(&mut self, blocked: LinkKey) {
        let link = &self.links[blocked];
        if let Some(client_id) = link.client_id.filter(|_| link.blocks)
            && let Some(errands) = self.ready_link(link.shard, MASTER, Duty::Errands)
        {
            self.link_due(errands)
                .ask(Purpose::Ignore, &["CLIENT", "UNBLOCK", &client_id.to_string(), "ERROR"]);
        }
    }
}
