//! What all requests that are sent in parts have in common.
//!
//! Links for all parts are found before any part is queued, so a request is admitted on all its
//! shards or on none.

use std::mem;

use crate::command::{Effect, Merge};
use crate::hub::View;
use crate::proxy::io::Frame;
use crate::proxy::rules::{Reply, merge, reply};
use crate::proxy::state::{Attempt, Call, Fanout, Gather, Job, LinkKey, Purpose, RequestKey, Target, Worker};
use crate::resp::RequestScanner;

/// Fan-outs up to this size are kept for the next request, up to this many.
const SPARE_BYTES: usize = 16 * 1024;
const SPARES: usize = 256;

impl Worker {
    /// Runs `work` with the request's fan-out, which is empty at first.
    #[inline]
    pub(super) fn with_fanout(
        &mut self,
        call: Call,
        work: impl FnOnce(&mut Worker, &mut Fanout) -> Attempt,
    ) -> Attempt {
        let mut fanout = match mem::take(&mut self.requests[call.request].job) {
            Job::Fanout(fanout) => fanout,
            _ => self.spare.fanouts.pop().unwrap_or_default(),
        };
        let outcome = work(self, &mut fanout);
        self.requests[call.request].job = Job::Fanout(fanout);
        outcome
    }

    /// Sends one part to each target that has had none. `link` may leave a target out.
    pub(super) fn send_to_each(
        &mut self,
        call: Call,
        fanout: &mut Fanout,
        mut link: impl FnMut(&mut Worker, Target) -> Attempt<Option<LinkKey>>,
        mut send: impl FnMut(&mut Worker, LinkKey, Purpose),
    ) -> Attempt {
        let (mut links, mut stop) = (Vec::new(), None);
        for item in (0..fanout.items()).filter(|&item| fanout.is_unsent(item)) {
            // A stop does not end the loop, so that all missing links are opened at once.
            match link(self, fanout.targets[item]) {
                Ok(link) => links.push((item, link)),
                Err(own) => stop = stop.or(Some(own)),
            }
        }
        stop.map_or(Ok(()), Err)?;
        for (item, link) in links {
            let Some(link) = link else {
                fanout.skip(item);
                continue;
            };
            let part = fanout.new_part();
            fanout.assign(item, part);
            let purpose = self.issue(call, link, part);
            send(self, link, purpose);
        }
        Ok(())
    }

    /// Whether the targets of a fan-out that has begun still mean the same shards and keys.
    pub(super) fn check_targets(&self, began_under: &View) -> Result<(), Reply> {
        if began_under.topology.moved_at == self.view.topology.moved_at {
            return Ok(());
        }
        Err(reply::error("CLUSTERDOWN keys moved between shards during the request; try again"))
    }

    /// Makes the reply of a request whose parts have all been answered or given up.
    pub fn conclude(&mut self, key: RequestKey) {
        let request = &mut self.requests[key];
        let (Some(client), Job::Fanout(mut fanout)) = (request.client, mem::take(&mut request.job)) else {
            unreachable!("only a fan-out of a client that is still there can be sent without a ticket");
        };
        let (writes, blocks) = (request.effect == Effect::Write, fanout.blocks());
        let gather = mem::take(&mut fanout.gather);
        if let Gather::Keys(split) = gather {
            self.merge_keys(key, split, &fanout, writes);
        } else {
            let (bytes, mut scanner) = (request.bytes.clone(), RequestScanner::default());
            let frame = bytes.frame();
            let args = scanner.split(&frame);
            let failure = merge::failure(fanout.replies(), writes);
            let reply = match gather {
                Gather::Nodes { merge: Merge::RandomKey, view }
                    if self.must_draw_again(client, key, &view, &fanout) =>
                {
                    return self.send_again(key);
                }
                Gather::Nodes { merge, view } => {
                    self.merge_nodes(client, merge, args, &view, fanout.replies())
                }
                Gather::Exec(transaction) => self.merge_exec(client, &transaction, &fanout),
                Gather::Subscription { kind, joins } => {
                    match fanout.replies().find(|reply| joins && reply.starts_with(b"-NOPERM")) {
                        Some(error) => self.refuse_subscription(client, kind, args, error),
                        None => self.confirm_subscription(client, kind, joins, args),
                    }
                }
                Gather::Wait { .. } => failure.unwrap_or_else(|| self.merge_wait(client, args, &fanout)),
                Gather::Clients | Gather::Keys(_) | Gather::Nothing => {
                    self.merge_clients(client, args, &fanout)
                }
            };
            if blocks {
                // Its time is the client's choice, not a latency.
                (self.requests[key].arrived, self.clients[client].unblocked) = (self.now, self.now);
            }
            self.finish(key, Frame::new(&reply));
        }
        if fanout.size() <= SPARE_BYTES && self.spare.fanouts.len() < SPARES {
            fanout.start(Gather::Nothing, 0);
            self.spare.fanouts.push(fanout);
        }
    }
}
