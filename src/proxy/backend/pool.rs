//! Links that one client has to itself for a while, for what cannot share one: `WATCH`, blocking commands,
//! and requests that could harm a shared link.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::link::{Expect, Link, LinkKind};
use super::shard::MASTER;
use super::{Backend, Event};
use crate::proxy::handle::{ClientHandle, LinkHandle};
use crate::proxy::rules::{Attempt, Mode, Wait, reply};
use crate::proxy::shared::{Descriptors, Permit};
use crate::proxy::time::Timestamp;

/// A checkout that does not block usually lasts a millisecond. So when a shard has this many, the next
/// request waits for one to end instead of opening another link.
const BRIEF_CHECKOUTS: usize = 10;
/// A checkout that has lasted this long may last for ever, and no longer counts as brief.
const BRIEF: Duration = Duration::from_millis(200);
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);
const NO_DESCRIPTOR: &str = "ERR max number of clients reached: this command needs a connection of its own to a node, \
                             and keyway is at its limit on open files";

/// The links that are checked out.
pub(super) struct Pool {
    descriptors: Arc<Descriptors>,
    /// One for each pooled link, checked out or not.
    permits: Vec<Permit>,
    /// For the client's first request, until that is answered; one for each shard that it uses.
    for_request: HashMap<ClientHandle, SmallVec<[LinkHandle; 1]>>,
    /// For the client's session, from the reply to `WATCH` on; one for each shard of its keys.
    watching: HashMap<ClientHandle, SmallVec<[LinkHandle; 2]>>,
}

impl Pool {
    pub fn new(descriptors: Arc<Descriptors>) -> Pool {
        Pool {
            descriptors,
            permits: Vec::new(),
            for_request: HashMap::default(),
            watching: HashMap::default(),
        }
    }
}

/// One shard's side of the pool.
#[derive(Default)]
pub(super) struct Idle {
    /// The links that nobody holds, the longest unused first.
    links: Vec<LinkHandle>,
    /// Those that were recently checked out for something that does not block, and when.
    brief: Vec<(LinkHandle, Timestamp)>,
}

impl Backend {
    /// A link to the shard's master for the client's first request, which runs alone.
    pub fn checkout(
        &mut self,
        client: ClientHandle,
        shard: usize,
        mode: Mode,
        is_brief: bool,
    ) -> Attempt<LinkHandle> {
        self.await_stale(shard)?;
        let link = match self.checked_out(client).into_iter().find(|&link| self.links[link].shard == shard) {
            Some(link) => link,
            None => {
                let link = self.vacant_link(shard, mode, is_brief)?;
                self.links[link].owner = Some(client);
                self.pool.for_request.entry(client).or_default().push(link);
                link
            }
        };
        Ok(self.prepare(link, mode)?)
    }

    pub(super) fn checked_out(&self, client: ClientHandle) -> SmallVec<[LinkHandle; 1]> {
        self.pool.for_request.get(&client).cloned().unwrap_or_default()
    }

    fn vacant_link(&mut self, shard: usize, mode: Mode, is_brief: bool) -> Attempt<LinkHandle> {
        let idle = &mut self.shards[shard].idle;
        idle.brief.retain(|&(_, since)| self.now - since < BRIEF);
        let suits = |&link: &LinkHandle| self.links[link].is_ready() && self.links[link].mode == mode;
        let link = match idle.links.iter().rposition(suits).or(idle.links.len().checked_sub(1)) {
            Some(position) => idle.links.remove(position),
            None if is_brief && idle.brief.len() >= BRIEF_CHECKOUTS => return Err(Wait::Link(shard).into()),
            None => {
                let permit = self.pool.descriptors.take().ok_or_else(|| reply::error(NO_DESCRIPTOR))?;
                let link = self.dial(shard, MASTER, LinkKind::Pooled, mode).ok_or(Wait::Shard(shard))?;
                self.pool.permits.push(permit);
                link
            }
        };
        if is_brief {
            self.shards[shard].idle.brief.push((link, self.now));
        }
        Ok(link)
    }

