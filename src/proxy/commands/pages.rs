//! Commands that page through one node's data with a cursor: `HSCAN`, `FT.CURSOR` and their kin.

use super::context::{Call, Context};
use super::job::{Job, Next};
use crate::command::{Effect, Pager};
use crate::proxy::buffer::Frame;
use crate::proxy::rules::{Attempt, Dispatch, Process, Reply, blocking, reply};
use crate::resp::{Args, bulk, elements, number, write};

pub(super) fn send(cx: &mut Context, call: Call, pager: Pager) -> Attempt {
    let shard = cx.place(call)?;
    let link = match (pager, cursor(pager, call.args)) {
        (Pager::Members, Some((_, cursor @ 1..))) => cx.link_for_cursor(shard, cursor)?,
        (Pager::Members, _) => cx.link_for(shard, Effect::Read)?,
        _ => {
            cx.routing.pass_gate(shard, Effect::Read)?;
            cx.master_link(shard, Effect::Read)?
        }
    };
    let (process, request) = (cx.process(link), cx.request_mut());
    (request.job, request.effect) = (Some(Job::Page(pager, process)), effect(pager));
    match request_for(process, pager, call.args) {
        Some(request) => cx.send(link, 0).push(Frame::new(&request)),
        None => cx.send_request(link),
    }
    Ok(Dispatch::Sent)
}

pub(super) fn resume(process: Process, pager: Pager, reply: &[u8]) -> Next {
    reply_from(process, pager, reply).map_or(Next::Relay, Next::Reply)
}

/// Reading a page of results consumes it, so sending that request again would skip a page.
pub(super) fn effect(pager: Pager) -> Effect {
    if pager == Pager::Results { Effect::Publish } else { Effect::Read }
}

/// The request with the node's own cursor; `None` if it can go as it is.
pub(super) fn request_for(process: Process, pager: Pager, args: Args) -> Option<Reply> {
    let (position, cursor) = cursor(pager, args).filter(|&(_, cursor)| cursor != 0)?;
    let own = process.unwrap(cursor).to_string();
    Some(reply::build(|out| blocking::rewrite(out, args, &[(position, own.into())])))
}

/// The reply with a cursor for the client; `None` if it can go as it is.
pub(super) fn reply_from(process: Process, pager: Pager, reply: &[u8]) -> Option<Reply> {
    let mut parts = elements(reply)?;
    let (Some(first), Some(second), None) = (parts.next(), parts.next(), parts.next()) else { return None };
    let own = match pager {
        Pager::Members => decimal(bulk(first)?)?,
        Pager::Query | Pager::Results => number(second)?.cast_unsigned(),
        Pager::Dump => return None,
    };
    let cursor = match u32::try_from(own) {
        Ok(0) => return None,
        Ok(own) => process.wrap(own),
        Err(_) => return Some(reply::error("ERR a node answered with a cursor beyond 32 bits")),
    };
    Some(reply::build(|out| {
        write::array(out, 2);
        if pager == Pager::Members {
            write::bulk(out, cursor.to_string());
            out.extend_from_slice(second);
        } else {
            out.extend_from_slice(first);
            write::integer(out, cursor);
        }
    }))
}

/// Its position and its value. The node has the right error for one that is not a number.
fn cursor(pager: Pager, args: Args) -> Option<(usize, u64)> {
    let position = match pager {
        Pager::Members => 2,
        Pager::Results => 3,
        Pager::Query | Pager::Dump => return None,
    };
    Some((position, decimal(args.get(position))?))
}

fn decimal(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}
