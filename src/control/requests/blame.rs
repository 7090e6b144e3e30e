//! Tells the requests that were slow from those that waited behind them.
//!
//! Timing cannot: a node answers them all at once. So a culprit is a request that its node has in its
//! own slow log. Where no culprit is known, the longest wait of each kind stands for the others.
//! A request across shards is in no node's log, and stands for all that waited while it held its locks.

use std::cmp::Reverse;
use std::collections::VecDeque;

use crate::hub::{Judged, SlowRequest};
use crate::topology::{Address, ShardId};

/// Victims can be reported some rounds after their culprit.
const REMEMBERED: usize = 256;
/// These reach a node with only that shard's keys.
const SPLIT: [&str; 7] = ["del", "exists", "json.mget", "mget", "mset", "touch", "unlink"];

/// An entry of a node's slow log, for a command that came from this proxy.
pub struct Execution {
    pub shard: ShardId,
    /// The node, and the entry's id and time, since ids start again with the process.
    pub entry: (Address, u64, u64),
    pub micros: u64,
    pub words: Vec<Vec<u8>>,
}

/// A request that is in the log.
struct Cause {
    id: u64,
    shard: Option<ShardId>,
    address: String,
    began: u64,
    ended: u64,
    /// For how much of that time it can have held others up.
    micros: u64,
    reach: Reach,
}

/// Whose waits a cause can explain.
#[derive(Clone, Copy)]
enum Reach {
    /// Its node has confirmed it.
    Shard,
    Kind(usize),
    AllShards,
}

#[derive(Default)]
pub struct Blame {
    claimed: VecDeque<(Address, u64, u64)>,
    causes: VecDeque<Cause>,
}

impl Blame {
    /// Keeps the order of `requests`. A culprit's time becomes that which its node spent on it.
    pub fn judge(&mut self, mut requests: Vec<SlowRequest>, executions: Vec<Execution>) -> Vec<Judged> {
        let mut open: Vec<usize> = (0..requests.len()).collect();
        open.sort_by_key(|&at| Reverse((requests[at].is_program, requests[at].micros)));
        for execution in executions {
            if !self.claimed.contains(&execution.entry)
                && let Some(found) = open.iter().position(|&at| execution.is_of(&requests[at]))
            {
                let culprit = &mut requests[open.remove(found)];
                self.remember(culprit, execution.micros, Reach::Shard);
                if culprit.queued.may_have(&execution.words) {
                    culprit.words = execution.words;
                }
                culprit.micros = execution.micros;
                self.claimed.truncate(REMEMBERED);
                self.claimed.push_front(execution.entry);
            }
        }
        let mut behind = vec![None; requests.len()];
        for at in open {
            let request = &requests[at];
            behind[at] = self.cause_of(request);
            if behind[at].is_none() {
                let reach = if request.is_program { Reach::AllShards } else { Reach::Kind(request.kind) };
                self.remember(request, request.micros, reach);
            }
        }
        requests.into_iter().zip(behind).collect()
    }

    fn remember(&mut self, request: &SlowRequest, micros: u64, reach: Reach) {
        let (id, shard, address, ended) = (request.id, request.shard, request.address.clone(), request.ended);
        let began = ended.saturating_sub(request.micros);
        self.causes.truncate(REMEMBERED);
        self.causes.push_front(Cause { id, shard, address, began, ended, micros, reach });
    }

    /// The entry that held the request up longest, if entries explain most of its time.
    fn cause_of(&self, request: &SlowRequest) -> Option<u64> {
        let delays = self.causes.iter().map(|cause| (cause.delay_of(request), cause.id));
        let (explained, (_, id)) = delays.fold((0, (0, 0)), |(sum, most), own| (sum + own.0, most.max(own)));
        // A limit of zero asks for every request.
        (request.slower_than > 0 && explained > request.micros / 2).then_some(id)
    }
}

impl Execution {
    fn is_of(&self, request: &SlowRequest) -> bool {
        let is_part = || match (&self.words[..], &request.words[..]) {
            ([name, key, ..], [own, keys @ ..]) => {
                name == own
                    && SPLIT.iter().any(|split| name.eq_ignore_ascii_case(split.as_bytes()))
                    && keys.contains(key)
            }
            _ => false,
        };
        request.shard == Some(self.shard)
            && (request.slower_than..=request.micros).contains(&self.micros)
            && (request.words == self.words || request.queued.may_have(&self.words) || is_part())
    }
}

impl Cause {
    fn delay_of(&self, request: &SlowRequest) -> u64 {
        let is_ahead = match self.reach {
            // A client's requests also wait for its own on other shards.
            Reach::Shard => {
                self.shard == request.shard || request.is_program || self.address == request.address
            }
            Reach::Kind(kind) => self.shard == request.shard && kind == request.kind,
            Reach::AllShards => true,
        };
        let began = request.ended.saturating_sub(request.micros);
        let overlap = self.ended.min(request.ended).saturating_sub(self.began.max(began));
        if is_ahead { overlap.min(self.micros) } else { 0 }
    }
}
