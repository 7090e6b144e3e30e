//! `WAIT` and `WAITAOF`, on each shard that the client has written to.
//!
//! The client's writes went over shared links, which `WAIT` on another link does not cover. So a
//! [`DummyWrite`] precedes it.

use super::context::{Call, Context};
use super::fanout;
use super::parts::{Fanout, Merging, Target};
use crate::proxy::backend::{DummyWrite, MASTER};
use crate::proxy::rules::blocking::{Limit, rewrite};
use crate::proxy::rules::{Attempt, Dispatch, Reply, Wait, reply};
use crate::resp::{Args, elements, integer, number, write};

pub(super) fn send(cx: &mut Context, call: Call) -> Attempt {
    cx.run_alone()?;
    if cx.is_shutdown_imminent {
        return Ok(Dispatch::Reply(write_counts(call.args, [0, 0])));
    }
    cx.request_mut().blocks = true;
    fanout::with(cx, |cx, fanout| {
        let (began, needs_targets) = match &fanout.merging {
            Merging::Wait { view, began } => (*began, fanout::check_targets(cx, view).is_err()),
            _ => (cx.now, true),
        };
        if needs_targets {
            if cx.request().in_flight() > 0 {
                return Err(Wait::Turn.into());
            }
            let is_asked = cx.session_mut().writes.begin_wait(wanted_replicas(call.args));
            let shards = (0..cx.routing.shards()).filter(|&shard| is_asked(shard));
            let targets = shards.map(|shard| Target { shard, node: MASTER }).collect();
            fanout.aim(Merging::Wait { view: cx.routing.view().clone(), began }, targets);
        }
        let limit = Limit::Milliseconds(call.args.len() - 1);
        let changes = Vec::from_iter(limit.remaining(call.args, cx.now - began));
        let link = |cx: &mut Context, Target { shard, .. }| {
            cx.routing.pass_master(shard)?;
            Ok(Some(cx.checkout(shard)?))
        };
        fanout::send_to_each(cx, fanout, link, |cx, link, part| {
            if !is_for_aof(call.args) || cx.nodes(cx.link_shard(link)) > 1 {
                cx.send_dummy_write(link, DummyWrite::Heartbeat);
            } else if !cx.session().writes.is_empty() {
                cx.send_dummy_write(link, DummyWrite::Key);
            }
            rewrite(cx.send_blocking(link, part).tail(), call.args, &changes);
        })
    })
}

/// The least of each count.
pub(super) fn merge(cx: &mut Context, args: Args, fanout: &Fanout) -> Reply {
    let least = fanout.replies().map(read_counts).reduce(|a, b| [a[0].min(b[0]), a[1].min(b[1])]);
    write_counts(args, cx.session_mut().writes.end_wait(wanted_replicas(args), least.unwrap_or_default()))
}

/// In a transaction the node answers at once, and for a link that the client's writes may not have
/// taken. So only what an earlier `WAIT` has found counts. `None` where the node's reply stands.
pub(super) fn in_transaction(cx: &Context, args: Args, reply: &[u8]) -> Option<Reply> {
    let writes = &cx.session().writes;
    let known = if is_for_aof(args) { 0 } else { writes.known_replicas() };
    (!writes.is_empty()).then(|| write_counts(args, read_counts(reply).map(|count| count.min(known))))
}

fn is_for_aof(args: Args) -> bool {
    args.is(0, "waitaof")
}

fn wanted_replicas(args: Args) -> Option<i64> {
    integer(args.get(1)).filter(|_| !is_for_aof(args))
}

/// The local count and that of replicas. `WAIT` has only the second.
fn read_counts(reply: &[u8]) -> [i64; 2] {
    match elements(reply) {
        Some(mut pair) => [(); 2].map(|()| pair.next().and_then(number).unwrap_or(0)),
        None => [0, number(reply).unwrap_or(0)],
    }
}

fn write_counts(args: Args, [local, replicas]: [i64; 2]) -> Reply {
    reply::build(|out| {
        if is_for_aof(args) {
            write::array(out, 2);
            write::integer(out, local);
        }
        write::integer(out, replicas);
    })
}
