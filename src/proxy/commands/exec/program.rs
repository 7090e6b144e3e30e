//! A transaction that runs as a program. The program gets the commands that need a node, and the rest are
//! answered here.

use bytes::Bytes;

use super::merge::merge_queued;
use crate::command::Action;
use crate::proxy::client::{Piece, Transaction};
use crate::proxy::commands::context::{Call, Context};
use crate::proxy::commands::job::{Job, Next};
use crate::proxy::commands::pages;
use crate::proxy::commands::parts::Merging;
use crate::proxy::cross_shard::covers_all_keys;
use crate::resp::{elements, write};

/// Takes the transaction from an `EXEC` that has been attempted, and lists its commands with their databases.
pub fn for_program(cx: &mut Context) -> (Box<Transaction>, Vec<(u32, Bytes)>) {
    let mut transaction = Box::<Transaction>::default();
    if let Some(Job::Fanout(mut fanout)) = cx.job().take() {
        if let Merging::Exec(own) = std::mem::take(&mut fanout.merging) {
            transaction = own;
        }
        cx.spares.keep_fanout(fanout);
    }
    let (frames, mut commands) = (Bytes::copy_from_slice(&transaction.frames), Vec::new());
    transaction.pieces.clear();
    for queued in &mut transaction.queued {
        let (mut frame, mut piece) =
            (frames.slice(queued.frame.clone()), Piece::new(queued.frame.clone(), queued.db));
        let is_local = cx.with_call_of(&frame.clone(), |cx, Call { command, args }| {
            if let Action::Page(pager) = command.action {
                let process = cx.master_process(cx.view().router.shard(piece.db, args.get(1)));
                piece.process = Some(process);
                pages::request_for(process, pager, args)
                    .into_iter()
                    .for_each(|own| frame = own.into_owned().into());
            }
            matches!(command.action, Action::Local(_))
        });
        let first = commands.len();
        if is_local != Some(true) {
            commands.push((queued.db, frame));
            transaction.pieces.push(piece);
        }
        queued.pieces = first..commands.len();
    }
    (transaction, commands)
}

/// Takes the program's reply.
pub fn resume(cx: &mut Context, reply: &[u8]) -> Next {
    cx.unwatch();
    let (Some(Job::Transaction(transaction)), Some(replies)) = (cx.job().take(), elements(reply)) else {
        return Next::Relay;
    };
    let (replies, mut out): (Vec<_>, _) = (replies.collect(), cx.spares.buffer());
    write::array(&mut out, transaction.queued.len());
    for queued in &transaction.queued {
        let own = replies.get(queued.pieces.clone()).unwrap_or_default();
        let process = transaction.pieces[queued.pieces.clone()].first().and_then(|piece| piece.process);
        let merged = cx.with_call_of(&transaction.frames[queued.frame.clone()], |cx, call| {
            match call.command.action {
                Action::Local(_) | Action::Page(_) | Action::Wait => merge_queued(cx, call, process, own),
                Action::AnyShard(_) | Action::AllShards(_) if !covers_all_keys(call.command) => {
                    let each: Vec<_> = elements(own.first()?)?.collect();
                    merge_queued(cx, call, process, &each).or(Some(each.first()?.to_vec().into()))
                }
                _ => None,
            }
        });
        out.extend_from_slice(merged.flatten().as_deref().or(own.first().copied()).unwrap_or(write::OK));
    }
    Next::Reply(out.into())
}
