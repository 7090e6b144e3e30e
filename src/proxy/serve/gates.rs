//! Finds a request's shard and a link to it, or the reason why it has to wait.

use std::time::Duration;

use crate::command::{Effect, Key, KeyList, Keys};
use crate::config::{Durability, ReadFrom};
use crate::hub::{Gate, HotKeys};
use crate::proxy::rules::{Reply, crossing, reply};
use crate::proxy::state::{
    Attempt, Call, ClientKey, Duty, LinkKey, MASTER, Purpose, RequestKey, Stop, Ticket, Worker,
};

/// Even with no `hold`, a link that is being opened is worth this wait.
const LEAST_HOLD: Duration = Duration::from_millis(100);
/// Waiting requests are tried at every tick, so a longer pause means that a stall had ended.
const STALL_GAP: Duration = Duration::from_millis(500);
/// Per worker, command and tick. Enough to see every shape, too few to slow a request down.
const CROSSINGS_PER_TICK: u8 = 32;

impl Worker {
    /// Sends a request as it is to the shard of its keys.
    #[inline(always)]
    pub fn forward(&mut self, call: Call) -> Attempt {
        let shard = match call.command.keys {
            Keys::At(position) => self.locate(self.db(call.client), call.args.get(position))?,
            _ => self.place(call)?,
        };
        let link = self.link_for(call.client, shard, call.command.effect)?;
        self.send_whole(call, link);
        Ok(())
    }

    #[inline]
    pub fn db(&self, client: ClientKey) -> u32 {
        self.clients[client].session.context.db
    }

    /// The shard of one key, unless the key is changing hands.
    #[inline(always)]
    pub fn locate(&mut self, db: u32, key: &[u8]) -> Attempt<usize> {
        let shard = self.view.router.shard(db, key);
        if self.shards[shard].gate == Gate::Flipping && self.is_held(db, key) {
            return Err(Stop::Shard(shard));
        }
        match self.budgets.until_sample.checked_sub(1) {
            Some(left) => self.budgets.until_sample = left,
            None => self.sample(db, key),
        }
        Ok(shard)
    }

    pub fn is_held(&self, db: u32, key: &[u8]) -> bool {
        self.view.held_slots.contains(self.view.router.route(db, key).slot)
    }

    #[cold]
    fn sample(&mut self, db: u32, key: &[u8]) {
        // At random, since a fixed stride could fall in step with an application's loop.
        self.budgets.until_sample = fastrand::u32(..2 * HotKeys::SAMPLE - 1);
        self.hub.hot_keys.record(db, key);
    }

    /// The one shard of all a request's keys.
    #[inline(never)]
    pub fn place(&mut self, call: Call) -> Attempt<usize> {
        let mut keys = KeyList::new();
        if !call.command.keys.find(call.args, self.db(call.client), &mut keys) {
            // Any node has the right error for it.
            keys.clear();
        }
        self.keep_together(call, &keys)?;
        self.locate_all(&keys)
    }

    /// Refuses keys that span slots. With one shard they pass. Either way `advise` learns of them.
    pub fn keep_together(&mut self, call: Call, keys: &[Key]) -> Result<(), Reply> {
        let Some((a, b)) = crossing::apart(&self.view, keys) else { return Ok(()) };
        self.record_crossing(call, keys, false);
        if self.shards.len() > 1 { Err(self.refusal(crossing::refusal(a, b, false))) } else { Ok(()) }
    }

    pub fn record_crossing(&mut self, call: Call, keys: &[Key], splittable: bool) {
        let (family, db) = (usize::from(call.command.family.0), self.db(call.client));
        let recorded = &mut self.budgets.crossings;
        recorded.resize(recorded.len().max(family + 1), 0);
        if recorded[family] < CROSSINGS_PER_TICK {
            recorded[family] += 1;
            self.hub.crossings.record(crossing::record(&call.command.name, db, keys, splittable));
        }
    }