    /// Sets a pooled link to its owner's mode, and has the owner wait until it is.
    pub fn prepare(&mut self, handle: LinkHandle, mode: Mode) -> Result<LinkHandle, Wait> {
        let shard = self.links[handle].shard;
        self.await_stale(shard)?;
        if self.links[handle].mode != mode {
            let link = self.link_due(handle);
            link.ask(Expect::Setup, &["SELECT", &mode.db.to_string()]);
            link.ask(Expect::Setup, &["HELLO", &mode.protocol.version().to_string()]);
            link.mode = mode;
        }
        if self.links[handle].is_ready() { Ok(handle) } else { Err(Wait::Shard(shard)) }
    }

    /// Takes back the links of the client's first request.
    pub fn release(&mut self, client: ClientHandle) {
        self.end_trial(client, false);
        for link in self.pool.for_request.remove(&client).unwrap_or_default() {
            self.take_back(link);
        }
    }

    /// Leaves the link on which the client's `WATCH` was answered with the client, if it is still open.
    pub fn keep_watching(&mut self, client: ClientHandle) {
        if let Some(link) = self.pool.for_request.get_mut(&client).and_then(SmallVec::pop) {
            self.pool.watching.entry(client).or_default().push(link);
        }
    }

    /// False once any of its links is lost.
    pub fn is_watching(&self, client: ClientHandle) -> bool {
        self.pool.watching.contains_key(&client)
    }

    pub fn watch_link(&self, client: ClientHandle, shard: usize) -> Option<LinkHandle> {
        self.pool.watching.get(&client)?.iter().copied().find(|&link| self.links[link].shard == shard)
    }

    /// Returns the client's watching links to the pool. Their next owner waits for the `UNWATCH`, and so
    /// inherits no watch.
    pub fn unwatch(&mut self, client: ClientHandle) {
        for link in self.pool.watching.remove(&client).unwrap_or_default() {
            self.link_due(link).ask(Expect::Setup, &["UNWATCH"]);
            self.take_back(link);
        }
    }

    fn take_back(&mut self, handle: LinkHandle) {
        let link = &mut self.links[handle];
        (link.owner, link.progress) = (None, self.now);
        if link.blocks || link.half_closed {
            // Closing is what stops the command on the node.
            let link = self.link_due(handle);
            (link.is_unneeded, link.pending_setup) = (true, link.pending_setup + 1);
            return;
        }
        let shard = link.shard;
        if link.is_ready() && link.tickets().next().is_some() {
            // Its next owner waits for what the last one left behind.
            self.link_due(handle).ask(Expect::Setup, &["PING"]);
        }
        let idle = &mut self.shards[shard].idle;
        idle.links.push(handle);
        idle.brief.retain(|&(own, _)| own != handle);
        self.events.push_back(Event::WakeWaiting);
    }

    /// Forgets a pooled link that was closed.
    pub(super) fn leave_pool(&mut self, handle: LinkHandle, link: &Link) {
        self.pool.permits.pop();
        let idle = &mut self.shards[link.shard].idle;
        idle.links.retain(|&own| own != handle);
        idle.brief.retain(|&(own, _)| own != handle);
        let Some(owner) = link.owner else { return };
        self.pool.for_request.entry(owner).and_modify(|links| links.retain(|own| *own != handle));
        if let Some(links) = self.pool.watching.get_mut(&owner).filter(|links| links.contains(&handle)) {
            links.retain(|own| *own != handle);
            self.unwatch(owner);
        }
        self.events.push_back(Event::Wake(owner));
    }

    /// The pooled links that nobody has needed for a while.
    pub fn unused_links(&self) -> Vec<LinkHandle> {
        let idle = self.shards.iter().flat_map(|shard| &shard.idle.links).copied();
        idle.filter(|&link| self.now - self.links[link].progress >= IDLE_TIMEOUT).collect()
    }
}
