//! `CLIENT TRACKING` and its kin, and what a tracking client's other requests mean for its cache.

use std::iter;

use super::context::{Call, Context};
use super::script_ref::ScriptRef;
use crate::command::{Action, Effect, KeyList, Keys, Local};
use crate::proxy::rules::{Reply, TrackingOptions, Wait, reply, script_text};
use crate::proxy::tracking::{NewValue, Success, Write, evidence};
use crate::resp::{Args, RequestScanner, write};

fn turns_on(Call { command, args }: Call) -> bool {
    command.action == Action::Local(Local::Tracking) && args.is(1, "tracking") && args.is(2, "on")
}

/// Holds back a tracking client's new request that must follow the invalidations for all earlier writes:
/// a `PING`, as in Redis, and a transaction that turns tracking on.
pub(super) fn await_changes(cx: &mut Context, call: Call) -> Result<(), Wait> {
    let session = cx.session();
    let is_ping = call.command.action == Action::Local(Local::Ping);
    let must_wait = match &session.transaction {
        None => is_ping && session.is_tracking(),
        Some(transaction) => call.command.action == Action::Exec && transaction.changes_tracking,
    };
    if !must_wait {
        return Ok(());
    }
    cx.run_alone().and_then(|()| cx.tracking().catch_up(is_ping)).inspect_err(|_| cx.admit_later())
}

/// For a command that has joined a transaction.
pub(super) fn note_queued(cx: &mut Context, call: Call) {
    if call.command.action == Action::Local(Local::Tracking) && call.args.is(1, "tracking") {
        cx.tracking().prepare();
        cx.session_mut().transaction.iter_mut().for_each(|transaction| transaction.changes_tracking = true);
    }
}

/// Has `CLIENT TRACKING ON` wait until the masters report their changes. The request must be running alone.
pub(super) fn await_feeds(cx: &mut Context, call: Call) -> Result<(), Wait> {
    if turns_on(call) {
        cx.tracking().prepare();
        cx.tracking().catch_up(false)?;
    }
    Ok(())
}

/// Also for a command inside a transaction.
pub(super) fn answer(cx: &mut Context, args: Args) -> Result<Reply, Reply> {
    let off = TrackingOptions::default();
    let options = cx.session().tracking.as_deref().unwrap_or(&off);
    match &args.get(1).to_ascii_lowercase()[..] {
        b"tracking" => cx.tracking().change(args).map(|()| reply::OK),
        // It has had its effect when it was noted.
        b"caching" => options.check_caching(args).map(|()| reply::OK),
        b"getredir" => Ok(reply::integer(options.redirection())),
        _ => Ok(options.describe(cx.protocol())),
    }
}

/// A request that is refused uses up a `CLIENT CACHING` too.
pub(super) fn note_refusal(cx: &mut Context) {
    let session = cx.session_mut();
    if let (Some(options), None) = (&mut session.tracking, &session.transaction) {
        options.caching = false;
    }
}

/// Notes what a tracking client's request reads and writes, before any of it is sent.
#[inline(never)]
pub(super) fn note_request(cx: &mut Context, call: Call) {
    let Some(options) = &mut cx.session_mut().tracking else { return };
    let mut wants = Wants::of(options);
    options.caching = match call.command.action {
        Action::Local(Local::Caching) => options.caching || options.check_caching(call.args).is_ok(),
        Action::Multi | Action::Local(Local::Client | Local::Tracking) => options.caching,
        _ => false,
    };
    cx.tracking().number_request();
    if call.command.action == Action::Exec {
        return note_transaction(cx, wants);
    }
    (wants.db, cx.request_mut().is_tracked) = (cx.db(), wants.reads);
    note_command(cx, call, wants);
}

/// The tracking options that apply to one command.
#[derive(Clone, Copy)]
struct Wants {
    reads: bool,
    caching: bool,
    bcast: bool,
    noloop: bool,
    db: u32,
    /// The command's position in its transaction.
    queued: Option<usize>,
}

impl Wants {
    #[inline]
    fn of(options: &TrackingOptions) -> Wants {
        let TrackingOptions { caching, bcast, noloop, .. } = *options;
        Wants { reads: options.covers_next(), caching, bcast, noloop, db: 0, queued: None }
    }
}

