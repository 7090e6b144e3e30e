//! `WAIT` and `WAITAOF`, on each shard that the client has written to.
//!
//! The client's writes went over shared links, so a heartbeat written after them stands in for them.

use super::context::{Call, Context};
use super::fanout;
use super::parts::{Fanout, Merging, Target};
use crate::hub::HEARTBEAT_CHANNEL;
use crate::proxy::backend::{MASTER, Preface};
use crate::proxy::rules::blocking::{Limit, rewrite};
use crate::proxy::rules::{Attempt, Reply, Step, Wait, reply};
use crate::resp::{Args, elements, integer, number, write};

pub(super) fn send(cx: &mut Context, call: Call) -> Attempt {
    cx.take_turn()?;
    if cx.is_last_call {
        return Ok(Step::Reply(counts(call.args, [0, 0])));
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
            let session = cx.session();
            let shards = (0..cx.routing.shards())
                .filter(|&shard| session.written_shards == 0 || session.may_have_written_to(shard));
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
            cx.preface_command(link, Preface::Setup, &["PUBLISH", HEARTBEAT_CHANNEL, ""]);
            rewrite(cx.send_blocking(link, part).tail(), call.args, &changes);
        })
    })
}

/// The least of each count.
pub(super) fn merge(cx: &mut Context, args: Args, fanout: &Fanout) -> Reply {
    let read = |reply| match elements(reply) {
        Some(mut pair) => [(); 2].map(|()| pair.next().and_then(number).unwrap_or(0)),
        None => [number(reply).unwrap_or(0); 2],
    };
    let least =
        fanout.replies().map(read).reduce(|a, b| [a[0].min(b[0]), a[1].min(b[1])]).unwrap_or_default();
    let session = cx.session_mut();
    // The new master's replicas may well have all that it has, and yet lack the client's writes.
    if std::mem::take(&mut session.writes_in_doubt) {
        return counts(args, [0, 0]);
    }
    if args.len() == 3 && integer(args.get(1)).is_some_and(|wanted| wanted > 0 && least[0] >= wanted) {
        session.written_shards = 0;
    }
    counts(args, least)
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
