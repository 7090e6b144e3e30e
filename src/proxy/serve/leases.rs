//! Links lent to one client at a time, for what cannot share one: `WATCH` and blocking commands.

use std::mem;
use std::time::Duration;

use crate::proxy::state::{Attempt, ClientKey, Context, Duty, Fault, LinkKey, MASTER, Purpose, Stop, Worker};

/// A `WATCH` is usually over in a millisecond, so beyond this many a newcomer waits for a link...
const BRIEF_WATCHES: usize = 10;
/// ...but not for those that have been held this long, which may be held for ever.
const BRIEF: Duration = Duration::from_millis(200);

impl Worker {
    /// A link to the shard's master for the client's exclusive request, until that is answered.
    pub fn lease(&mut self, client: ClientKey, shard: usize, watches: bool) -> Attempt<LinkKey> {
        let held = self.clients[client].leases.iter().copied().find(|&link| self.links[link].shard == shard);
        let context = self.clients[client].session.context;
        let link = match held {
            Some(link) => link,
            None => {
                let link = self.vacant_link(shard, context, watches).ok_or(Stop::Shard(shard))?;
                self.links[link].lessee = Some(client);
                self.clients[client].leases.push(link);
                link
            }
        };
        self.suit(link, context)
    }

    fn vacant_link(&mut self, shard: usize, context: Context, watches: bool) -> Option<LinkKey> {
        let state = &mut self.shards[shard];
        state.fresh_watches.retain(|&(_, since)| self.now - since < BRIEF);
        let suits = |&link: &LinkKey| self.links[link].is_ready() && self.links[link].context == context;
        let link = match state.idle.iter().rposition(suits).or(state.idle.len().checked_sub(1)) {
            Some(position) => state.idle.remove(position),
            None if watches && state.fresh_watches.len() >= BRIEF_WATCHES => return None,
            None => self.dial(shard, MASTER, Duty::Lent, context)?,
        };
        if watches {
            self.shards[shard].fresh_watches.push((link, self.now));
        }
        Some(link)
    }

    /// Sets a lent link to its client's database and protocol, and has the client wait until it is.
    pub fn suit(&mut self, key: LinkKey, context: Context) -> Attempt<LinkKey> {
        if self.links[key].context != context {
            let link = self.link_due(key);
            link.ask(Purpose::Setup, &["SELECT", &context.db.to_string()]);
            link.ask(Purpose::Setup, &["HELLO", &context.protocol.version().to_string()]);
            link.context = context;
        }
        let link = &self.links[key];
        if link.is_ready() { Ok(key) } else { Err(Stop::Shard(link.shard)) }
    }

    pub(super) fn end_leases(&mut self, client: ClientKey) {
        for link in mem::take(&mut self.clients[client].leases) {
            self.take_back(link);
        }
    }

    pub fn take_back(&mut self, key: LinkKey) {
        let link = &mut self.links[key];
        (link.lessee, link.progress) = (None, self.now);
        if link.blocks || link.forsaken {
            // Closing is what stops the command on the node.
            return self.fail_link(key, Fault::Unneeded);
        }
        let shard = &mut self.shards[link.shard];
        shard.idle.push(key);
        if let Some(position) = shard.fresh_watches.iter().position(|&(own, _)| own == key) {
            shard.fresh_watches.swap_remove(position);
        }
        self.wake_waiting();
    }
}
