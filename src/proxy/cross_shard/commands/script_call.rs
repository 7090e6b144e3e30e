//! One `redis.call` of a script that runs in keyway: Redis's checks, the user's limits, and the command.

use bytes::Bytes;

use super::{OK, Parser, covers_all_keys, in_steps, plan, sort};
use crate::command::{Action, Command, Effect, Found, Keys, Local, Table, Timeout};
use crate::hub::{MonitorEntry, View};
use crate::lua::Valkey;
use crate::proxy::cross_shard::run::{Flow, Op, Run, to_bytes};
use crate::proxy::rules::{Reply, reply, selected_db};
use crate::resp::{Args, Limits, RequestScanner};

const UNKNOWN: &str = "ERR Unknown Redis command called from script";

/// What a script's calls have left for those that follow.
pub(super) struct Session {
    pub db: u32,
    /// Sent at its end. A subscriber could otherwise read a key that the script has yet to lock and write.
    pub messages: Vec<Op>,
}

/// A call that passes is shown to the monitors, and counts toward its user's rate.
pub(super) fn admit(run: &Run, db: u32, frame: &[u8], no_writes: bool) -> Result<Effect, Reply> {
    let (mut scanner, view, environment) = (RequestScanner::default(), run.view(), &run.task.environment);
    let (command, args) = look_up(&view, &mut scanner, frame)?;
    if !suits_scripts(&command, view.facts.version_number()) {
        return Err(worded(&view, "ERR This Redis command is not allowed from script"));
    } else if let Action::Refused(reason) = command.action {
        return Err(reply::not_served(&command, reason));
    }
    // `PFCOUNT` stores what it has counted.
    if no_writes && (command.effect != Effect::Read || command.name == "pfcount") {
        return Err(reply::error("ERR Write commands are not allowed from read-only scripts."));
    }
    if let Some(account) = &run.account {
        account.permit(&command, args)?;
        account.charge(run.task.now());
    }
    // The node would close the link.
    if view.facts.limits.max_bulk.is_some_and(|limit| args.from(0).any(|arg| arg.len() as u64 > limit)) {
        return Err(reply::error("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    if let Some(sender) = &run.sender {
        let entry = || MonitorEntry {
            time: (environment.shared.wall_clock)(),
            db,
            sender: sender.clone(),
            is_script_call: true,
            frame: frame.to_vec(),
        };
        let monitors = &environment.hub.monitors;
        monitors.address(&sender.user, &command, args, entry).into_iter().for_each(|it| monitors.deliver(it));
    }
    Ok(command.effect)
}

/// `redis.acl_check_cmd`
pub(super) fn check(run: &Run, frame: &[u8]) -> Reply {
    match look_up(&run.view(), &mut RequestScanner::default(), frame) {
        Ok((command, args)) => {
            reply::integer(u8::from(run.account.as_ref().is_none_or(|it| it.permit(&command, args).is_ok())))
        }
        Err(error) => error,
    }
}

/// The frame comes from the interpreter, which is not trusted, so it may be anything.
fn look_up<'a>(
    view: &View,
    scanner: &'a mut RequestScanner,
    frame: &'a [u8],
) -> Result<(Found, Args<'a>), Reply> {
    let args = match scanner.scan(frame, Limits::NONE) {
        Ok(Some((length, args))) if frame[0] == b'*' && length == frame.len() && !args.is_empty() => args,
        _ => return Err(worded(view, UNKNOWN)),
    };
    match view.facts.commands.look_up(Table::get(), args) {
        Some(command) if !command.accepts(args.len()) => {
            Err(worded(view, "ERR Wrong number of args calling Redis command from script"))
        }
        Some(command) if command.action != Action::Container => Ok((command, args)),
        Some(_) if valkey(view).has_lua_module() => Err(reply::unknown_subcommand(args)),
        _ => Err(worded(view, UNKNOWN)),
    }
}

fn valkey(view: &View) -> Valkey {
    Valkey(view.facts.valkey_version_number())
}

fn worded(view: &View, error: &str) -> Reply {
    reply::error(valkey(view).word(error))
}

fn suits_scripts(command: &Command, version: u32) -> bool {
    match command.action {
        Action::Block(Timeout::LastSeconds) | Action::Wait => version >= 0x07_02_00,
        Action::Multi | Action::Exec | Action::Discard | Action::Watch | Action::Script(_) => false,
        Action::Subscribe(_) | Action::Unsubscribe(_) => false,
        _ if command.name.ends_with("|help") => true,
        _ if matches!(command.parent(), "acl" | "client" | "config" | "function" | "module" | "script") => {
            false
        }
        Action::Local(local) => {
            matches!(local, Local::Echo | Local::Ping | Local::PubSub | Local::Select | Local::Time)
        }
        Action::Refused(_) => matches!(command.parent(), "memory" | "migrate" | "swapdb"),
        _ => true,
    }
}

/// Runs a call that was [admitted](admit). It locks the command's keys first.
pub(super) async fn execute(run: &mut Run, session: &mut Session, frame: &Bytes) -> Flow<Bytes> {
    let (mut parser, mut keys, view) = (Parser::default(), Vec::new(), run.view());
    // In a replay nothing else has looked at it.
    if let Err(error) = look_up(&view, &mut parser.scanner, frame) {
        return Ok(to_bytes(error));
    }
    let call = match parser.parse(&view, session.db, frame, &mut keys) {
        Ok(call) => call,
        Err(error) => return Ok(error),
    };
    if call.command.action == Action::Local(Local::Select) {
        return Ok(selected_db(&view, call.args)
            .map(|selected| session.db = selected)
            .map_or_else(to_bytes, |()| OK));
    } else if call.command.action == Action::Local(Local::PubSub) {
        let answer = run.task.environment.shared.subscribers.answer(call.args, run.account.as_deref());
        return run.record(async |_| Ok(to_bytes(answer))).await;
    } else if let Action::Publish(kind) = call.command.action {
        session.messages.push(call.op(run.home().await?));
        run.note_kept(frame);
        let receivers = run.task.environment.shared.subscribers.receivers(kind, call.args.get(1));
        return run.record(async |_| Ok(to_bytes(reply::integer(receivers)))).await;
    }
    if covers_all_keys(call.command) {
        run.lock_everything().await?;
    }
    run.lock_more(call.owned_keys()).await?;
    run.touch(call.owned_keys().collect());
    if matches!(call.command.keys, Keys::Sort)
        && let Some(ordered) = sort::for_script(run, call).await?
    {
        return Box::pin(execute(run, session, &ordered)).await;
    }
    let Some(plan) = plan(run, call).await? else {
        run.read_with_clock_stopped(&[]).await?;
        return in_steps(run, call).await;
    };
    let replies = match plan.writes {
        true => run.write(&plan.ops).await?,
        false => run.read_with_clock_stopped(&plan.ops).await?,
    };
    Ok(plan.reply(run, &replies))
}
