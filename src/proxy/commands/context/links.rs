//! Finding a shard and a link.

use super::{Call, Context};
use crate::command::{Effect, Key, Keys};
use crate::config::ReadFrom;
use crate::proxy::backend::{LARGE_REQUEST, LinkKind, MASTER};
use crate::proxy::handle::LinkHandle;
use crate::proxy::rules::{Attempt, Process, Wait};

/// A request that was on this many lost links may be what makes the node close them, so it gets a link of its
/// own.
pub const SUSPICIOUS_FAILURES: u8 = 2;

impl Context<'_> {
    /// The one shard of all a request's keys.
    #[inline(always)]
    pub fn place(&mut self, Call { command, args }: Call) -> Attempt<usize> {
        let db = self.db();
        match command.keys {
            Keys::At(position) => Ok(self.routing.locate(db, args.get(position))?),
            _ => match self.routing.place(command, args, db)? {
                Some(shard) => Ok(shard),
                None => Ok(self.backend.any_shard()),
            },
        }
    }

    /// The shard of keys that are together.
    pub fn locate_all(&mut self, keys: &[Key]) -> Result<usize, Wait> {
        Ok(self.routing.locate_all(keys)?.unwrap_or_else(|| self.any_shard()))
    }

    pub fn any_shard(&self) -> usize {
        self.backend.any_shard()
    }

    pub fn is_reachable(&self, shard: usize) -> bool {
        self.backend.is_reachable(shard)
    }

    /// The master and the healthy replicas.
    pub fn nodes(&self, shard: usize) -> usize {
        self.backend.nodes(shard)
    }

    /// A shared link for a request with keys, once the shard's gate lets it pass.
    #[inline(always)]
    pub fn link_for(&mut self, shard: usize, effect: Effect) -> Attempt<LinkHandle> {
        if !self.routing.is_clear(shard) {
            self.routing.pass_gate(shard, effect)?;
            self.await_subscriptions(shard)?;
            // A read behind a request to a master stays behind it, and one under `WATCH` must be current.
            if effect == Effect::Read
                && self.config().backend.read_from == ReadFrom::Replica
                && !self.clients.destinations(self.client).masters
                && self.session().watch.is_none()
                && !self.needs_own_link()
                // A replica may answer with a value whose invalidation has been sent already.
                && !(self.session().tracking.is_some() && self.request().is_tracked)
                && let Some(link) =
                    self.backend.replica_link(shard, self.mode(), self.clients.id(self.client))
            {
                return Ok(link);
            }
        }
        self.master_link(shard, effect)
    }

    /// As [`Context::link_for`], for a read that continues `cursor`: to the replica that made it, or else the master.
    pub fn link_for_cursor(&mut self, shard: usize, cursor: u64) -> Attempt<LinkHandle> {
        self.routing.pass_gate(shard, Effect::Read)?;
        if self.config().backend.read_from == ReadFrom::Replica
            && self.session().watch.is_none()
            && let Some(link) = self.backend.owning_replica(shard, self.mode(), cursor)?
        {
            // It cannot follow the requests before it to the master, so it waits for their replies.
            return if self.clients.destinations(self.client).masters {
                Err(Wait::Turn.into())
            } else {
                Ok(link)
            };
        }
        self.master_link(shard, Effect::Read)
    }

    pub fn process(&self, link: LinkHandle) -> Process {
        self.backend.process(link)
    }

    pub fn master_process(&self, shard: usize) -> Process {
        self.backend.process_at(shard, MASTER)
    }

    /// Passes once the shard's master is known to take `MULTI` and `EXEC`.
    pub fn permit_transaction(&mut self, shard: usize) -> Attempt<()> {
        self.backend.permit_transaction(shard, self.mode())
    }

    #[inline(always)]
    pub fn master_link(&mut self, shard: usize, effect: Effect) -> Attempt<LinkHandle> {
        // A read still on its way to a replica must not see this write.
        if self.clients.destinations(self.client).replicas && effect != Effect::Read {
            return Err(Wait::Turn.into());
        }
        let request = self.request();
        if !self.backend.is_plain(request.bytes().frame().len()) || request.failures >= SUSPICIOUS_FAILURES {
            return self.isolated_link(shard, effect);
        }
        Ok(self.backend.master_link(shard, self.mode())?)
    }

    /// A link to the master on which the request can cost no other client a write.
    #[cold]
    fn isolated_link(&mut self, shard: usize, effect: Effect) -> Attempt<LinkHandle> {
        self.backend.await_script(shard)?;
        if self.needs_own_link() {
            self.own_link(shard)
        } else if effect != Effect::Read || !self.backend.limits_output() {
            Ok(self.backend.master_link(shard, self.mode())?)
        } else if self.clients.destinations(self.client).masters {
            Err(Wait::Turn.into())
        } else {
            Ok(self.backend.link_of_kind(shard, LinkKind::Reads(self.mode()))?)
        }
    }

    fn needs_own_link(&self) -> bool {
        self.request().bytes().frame().len() >= LARGE_REQUEST
            || self.request().failures >= SUSPICIOUS_FAILURES
    }

    /// Makes the request run alone, on a link to the master that it has to itself if one can be had.
    pub fn own_link(&mut self, shard: usize) -> Attempt<LinkHandle> {
        self.run_alone()?;
        Ok(self.backend.own_link(self.client, shard, self.mode())?)
    }

    pub fn is_known_to_end(&self, script: &[u8]) -> bool {
        self.backend.is_known_to_end(script)
    }

    /// Notes that this request, on its own link, will show whether `script` ends.
    pub fn begin_trial(&mut self, script: &[u8]) {
        self.backend.begin_trial(self.client, script);
    }

    /// A link to the master that opens even while a script keeps it busy.
    pub fn rescue_link(&mut self, shard: usize) -> Result<LinkHandle, Wait> {
        self.backend.ready_link(shard, MASTER, LinkKind::Rescue).ok_or(Wait::Shard(shard))
    }

    /// The shared link to any one of the shard's [nodes](Context::nodes).
    pub fn node_link(&mut self, shard: usize, node: usize) -> Result<LinkHandle, Wait> {
        self.backend.ready_link(shard, node, LinkKind::Shared(self.mode())).ok_or(Wait::Shard(shard))
    }

    /// A link to the master on which nothing waits behind clients' requests.
    pub fn control_link(&mut self, shard: usize) -> Result<LinkHandle, Wait> {
        self.backend.ready_link(shard, MASTER, LinkKind::Control).ok_or(Wait::Shard(shard))
    }

    /// A pooled link to the master for this request. The request must be running alone.
    pub fn checkout(&mut self, shard: usize) -> Attempt<LinkHandle> {
        self.await_subscriptions(shard)?;
        self.backend.checkout(self.client, shard, self.mode(), false)
    }

    /// As [`Context::checkout`], for the first `WATCH`.
    pub fn checkout_for_watch(&mut self, shard: usize) -> Attempt<LinkHandle> {
        self.backend.checkout(self.client, shard, self.mode(), true)
    }

    /// Leaves the link that this request checked out with the session.
    pub fn keep_watching(&mut self) {
        self.backend.keep_watching(self.client);
    }

    /// Whether the session watches keys and has lost the link that did it, so that `EXEC` must answer nil.
    pub fn has_lost_watch(&self) -> bool {
        self.session().watch.is_some() && !self.backend.is_watching(self.client)
    }

    /// The link that watches the session's keys on that shard, if there is one.
    pub fn watch_link(&mut self, shard: usize) -> Result<Option<LinkHandle>, Wait> {
        let mode = self.mode();
        self.backend.watch_link(self.client, shard).map(|link| self.backend.prepare(link, mode)).transpose()
    }

    pub fn unwatch(&mut self) {
        if self.session_mut().watch.take().is_some() {
            self.backend.unwatch(self.client);
        }
    }
}
