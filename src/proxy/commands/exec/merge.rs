//! Makes the reply to `EXEC` from the nodes' replies, and from keyway's own.

use crate::command::{Action, Effect};
use crate::proxy::client::Transaction;
use crate::proxy::commands::context::{Call, Context};
use crate::proxy::commands::parts::Fanout;
use crate::proxy::commands::{broadcast, connection, pages, scan, wait};
use crate::proxy::rules::{self, Process, Reply, reply};
use crate::resp::{Elements, elements, is_error, write};

pub fn merge(cx: &mut Context, transaction: &Transaction, fanout: &Fanout) -> Reply {
    cx.unwatch();
    let has_run = |reply| elements(reply).is_some();
    if fanout.replies().next().is_some() && !fanout.replies().any(has_run) {
        return match rules::merge::failure(fanout.replies(), true) {
            // It never reached the node, which would have worded it so.
            Some(error) if error.starts_with(b"-BUSY ") => reply::aborted(&error),
            failure => failure.unwrap_or_else(|| reply::null_array(cx.protocol())),
        };
    }
    // Where one shard's part failed and another's ran, each of its commands gets that error.
    let mut parts: Vec<Option<Elements>> = fanout.part_replies().map(|reply| elements(reply?)).collect();
    let mut failed_select = None;
    let replies: Vec<&[u8]> = (transaction.pieces.iter().enumerate())
        .map(|(item, piece)| match parts.get_mut(fanout.carrier(item)) {
            Some(Some(part)) => {
                if piece.after_select {
                    failed_select = part.next().filter(|reply| is_error(reply)).or(failed_select);
                }
                part.next()
            }
            _ => fanout.reply_for(item).or(fanout.failure.as_deref()),
        })
        .map(|reply| reply.unwrap_or(b"-ERR a node answered with too few values\r\n"))
        .collect();
    if let Some(failure) = failed_select {
        return reply::ran_in_another_database(failure);
    }
    let mut out = Vec::new();
    write::array(&mut out, transaction.queued.len());
    for queued in &transaction.queued {
        let own = &replies[queued.pieces.clone()];
        let process = transaction.pieces[queued.pieces.clone()].first().and_then(|piece| piece.process);
        let merged = cx.with_call_of(&transaction.frames[queued.frame.clone()], |cx, call| {
            merge_queued(cx, call, process, own)
        });
        out.extend_from_slice(merged.flatten().as_deref().or(own.first().copied()).unwrap_or(write::OK));
    }
    out.into()
}

/// The reply to one queued command, where that is not the node's as it is.
pub(super) fn merge_queued(
    cx: &mut Context,
    Call { command, args }: Call,
    process: Option<Process>,
    replies: &[&[u8]],
) -> Option<Reply> {
    Some(match (command.action, replies) {
        (Action::Local(local), _) => connection::answer(cx, local, args).unwrap_or_else(|error| error),
        (Action::Split(split), [_, _, ..]) => rules::merge::per_key(split, replies),
        (_, [reply]) if is_error(reply) => return None,
        (Action::Publish(kind), _) => reply::integer(cx.shared.subscribers.receivers(kind, args.get(1))),
        (Action::AnyShard(merge) | Action::AllShards(merge), _) => {
            let (writes, view) = (command.effect == Effect::Write, cx.routing.view().clone());
            broadcast::merge(cx, merge, args, writes, &view, replies.iter().copied())
        }
        (Action::Page(pager), [reply]) => pages::reply_from(process?, pager, reply)?,
        (Action::Wait, [reply]) => wait::in_transaction(cx, args, reply)?,
        (Action::Scan, [reply]) => {
            let mut scan = scan::begin(cx, args).ok()?;
            scan::add_page(cx, &mut scan, reply).map_or_else(|error| error, |()| scan::page(cx, &scan))
        }
        _ => return None,
    })
}
