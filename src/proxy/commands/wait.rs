//! `WAIT` and `WAITAOF`, on each shard that the client has written to.
//!
//! The client's writes went over shared links, so a heartbeat written after them stands in for them.

use crate::hub::HEARTBEAT_CHANNEL;
use crate::proxy::rules::blocking::{Limit, rewrite};
use crate::proxy::rules::{Reply, reply};
use crate::proxy::state::{Attempt, Call, ClientKey, Fanout, Gather, MASTER, Purpose, Stop, Target, Worker};
use crate::resp::{Args, elements, integer, number, write};

impl Worker {
    pub fn wait(&mut self, call: Call) -> Attempt {
        self.take_turn(call)?;
        if self.is_last_call() {
            return Err(counts(call.args, [0, 0]).into());
        }
        self.with_fanout(call, |worker, fanout| {
            let (began, stale) = match &fanout.gather {
                Gather::Wait { view, began } => (*began, worker.check_targets(view).is_err()),
                _ => (worker.now, true),
            };
            if stale {
                if worker.requests[call.request].pending > 0 {
                    return Err(Stop::Turn);
                }
                let written = worker.clients[call.client].session.written_shards;
                let shards =
                    (0..worker.shards.len()).filter(|shard| written == 0 || written >> (shard % 64) & 1 == 1);
                let targets = shards.map(|shard| Target { shard, node: MASTER }).collect();
                fanout.aim(Gather::Wait { view: worker.view.clone(), began }, targets);
            }
            let limit = Limit::Milliseconds(call.args.len() - 1);
            let changes = Vec::from_iter(limit.remaining(call.args, worker.now - began));
            let link = |worker: &mut Worker, Target { shard, .. }| {
                worker.pass_master(shard)?;
                worker.lease(call.client, shard, false).map(Some)
            };
            worker.send_to_each(call, fanout, link, |worker, link, purpose| {
                let link = &mut worker.links[link];
                link.ask(Purpose::Setup, &["PUBLISH", HEARTBEAT_CHANNEL, ""]);
                link.expect(purpose);
                rewrite(link.output.tail(), call.args, &changes);
                link.blocks = true;
            })
        })
    }

    /// The least of each count.
    pub(super) fn merge_wait(&mut self, client: ClientKey, args: Args, fanout: &Fanout) -> Reply {
        let read = |reply| match elements(reply) {
            Some(mut pair) => [(); 2].map(|()| pair.next().and_then(number).unwrap_or(0)),
            None => [number(reply).unwrap_or(0); 2],
        };
        let least =
            fanout.replies().map(read).reduce(|a, b| [a[0].min(b[0]), a[1].min(b[1])]).unwrap_or_default();
        let session = &mut self.clients[client].session;
        // The new master's replicas may well have all that it has, and yet lack the client's writes.
        if std::mem::take(&mut session.writes_in_doubt) {
            return counts(args, [0, 0]);
        }
        if args.len() == 3 && integer(args.get(1)).is_some_and(|wanted| wanted > 0 && least[0] >= wanted) {
            session.written_shards = 0;
        }
        counts(args, least)
    }
}

fn counts(args: Args, [first, second]: [i64; 2]) -> Reply {
    reply::build(|out| {
        if args.is(0, "waitaof") {
            write::array(out, 2);
            write::integer(out, first);
        }
        write::integer(out, second);
    })
}
