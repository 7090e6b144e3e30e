//! Counts and times each answered request by command, by user and by shard.
//!
//! The replies of one read from a link come from one shard at one time, and most answer requests
//! that one user sent together. Such a *batch* is only counted, and enters the histograms once.

use std::sync::Arc;

use super::Clients;
use crate::command::Family;
use crate::hub::{SlowRequest, View};
use crate::metrics::{Durations, Timed};
use crate::proxy::handle::{ClientHandle, RequestHandle};
use crate::proxy::time::Timestamp;
use crate::resp::{RequestScanner, is_error};
use crate::topology::ShardId;

/// Under overload every request is slow, and logging them all would slow them further. The limit is for each
/// [kind](SlowRequest::kind), so that a flood of one kind cannot hide the request that caused it.
const SLOW_REQUESTS_PER_TICK: u8 = 128;

/// Special values of `Batch::user`.
const NOT_LOGGED_IN: usize = usize::MAX;
const NO_BATCH: usize = usize::MAX - 1;

pub(super) struct Timing {
    /// The shard whose replies are being taken.
    source: Option<usize>,
    /// Whether the replies being taken are those of requests across shards.
    from_programs: bool,
    batch: Batch,
    /// By position in the view, and among the accounts.
    shards: Vec<(ShardId, Arc<Durations>)>,
    users: Vec<Arc<Durations>>,
    /// `slower_than`, in microseconds.
    slower_than: u64,
    /// For each kind, the slow requests reported since the last tick.
    reported: [u8; SlowRequest::KINDS],
}

#[derive(Default)]
struct Batch {
    arrived: Timestamp,
    user: usize,
    timed: Timed,
    requests: u64,
    /// Replies that were not their request's last.
    parts: u64,
}

impl Timing {
    pub fn new() -> Timing {
        Timing {
            source: None,
            from_programs: false,
            batch: Batch { user: NO_BATCH, ..Batch::default() },
            shards: Vec::new(),
            users: Vec::new(),
            slower_than: u64::MAX,
            reported: [0; _],
        }
    }

    pub fn tick(&mut self) {
        self.reported.fill(0);
    }
}

impl<J> Clients<J> {
    /// Switches the metrics' labels to the shards of `view` and the present users.
    pub fn label_metrics(&mut self, view: &View) {
        let shards = &view.topology.shards;
        let durations = self.tally.shards.keep(shards.iter().map(|shard| shard.name.as_str()));
        self.timing.shards = shards.iter().map(|shard| shard.id).zip(durations).collect();
        self.timing.users = self.tally.users.keep(self.accounts.all().map(|account| account.name.as_str()));
        let slower_than = self.settings.config.clients.slower_than;
        self.timing.slower_than = slower_than.as_micros().try_into().unwrap_or(u64::MAX);
    }

    /// The replies up to [`Clients::end_replies`] are this shard's.
    #[inline]
    pub fn begin_replies(&mut self, shard: usize) {
        self.timing.source = Some(shard);
    }

    #[inline]
    pub fn end_replies(&mut self) {
        self.end_batch();
        self.timing.source = None;
    }

    pub fn expect_program_replies(&mut self, from_programs: bool) {
        self.timing.from_programs = from_programs;
    }

    #[inline(always)]
    pub(super) fn count(&mut self, client: ClientHandle, own: RequestHandle, reply: &[u8]) {
        let calls = &self.tally.calls[usize::from(self.requests[own].family.0)];
        calls.requests.add(1);
        if is_error(reply) {
            self.tally.error_reply(calls, reply);
        }
        if self.is_of_batch(client, own) {
            self.timing.batch.requests += 1;
            calls.micros.add(self.timing.batch.timed.micros);
        } else {
            self.count_first(client, own);
        }
    }

    /// Counts a reply that is not its request's last, for its shard alone.
    #[inline]
    pub fn count_part(&mut self, client: ClientHandle, own: RequestHandle) {
        if self.is_of_batch(client, own) {
            self.timing.batch.parts += 1;
        } else {
            self.begin_batch(client, own, 0);
            self.end_batch_if_special(own);
        }
    }

    /// Counts a request in the shard's histogram alone, as for one that timed out waiting for that shard.
    pub fn count_for_shard(&mut self, shard: usize, own: RequestHandle) {
        if let Some((_, durations)) = self.timing.shards.get(shard) {
            durations.add(self.timed(own), 1);
        }
    }