    /// Logs a refusal that the operator should know of, at most one a second.
    pub fn refusal(&mut self, error: Reply) -> Reply {
        if self.now >= self.budgets.next_refusal {
            self.budgets.next_refusal = self.now + Duration::from_secs(1);
            self.hub.events.warn("refused", None, String::from_utf8_lossy(error[1..].trim_ascii_end()));
        }
        error
    }

    /// The shard of keys that are together.
    pub fn locate_all(&mut self, keys: &[Key]) -> Attempt<usize> {
        let mut shard = None;
        for key in keys {
            shard = Some(self.locate(key.db, crossing::stem(key))?);
        }
        Ok(shard.unwrap_or_else(|| self.any_shard()))
    }

    /// The first shard that can answer, which stays the same so that messages keep their order.
    pub fn any_shard(&self) -> usize {
        (0..self.shards.len()).find(|&shard| self.is_reachable(shard)).unwrap_or(0)
    }

    pub fn is_reachable(&self, shard: usize) -> bool {
        let (gate, master) = (self.shards[shard].gate, &self.shards[shard].nodes[MASTER]);
        let serves =
            |&(duty, link): &(Duty, LinkKey)| matches!(duty, Duty::Shared(_)) && self.links[link].is_ready();
        gate != Gate::Down
            && master.endpoint.is_some()
            && (master.failures == 0 || master.links.iter().any(serves))
    }

    /// For what may touch any key of a shard, and so cannot run while some are changing hands.
    pub fn whole(&self, shard: usize) -> Attempt<usize> {
        if self.shards[shard].gate == Gate::Flipping { Err(Stop::Shard(shard)) } else { Ok(shard) }
    }

    /// A shared link for a request with keys.
    #[inline(always)]
    pub fn link_for(&mut self, client: ClientKey, shard: usize, effect: Effect) -> Attempt<LinkKey> {
        if !self.shards[shard].clear {
            self.pass_gate(shard, effect)?;
            if effect == Effect::Read
                && let Some(link) = self.replica_link(client, shard)
            {
                return Ok(link);
            }
        }
        self.master_link(client, shard, effect)
    }

    #[inline(always)]
    pub fn master_link(&mut self, client: ClientKey, shard: usize, effect: Effect) -> Attempt<LinkKey> {
        let client = &self.clients[client];
        // A read still on its way to a replica must not see this write.
        if client.lanes.replicas && effect != Effect::Read {
            return Err(Stop::Turn);
        }
        self.ready_link(shard, MASTER, Duty::Shared(client.session.context)).ok_or(Stop::Shard(shard))
    }

    fn replica_link(&mut self, client: ClientKey, shard: usize) -> Option<LinkKey> {
        let client = &self.clients[client];
        // A read behind a request to a master stays behind it, and one under `WATCH` must be current.
        let needs_master = client.lanes.masters || client.session.watch.is_some();
        if self.config().backend.read_from != ReadFrom::Replica || needs_master {
            return None;
        }
        let (duty, replicas, id) =
            (Duty::Shared(client.session.context), self.shards[shard].replicas(), client.id);
        (0..replicas).find_map(|offset| self.ready_link(shard, 1 + (id as usize + offset) % replicas, duty))
    }

    /// Works out [`crate::proxy::state::Shard::clear`]: whether [`Worker::pass_gate`] has nothing to check.
    pub(super) fn update_clear(&mut self, shard: usize) {
        let failover = &self.config().failover;
        let plain = self.config().backend.read_from == ReadFrom::Master && !failover.require_full_coverage;
        let state = &self.shards[shard];
        let clear = plain
            && self.pass_master(shard).is_ok()
            && state.replicas() >= failover.min_replicas
            && (failover.durability == Durability::Async || self.view.shards[shard].acks_needed.is_some());
        self.shards[shard].clear = clear;
    }

    /// Whether the master takes requests at all.
    pub fn pass_master(&self, shard: usize) -> Attempt {
        let state = &self.shards[shard];
        let open = matches!(state.gate, Gate::Open | Gate::Flipping) && state.zombies.is_empty();
        if open { Ok(()) } else { Err(Stop::Shard(shard)) }
    }

