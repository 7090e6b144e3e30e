//! Tells when the requests that this worker sent before a lock can no longer touch its keys.
//!
//! It does not look at each request. A link answers in order, so it is enough to await the last one on each
//! link to the keys' shards. Only blocked commands are compared by key, and withdrawn.

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Programs;
use crate::hub::View;
use crate::hub::locks::{Claim, ClaimId, Scope};
use crate::proxy::backend::{Backend, Mark};
use crate::proxy::client::Clients;
use crate::proxy::handle::{LinkHandle, RequestHandle};
use crate::proxy::routing::Routing;
use crate::proxy::time::Timestamp;
use crate::resp::RequestScanner;
use crate::topology::{ShardId, is_internal_key};

#[derive(Default)]
pub(super) struct Drains {
    waiting: Vec<Drain>,
    /// The requests that are sent again after a lost link, with their times of arrival and that link's shard.
    /// They ignore newer locks, which wait for them, since another part of theirs may have been applied
    /// already.
    resent: HashMap<RequestHandle, (Timestamp, SmallVec<[ShardId; 2]>)>,
}

struct Drain {
    claim: ClaimId,
    shards: SmallVec<[ShardId; 4]>,
    marks: Vec<Mark>,
}

impl Drains {
    #[inline]
    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// For claims that `routing` has engaged.
    pub fn begin<J>(
        &mut self,
        claims: impl Iterator<Item = Arc<Claim>>,
        clients: &Clients<J>,
        routing: &Routing,
        backend: &mut Backend,
    ) {
        let (view, mut scanner) = (routing.view(), RequestScanner::default());
        let marks = backend.mark_requests(|ticket| {
            routing.names_locked_key(scanner.split(&clients.request(ticket.request).bytes().frame()))
        });
        for claim in claims {
            let mut shards: SmallVec<[ShardId; 4]> = match &claim.scope {
                Scope::Keys(keys) => (keys.iter().filter(|(_, name)| !is_internal_key(name)))
                    .map(|(db, name)| view.owner(*db, name))
                    .collect(),
                _ => view.topology.shards.iter().map(|shard| shard.id).collect(),
            };
            shards.sort_unstable();
            shards.dedup();
            let marks = marks.iter().filter(|mark| shards.contains(&mark.shard)).copied().collect();
            self.waiting.push(Drain { claim: claim.id, shards, marks });
        }
    }

    pub fn cancel(&mut self, claim: ClaimId) {
        self.waiting.retain(|drain| drain.claim != claim);
    }

    pub fn take_finished<J>(&mut self, clients: &Clients<J>, view: &View, backend: &Backend) -> Vec<ClaimId> {
        if self.waiting.is_empty() {
            return Vec::new();
        }
        self.forget_finished(clients);
        let is_quiet = |id: &ShardId| {
            view.position(*id).is_none_or(|shard| !backend.has_stale(shard))
                && self.resent.values().all(|(_, shards)| !shards.contains(id))
        };
        let is_finished = |drain: &mut Drain| {
            drain.marks.retain(|mark| !backend.has_passed(mark));
            drain.marks.is_empty() && drain.shards.iter().all(is_quiet)
        };
        self.waiting.extract_if(.., is_finished).map(|drain| drain.claim).collect()
    }

    pub fn forget_finished<J>(&mut self, clients: &Clients<J>) {
        self.resent.retain(|&request, (arrived, _)| clients.is_unfinished(request, *arrived));
    }
}

impl Programs {
    /// Stops waiting for a closed link. Its requests are answered, failed, or given to
    /// [`Programs::note_resent`].
    pub fn note_closed(&mut self, link: LinkHandle) {
        self.drains.waiting.iter_mut().for_each(|drain| drain.marks.retain(|mark| mark.link != link));
    }

    pub fn note_resent(&mut self, request: RequestHandle, arrived: Timestamp, shard: ShardId) {
        let known = self.drains.resent.entry(request).or_default();
        if std::mem::replace(&mut known.0, arrived) != arrived {
            known.1.clear();
        }
        known.1.push(shard);
    }

    /// Whether the request passes locks, because those wait for it.
    pub fn is_admitted(&self, request: RequestHandle, arrived: Timestamp) -> bool {
        self.drains.resent.get(&request).is_some_and(|(own, _)| *own == arrived)
    }
}
