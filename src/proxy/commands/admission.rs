//! The checks that a request passes once, against its client's session.

use super::context::{Call, Context};
use super::{monitor, multi, tracking};
use crate::command::{Action, Command, Family, Local};
use crate::proxy::client::Replies;
use crate::proxy::rules::{Account, Reply, Wait, reply};
use crate::resp::{Args, Protocol};

pub(super) enum Admission {
    Serve,
    /// It has joined a transaction.
    Queued,
}

/// Logging in and leaving never wait.
#[inline]
pub(super) fn await_rate(cx: &mut Context, call: Call) -> Result<(), Wait> {
    let is_limited = cx.session().account.as_ref().is_some_and(|account| account.rate.is_some());
    if is_limited && !Account::runs_without_login(call.command) { cx.throttle() } else { Ok(()) }
}

pub(super) fn check(cx: &mut Context, call: Call) -> Result<Admission, Reply> {
    silence(cx);
    let permitted = permit(cx, call);
    if call.command.action == Action::Exec {
        permitted.clone().and_then(|()| permit_queued(cx)).map_err(|error| multi::abort(cx, &error))?;
        let queued = cx.session().transaction.as_ref().map(|transaction| transaction.fingerprints);
        cx.request_mut().queued = queued.unwrap_or_default();
    }
    let is_immediate = matches!(
        call.command.action,
        Action::Multi
            | Action::Exec
            | Action::Discard
            | Action::Watch
            | Action::Local(Local::Quit | Local::Reset)
    );
    if cx.session().transaction.is_none() || (is_immediate && permitted.is_ok()) {
        return permitted.map(|()| Admission::Serve);
    }
    permitted.and_then(|()| multi::queue(cx, call)).inspect_err(|_| multi::flag_error(cx))?;
    Ok(Admission::Queued)
}

/// The error for a command that nobody knows.
#[cold]
pub fn unknown(cx: &mut Context, args: Args) -> Reply {
    // A web page can make a browser send these, with commands in the body behind them.
    if args.is(0, "post") || args.is(0, "host:") {
        cx.cut_off();
    }
    silence(cx);
    cx.session_mut().last_command = Family::UNKNOWN.into();
    tracking::note_refusal(cx);
    multi::flag_error(cx);
    reply::unknown_command(args, &cx.view().facts)
}

/// In the order in which Redis checks.
fn permit(cx: &Context, Call { command, args }: Call) -> Result<(), Reply> {
    let session = cx.session();
    if !command.accepts(args.len()) {
        return Err(reply::wrong_arity(command));
    } else if command.action == Action::Container {
        return Err(reply::unknown_subcommand(args));
    }
    match &session.account {
        Some(account) if matches!(command.action, Action::Script(_)) && !cx.routing.is_atomic() => {
            account.permit_unchecked_script(command).and_then(|()| account.permit(command, args))?
        }
        Some(account) => account.permit(command, args)?,
        None if Account::runs_without_login(command) => {}
        None => return Err(reply::error("NOAUTH Authentication required.")),
    }
    if session.subscribed && session.mode.protocol == Protocol::Resp2 && !suits_subscribers(command) {
        return Err(reply::error(format!(
            "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
             allowed in this context",
            command.name
        )));
    }
    if session.monitor.is_some() && monitor::touches_keys(command) {
        return Err(reply::error("ERR Replica can't interact with the keyspace"));
    }
    Ok(())
}

/// Otherwise a transaction that is kept open would carry old rights past a reload.
fn permit_queued(cx: &mut Context) -> Result<(), Reply> {
    let Some(transaction) = cx.session_mut().transaction.take_if(|own| own.predates_reload) else {
        return Ok(());
    };
    let permitted = transaction.queued.iter().try_for_each(|queued| {
        let frame = &transaction.frames[queued.frame.clone()];
        cx.with_call_of(frame, |cx, call| permit(cx, call)).unwrap_or(Ok(()))
    });
    cx.session_mut().transaction = Some(transaction);
    permitted
}

/// Applies `CLIENT REPLY`.
fn silence(cx: &mut Context) {
    let replies = cx.session().replies;
    cx.request_mut().silent = replies != Replies::On;
    if replies == Replies::SkipNext {
        cx.session_mut().replies = Replies::On;
    }
}

fn suits_subscribers(command: &Command) -> bool {
    matches!(
        command.action,
        Action::Subscribe(_)
            | Action::Unsubscribe(_)
            | Action::Local(Local::Ping | Local::Quit | Local::Reset)
    )
}