    /// Whether the shard takes a request for keys.
    pub fn pass_gate(&self, shard: usize, effect: Effect) -> Attempt {
        self.pass_master(shard)?;
        let (failover, state) = (&self.config().failover, &self.shards[shard]);
        if failover.require_full_coverage
            && let Some(down) = self.shards.iter().position(|shard| shard.gate == Gate::Down)
        {
            let hopeless = self.now - self.shards[down].gate_since >= failover.hold;
            return Err(if hopeless { self.unavailable(down).into() } else { Stop::Shard(down) });
        }
        if effect != Effect::Write {
            return Ok(());
        }
        if state.replicas() < failover.min_replicas {
            // Replicas need a moment to follow a new master.
            let changing = state.master_since.is_some_and(|since| self.now - since < failover.hold);
            return Err(if changing { Stop::Shard(shard) } else { self.too_few_replicas(shard).into() });
        }
        let unconfirmable =
            failover.durability == Durability::Replicated && self.view.shards[shard].acks_needed.is_none();
        if unconfirmable { Err(Stop::Shard(shard)) } else { Ok(()) }
    }

    #[inline(always)]
    pub fn send_whole(&mut self, call: Call, link: LinkKey) {
        let purpose = self.issue(call, link, 0);
        self.links[link].forward(purpose, self.requests[call.request].bytes.frame());
    }

    /// Counts a part of a request as under way on `link`, where the caller then queues it.
    #[inline(always)]
    pub fn issue(&mut self, call: Call, link: LinkKey, part: u16) -> Purpose {
        let link = self.link_due(link);
        let (shard, on_master) = (link.shard, link.node == MASTER);
        let (client, request) = (&mut self.clients[call.client], &mut self.requests[call.request]);
        request.pending += 1;
        client.flying += 1;
        client.lanes.masters |= on_master;
        client.lanes.replicas |= !on_master;
        if request.effect == Effect::Write {
            client.lanes.writes = true;
            client.session.written_shards |= 1 << (shard % 64);
        }
        Purpose::Reply(Ticket { request: call.request, part })
    }

    /// Has the request wait for `shard`, or returns its error once it has waited for `hold`.
    pub(super) fn hold(&mut self, client: ClientKey, request: RequestKey, shard: usize) -> Option<Reply> {
        let (began, last) = &mut self.shards[shard].stall;
        if self.now - *last > STALL_GAP {
            *began = self.now;
        }
        *last = self.now;
        // Time spent waiting for another shard, or behind the client's blocked command, does not count.
        let since = self.requests[request].arrived.max(*began).max(self.clients[client].unblocked);
        if self.now - since >= self.config().failover.hold.max(LEAST_HOLD) {
            let error = self.unavailable(shard);
            return Some(self.refusal(error));
        }
        if !std::mem::replace(&mut self.clients[client].waiting, true) {
            self.waiting.push(client);
        }
        None
    }

    /// Tries again all requests that wait for a shard.
    pub fn wake_waiting(&mut self) {
        for client in std::mem::take(&mut self.waiting) {
            self.client_due(client).waiting = false;
        }
    }

    fn too_few_replicas(&self, shard: usize) -> Reply {
        reply::error(format!(
            "NOREPLICAS Not enough good replicas to write: shard \"{}\" has {} and min_replicas is {}",
            self.shard_name(shard),
            self.shards[shard].replicas(),
            self.config().failover.min_replicas
        ))
    }

    fn unavailable(&self, shard: usize) -> Reply {
        let (state, failover) = (&self.shards[shard], &self.config().failover);
        let master = &state.nodes[MASTER];
        let cause = match state.gate {
            Gate::Down => "its master is down",
            Gate::Held => "it is changing its master",
            _ if master.failures > 0 => &master.last_fault,
            Gate::Flipping => "its slots are moving",
            _ if state.replicas() < failover.min_replicas => return self.too_few_replicas(shard),
            _ if failover.durability == Durability::Replicated
                && self.view.shards[shard].acks_needed.is_none() =>
            {
                "it has no replica to confirm a write"
            }
            Gate::Open => "its master does not answer",
        };
        reply::not_applied(self.shard_name(shard), cause)
    }
}
