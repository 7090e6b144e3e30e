//! `MONITOR`, and showing each request to the monitors when it is admitted.

use super::context::{Call, Context};
use crate::command::{Action, Command, Effect, Keys, Local};
use crate::hub::{Delivery, MonitorEntry};
use crate::proxy::client::DeferredExec;
use crate::proxy::rules::{Reply, Wait, reply, selected_db};

pub(super) fn start(cx: &mut Context) -> Reply {
    if cx.session().monitor.is_some() {
        // Redis does not answer it either.
        return Reply::default();
    }
    cx.start_monitor();
    reply::OK
}

/// What Redis refuses to a monitor, which it takes for a replica.
pub(super) fn touches_keys(command: &Command) -> bool {
    command.effect != Effect::Read || !matches!(command.keys, Keys::None) || command.action == Action::Scan
}

/// Has a new script wait until its calls will be seen.
pub(super) fn await_listeners(cx: &mut Context, call: Call) -> Result<(), Wait> {
    let monitors = &cx.hub.monitors;
    if monitors.is_on()
        && matches!(call.command.action, Action::Script(_))
        && !monitors.script_calls.is_ready((cx.shared.wall_clock)())
    {
        cx.admit_later();
        return Err(cx.await_tick());
    }
    Ok(())
}

/// Shows a request that is about to be served. As in Redis, queued commands appear with their `EXEC`.
pub(super) fn show(cx: &mut Context, call: Call) {
    if !cx.hub.monitors.is_on() {
        return;
    }
    let (mut queued, mut db) = (Vec::new(), cx.db());
    if call.command.action == Action::Exec
        && let Some(transaction) = cx.session_mut().transaction.take()
    {
        for own in &transaction.queued {
            let frame = &transaction.frames[own.frame.clone()];
            queued.extend(cx.with_call_of(frame, |cx, call| address(cx, call, own.db)).flatten());
        }
        db = if transaction.has_error { db } else { transaction.db };
        cx.session_mut().transaction = Some(transaction);
        // Only its reply tells whether the commands run.
        if cx.session().watch.is_some() {
            let exec = address(cx, call, db);
            cx.session_mut().deferred_exec = Some(Box::new(DeferredExec { queued, exec }));
            return;
        }
    }
    queued.into_iter().chain(address(cx, call, db)).for_each(|delivery| cx.hub.monitors.deliver(delivery));
}

fn address(cx: &Context, Call { command, args }: Call, db: u32) -> Option<Delivery> {
    if is_hidden(command) {
        return None;
    }
    let (monitors, now) = (&cx.hub.monitors, cx.shared.wall_clock);
    if let Action::Script(_) = command.action {
        monitors.script_calls.expect(args.from(1), cx.sender(), now());
    }
    monitors.address(cx.session().user(), command, args, || {
        let is_select = command.action == Action::Local(Local::Select);
        MonitorEntry {
            time: now(),
            db: if is_select { selected_db(cx.view(), args).unwrap_or(db) } else { db },
            sender: cx.sender(),
            is_script_call: false,
            frame: MonitorEntry::without_secrets(command, args),
        }
    })
}

/// Redis shows no administrative command, since those can carry secrets, and none that it rejects.
fn is_hidden(command: &Command) -> bool {
    matches!(command.action, Action::Refused(_) | Action::Local(Local::Sentinel))
        || (command.admin && !matches!(command.parent(), "script" | "function"))
        || command.name == "client|no-evict"
}