    /// Counts the reply to a program's step for its shard. Of the requests without a client, only steps have no command.
    #[cold]
    pub(super) fn count_step(&mut self, own: RequestHandle) {
        if let Some(shard) = self.timing.source.filter(|_| self.requests[own].family == Family::UNKNOWN) {
            self.count_for_shard(shard, own);
        }
    }

    #[inline(always)]
    fn user(&self, client: ClientHandle) -> usize {
        self.clients[client].session.account.as_ref().map_or(NOT_LOGGED_IN, |account| account.position)
    }

    #[inline(always)]
    fn is_of_batch(&self, client: ClientHandle, own: RequestHandle) -> bool {
        let (request, batch) = (&self.requests[own], &self.timing.batch);
        request.arrived == batch.arrived && self.user(client) == batch.user && !request.blocks
    }

    #[inline]
    fn timed(&self, own: RequestHandle) -> Timed {
        let request = &self.requests[own];
        if request.blocks { Timed::BLOCKING } else { Timed::new(self.now.micros_since(request.arrived)) }
    }

    #[inline(never)]
    fn count_first(&mut self, client: ClientHandle, own: RequestHandle) {
        self.begin_batch(client, own, 1);
        let (request, micros) = (&self.requests[own], self.timing.batch.timed.micros);
        self.tally.calls[usize::from(request.family.0)].micros.add(micros);
        if request.blocks {
            self.clients[client].unblocked = self.now;
        }
        if self.end_batch_if_special(own) && micros >= self.slower_than() {
            self.report_slow(client, own, micros);
        }
    }

    /// `requests` is 1 for a request's last reply, and 0 for an earlier one.
    #[inline(always)]
    fn begin_batch(&mut self, client: ClientHandle, own: RequestHandle, requests: u64) {
        self.end_batch();
        let (arrived, user) = (self.requests[own].arrived, self.user(client));
        self.timing.batch = Batch { arrived, user, timed: self.timed(own), requests, parts: 1 - requests };
    }

    /// Ends the batch at once if its request is slow or blocking, or if no link is being read, since then
    /// nothing else would end it. True if it did.
    #[inline(always)]
    fn end_batch_if_special(&mut self, own: RequestHandle) -> bool {
        let is_special = self.timing.source.is_none()
            || self.requests[own].blocks
            || self.timing.batch.timed.micros >= self.slower_than();
        if is_special {
            self.end_batch();
        }
        is_special
    }

    #[inline]
    fn end_batch(&mut self) {
        let Timing { source, batch, shards, users, .. } = &mut self.timing;
        let user = std::mem::replace(&mut batch.user, NO_BATCH);
        if user == NO_BATCH {
            return;
        }
        self.tally.durations.add(batch.timed, batch.requests);
        if let Some(durations) = users.get(user) {
            durations.add(batch.timed, batch.requests);
        }
        if let Some((_, durations)) = source.and_then(|shard| shards.get(shard)) {
            durations.add(batch.timed, batch.requests + batch.parts);
        }
    }

    #[inline(always)]
    fn slower_than(&self) -> u64 {
        self.hub.node_settings.slow_log.slower_than().unwrap_or(self.timing.slower_than)
    }

    #[cold]
    fn report_slow(&mut self, client: ClientHandle, own: RequestHandle, micros: u64) {
        let (client, request) = (&self.clients[client], &self.requests[own]);
        let frame = request.bytes.frame();
        let kind = SlowRequest::kind(request.family, request.scripted != Default::default(), &frame);
        if self.timing.reported[kind] == SLOW_REQUESTS_PER_TICK {
            return;
        }
        self.timing.reported[kind] += 1;
        let (slower_than, mut scanner) = (self.slower_than(), RequestScanner::default());
        let args = scanner.split(&frame);
        // `SLOWLOG` waits for the log to be complete, which must not put it in the log.
        if args.is(0, "slowlog") && slower_than > 0 {
            return;
        }
        self.hub.slow_log.report(SlowRequest {
            id: 0,
            words: SlowRequest::abridge(args),
            kind,
            queued: if args.is(0, "exec") { request.queued } else { Default::default() },
            shard: self.timing.source.and_then(|shard| Some(self.timing.shards.get(shard)?.0)),
            is_program: self.timing.from_programs,
            unix_seconds: (self.shared.wall_clock)().as_secs(),
            ended: self.now.micros_since(Timestamp::START),
            micros,
            slower_than,
            address: client.origin.address(),
            name: SlowRequest::shorten(client.session.name.as_bytes()),
        });
    }
}
