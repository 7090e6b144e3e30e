//! A transaction up to its `EXEC`: `MULTI`, queueing and `DISCARD`.

use super::context::{Call, Context};
use crate::command::{Action, Local, Merge};
use crate::proxy::client::{Queued, Transaction};
use crate::proxy::rules::{Attempt, Dispatch, Reply, reply, selected_db};

/// What a queued command costs beyond its bytes.
const OVERHEAD: usize = 64;

pub(super) fn begin(cx: &mut Context) -> Attempt {
    let session = cx.session_mut();
    if session.transaction.is_some() {
        return Err(reply::error("ERR MULTI calls can not be nested").into());
    }
    session.transaction = Some(Box::new(Transaction { db: session.mode.db, ..Transaction::default() }));
    Ok(Dispatch::Reply(reply::OK))
}

pub(super) fn discard(cx: &mut Context) -> Attempt {
    cx.session_mut().transaction.take().ok_or_else(|| reply::error("ERR DISCARD without MULTI"))?;
    cx.unwatch();
    Ok(Dispatch::Reply(reply::OK))
}

/// An `EXEC` that is refused ends its transaction all the same.
pub(super) fn abort(cx: &mut Context, error: &[u8]) -> Reply {
    cx.session_mut().transaction = None;
    cx.unwatch();
    reply::aborted(error.strip_prefix(b"-ERR ").unwrap_or(error))
}

/// After a command that was refused: if the client is in a transaction, its `EXEC` will be too.
pub(super) fn flag_error(cx: &mut Context) {
    if let Some(transaction) = &mut cx.session_mut().transaction {
        **transaction = Transaction { has_error: true, ..Transaction::default() };
    }
}

pub(super) fn queue(cx: &mut Context, Call { command, args }: Call) -> Result<(), Reply> {
    let is_forbidden = match command.action {
        Action::Refused(_) if matches!(&*command.name, "psync" | "save" | "shutdown" | "sync") => true,
        Action::Refused(reason) => return Err(reply::not_served(command, reason)),
        Action::Subscribe(_) | Action::Unsubscribe(_) | Action::Clients => true,
        Action::AllShards(merge) => matches!(merge, Merge::ConfigSet | Merge::Kill | Merge::ResetStats),
        Action::Local(local) => matches!(local, Local::Auth | Local::Hello | Local::ClientReply),
        _ => false,
    };
    if is_forbidden {
        return Err(reply::error("ERR Command not allowed inside a transaction"));
    }
    let selected =
        (command.action == Action::Local(Local::Select)).then(|| selected_db(cx.view(), args).ok()).flatten();
    let limit = cx.config().clients.max_request;
    let Some(transaction) = &mut cx.session_mut().transaction else { return Ok(()) };
    if transaction.frames.len() + args.frame().len() + transaction.queued.len() * OVERHEAD > limit {
        return Err(reply::error(format!("ERR the transaction is larger than max_request, {limit} bytes")));
    }
    if !transaction.has_error {
        transaction.fingerprints.add(args.from(0));
        let frame = transaction.store(args.frame());
        transaction.queued.push(Queued { frame, db: transaction.db, pieces: 0..0 });
        transaction.db = selected.unwrap_or(transaction.db);
    }
    Ok(())
}