/// Its own commands about tracking are run only after the others, so their effect is worked out here.
fn note_transaction(cx: &mut Context, Wants { caching, .. }: Wants) {
    let Some(transaction) = cx.session_mut().transaction.take() else { return };
    let mut options = cx.session().tracking.as_deref().cloned().unwrap_or_default();
    options.caching = caching;
    for (position, queued) in transaction.queued.iter().enumerate() {
        cx.with_call_of(&transaction.frames[queued.frame.clone()], |cx, call| match call.command.action {
            Action::Local(Local::Caching) => options.caching |= options.check_caching(call.args).is_ok(),
            Action::Local(Local::Tracking) if call.args.is(1, "tracking") => {
                if let Ok(next) = options.changed_by(call.args, |id| cx.shared.directory.find(id).is_some()) {
                    options = next;
                }
            }
            _ => {
                let wants = Wants { db: queued.db, queued: Some(position), ..Wants::of(&options) };
                cx.request_mut().is_tracked |= wants.reads;
                note_command(cx, call, wants);
            }
        });
    }
    cx.session_mut().transaction = Some(transaction);
}

#[inline]
fn note_command(cx: &mut Context, call: Call, wants: Wants) {
    let Call { command, args } = call;
    if command.effect == Effect::Write {
        note_write(cx, call, wants);
    }
    match (&command.keys, command.action) {
        _ if !wants.reads => {}
        (Keys::None | Keys::Unnamed, _) | (_, Action::Watch) => {}
        (_, Action::Script(source)) if !script_may_read(cx, &ScriptRef::new(source, args.get(1))) => {}
        (_, action) if command.effect != Effect::Read && !matches!(action, Action::Script(_)) => {}
        (&Keys::At(position), _) => cx.tracking().note_reads(iter::once(args.get(position)), wants.bcast),
        (all, _) => {
            let mut keys = KeyList::new();
            all.find(args, wants.db, &mut keys);
            cx.tracking().note_reads(keys.iter().filter(|key| !key.pattern).map(|key| key.name), wants.bcast);
        }
    }
}

fn note_write(cx: &mut Context, Call { command, args }: Call, Wants { noloop, db, queued, .. }: Wants) {
    cx.tracking().note_write();
    if !noloop {
        return;
    }
    let mut keys = KeyList::new();
    command.keys.find(args, db, &mut keys);
    let evidence = match command.action {
        // An `OK` that a script does not spell itself is that of a write, to the one key that it has.
        Action::Script(source) if keys.len() == 1 => {
            let is_plain = |text: &[u8]| {
                ["OK", "ok", "status_reply"]
                    .iter()
                    .all(|word| memchr::memmem::find(text, word.as_bytes()).is_none())
            };
            ScriptRef::new(source, args.get(1))
                .with_body(&cx.hub.scripts, is_plain)
                .filter(|&is_plain| is_plain)
                .map(|_| (Success::Ok, NewValue::Unknown))
        }
        _ => evidence(command, args),
    };
    for key in keys.iter().filter(|key| !key.pattern) {
        cx.tracking().note_own_write(&Write { args, position: key.position, db, evidence, queued });
    }
}

/// As in Redis 7.0, a script that reads any key has all its declared keys tracked.
fn script_may_read(cx: &Context, script: &ScriptRef) -> bool {
    let reads_nothing = |name: &[u8]| {
        let mut frame = Vec::new();
        write::command(&mut frame, &[name]);
        let command = cx.routing.command(RequestScanner::default().split(&frame));
        command.is_some_and(|own| {
            own.effect != Effect::Read || (matches!(own.keys, Keys::None) && !own.has_subcommands())
        })
    };
    script.with_body(&cx.hub.scripts, |text| !script_text::calls_only(text, reads_nothing)).unwrap_or(true)
}

/// rueidis, and valkey-go after it, take whatever answers `CLUSTER SLOTS` for a cluster, and then refuse
/// commands with unrelated keys themselves. They cache by default, and fall back on this error.
pub(super) fn deny_cluster(cx: &Context, args: Args) -> Result<(), Reply> {
    let session = cx.session();
    let is_probe = args.is(1, "slots") || args.is(1, "shards");
    if is_probe && session.is_tracking() && matches!(&*session.library, "rueidis" | "valkey") {
        return Err(reply::error(
            "ERR This instance has cluster support disabled: give the client one address, or set ForceSingleClient",
        ));
    }
    Ok(())
}
