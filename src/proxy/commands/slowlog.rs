//! `SLOWLOG`, for this proxy's clients. `VICTIMS` lists the requests that only waited behind an entry.

use std::time::Duration;

use super::context::Context;
use crate::proxy::rules::{Reply, Wait, reply};
use crate::proxy::time::Timestamp;
use crate::resp::{Args, integer, write};

/// Longer than control waits for a node.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// Waits until the requests that had ended before this one are in the log.
pub(super) fn await_entries(cx: &mut Context, args: Args) -> Result<(), Wait> {
    let since = cx.request().arrived();
    let is_complete = cx.hub.slow_log.is_complete_until(since.micros_since(Timestamp::START));
    if is_complete || args.is(1, "reset") || cx.now - since >= MAX_WAIT {
        Ok(())
    } else {
        Err(cx.await_tick())
    }
}

pub(super) fn answer(cx: &Context, args: Args) -> Reply {
    let (log, length) = (&cx.hub.slow_log, cx.hub.node_settings.slow_log.length());
    if args.is(1, "len") {
        return reply::integer(log.read(false, |entries| entries.len().min(length)));
    } else if args.is(1, "reset") {
        log.reset();
        return reply::OK;
    }
    let count = match if args.len() > 2 { integer(args.get(2)) } else { Some(10) } {
        Some(-1) => length,
        Some(count @ 0..) => length.min(count as usize),
        _ => return reply::error("ERR count should be greater than or equal to -1"),
    };
    log.read(args.is(1, "victims"), |entries| {
        reply::build(|out| {
            write::array(out, count.min(entries.len()));
            for (request, culprit) in entries.iter().take(count) {
                write::array(out, 6 + usize::from(culprit.is_some()));
                [request.id, request.unix_seconds, request.micros]
                    .into_iter()
                    .for_each(|n| write::integer(out, n));
                write::command(out, &request.words);
                write::bulk(out, &request.address);
                write::bulk(out, &request.name);
                culprit.iter().for_each(|&id| write::integer(out, id));
            }
        })
    })
}
