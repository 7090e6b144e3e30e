//! Scripts and functions: where one runs, and loading a body where it is missing.

use bytes::Bytes;

use super::context::{Call, Context};
use super::job::{Job, Next};
use super::{isolation, pubsub, verdicts};
use crate::command::{Action, Effect, Key, KeyList, Source};
use crate::config::State;
use crate::hub::Sha;
use crate::proxy::cross_shard;
use crate::proxy::handle::{LinkHandle, Scripted};
use crate::proxy::rules::{Attempt, Dispatch, Reply, Stop, cross_slot, reply, script_text};
use crate::resp::Value;

const MARKER: &str = "-- keyway found no key in ";

/// An empty script whose presence on a node says that the script `sha` touches no key.
fn keyless_marker(sha: Sha) -> Vec<u8> {
    format!("{MARKER}{sha}").into()
}

pub(super) fn send(cx: &mut Context, call: Call, source: Source) -> Attempt {
    let db = cx.db();
    let is_unpinned =
        !cx.routing.is_atomic() && cx.routing.shards() > 1 && cx.view().router.database_pin(db).is_none();
    let is_inspected = matches!(cx.job(), Some(Job::Inspected));
    let mut keys = KeyList::new();
    match source {
        _ if is_inspected && !cx.routing.is_atomic() => {}
        _ if is_unpinned && call.args.is(2, "0") && lacks_text(cx, source, call.args.get(1)) => {
            return inspect(cx, call, source);
        }
        _ if find_keys(cx, call, source, db, &mut keys)? == RunsOn::Node => {}
        _ if lacks_body(cx, source, call.args.get(1)) => return Err(reply::NO_SCRIPT.into()),
        _ => {
            if pubsub::script_publishes(cx, call, source) {
                cx.await_poll()?;
            }
            return Err(Stop::CrossShard);
        }
    }
    cx.routing.keep_together(call.command, db, &keys)?;
    let shard = cx.locate_all(&keys)?;
    cx.routing.pass_slot_locks(&keys)?;
    if pubsub::script_publishes(cx, call, source) {
        cx.await_poll()?;
    }
    // Only the read-only forms may run on a replica: any other may write.
    let link = isolation::link_for_script(cx, cx.routing.whole(shard)?, call)?;
    let request = cx.request_mut();
    (request.effect, request.scripted) = (call.command.effect, Scripted::Alone);
    let sha = provide(cx, link, source, call.args.get(1));
    if !is_inspected {
        *cx.job() = sha.map(Job::Script);
    }
    cx.send_request(link);
    Ok(Dispatch::Sent)
}

/// After `NOSCRIPT` the request goes again, behind its body, if that keeps its client's order.
pub(super) fn resume(cx: &mut Context, sha: Sha, reply: &[u8]) -> Next {
    if !reply.starts_with(b"-NOSCRIPT No matching script") {
        return Next::Relay;
    }
    let request = cx.request_mut();
    request.failures = request.failures.saturating_add(1);
    // A script may itself return this error, after it has written.
    let spells_error = |text: &[u8]| memchr::memmem::find(text, b"NOSCRIPT").is_some();
    let may_repeat = request.failures == 1
        && !spells_error(&request.bytes().frame())
        && cx.is_last_sent()
        && cx.hub.scripts.body(sha).is_some_and(|body| !spells_error(&body));
    if may_repeat { Next::Again } else { Next::Relay }
}

#[derive(PartialEq, Eq)]
pub(super) enum RunsOn {
    Node,
    Keyway,
}

/// Fills `keys` with those that decide where a script runs, if any do.
pub(super) fn find_keys<'a>(
    cx: &mut Context,
    call: Call<'a>,
    source: Source,
    db: u32,
    keys: &mut KeyList<'a>,
) -> Attempt<RunsOn> {
    if !call.command.keys.find(call.args, db, keys) {
        // Any node has the right error for it.
        return Ok(RunsOn::Node);
    } else if keys.is_empty() && cx.view().router.database_pin(db).is_some() {
        keys.push(Key::new(db, cross_slot::ANY_KEY));
    }
    if verdicts::runs_in_keyway(cx, call, source, keys)? {
        return Ok(RunsOn::Keyway);
    } else if keys.is_empty() && (cx.routing.shards() == 1 || !cx.routing.is_atomic()) {
        require_keyless(cx, call, source, db)?;
    }
    Ok(RunsOn::Node)
}

/// Under "refuse", a script without keys runs only if it can touch none. With one shard `advise` learns of it.
fn require_keyless(cx: &mut Context, call: Call, source: Source, db: u32) -> Result<(), Reply> {
    let is_keyless = match source {
        Source::Body => Some(script_text::is_keyless(call.args.get(1))),
        Source::Sha => (Sha::from_hex(call.args.get(1)).and_then(|sha| cx.hub.scripts.body(sha)))
            .map(|body| script_text::is_keyless(&body)),
        Source::Function => None,
    };
    if is_keyless == Some(false) {
        cx.routing.record_cross_slot(call.command, cx.db(), &[], false);
    }
    match (is_keyless, cx.routing.shards()) {
        (Some(true), _) | (_, 1) => Ok(()),
        (None, _) if source == Source::Sha => Err(reply::NO_SCRIPT),
        _ => Err(cx.routing.refusal(cross_slot::keyless_refusal(cx.view(), db))),
    }
}

/// Keeps a body that is sent, or loads the one that a SHA names. Returns the SHA in that case.
pub(super) fn provide(cx: &mut Context, link: LinkHandle, source: Source, script: &[u8]) -> Option<Sha> {
    match source {
        Source::Body => remember(cx, script),
        Source::Sha => return Sha::from_hex(script).inspect(|&sha| cx.preload(link, sha)),
        Source::Function => {}
    }
    None
}

/// The other proxies of a fleet never see the body, so the masters get it at once, and with it
/// the verdict on its text. Control carries both on to replicas and to later masters.
pub(super) fn remember(cx: &mut Context, body: &[u8]) {
    let sha = Sha::of(body);
    if !cx.hub.scripts.remember(sha, body) || !matches!(cx.config().state, State::Etcd(_)) {
        return;
    }
    for shard in 0..cx.routing.shards() {
        if let Ok(link) = cx.control_link(shard) {
            cx.preload(link, sha);
        }
    }
    if script_text::is_keyless(body) && !body.starts_with(MARKER.as_bytes()) {
        remember(cx, &keyless_marker(sha));
    }
}

/// Whether it is an `EVALSHA` that keyway could not run itself.
pub(super) fn lacks_body(cx: &Context, source: Source, script: &[u8]) -> bool {
    source == Source::Sha && Sha::from_hex(script).is_none_or(|sha| cx.hub.scripts.body(sha).is_none())
}

/// Ends a long script that runs in keyway. `None` leaves `SCRIPT KILL` or `FUNCTION KILL` to the nodes.
pub(super) fn kill(cx: &mut Context, call: Call) -> Option<Dispatch> {
    let is_function = call.command.parent() == "function";
    if cx.job().is_some() {
        return None;
    } else if let Some(kill) = cx.hub.script_runs.kill(is_function) {
        return Some(Dispatch::Reply(cross_shard::kill_reply(kill, is_function)));
    }
    cx.routing.script_lock_since()?;
    *cx.job() = Some(Job::Kill);
    cx.kill_in_fleet(is_function);
    Some(Dispatch::Sent)
}

fn lacks_text(cx: &Context, source: Source, script: &[u8]) -> bool {
    match source {
        Source::Body => false,
        Source::Sha => Sha::from_hex(script).is_some_and(|sha| cx.hub.scripts.body(sha).is_none()),
        Source::Function => true,
    }
}

/// Asks a node about a script that declares no keys and whose text this proxy does not have.
fn inspect(cx: &mut Context, call: Call, source: Source) -> Attempt {
    cx.run_alone()?;
    let shard = cx.any_shard();
    cx.routing.pass_master(shard)?;
    let link = cx.master_link(shard, Effect::Read)?;
    let request = cx.request_mut();
    (request.job, request.effect) = (Some(Job::Inspect), Effect::Read);
    match Sha::from_hex(call.args.get(1)).filter(|_| source == Source::Sha) {
        Some(sha) => {
            cx.send_command(link, 0, &["SCRIPT", "EXISTS", &Sha::of(&keyless_marker(sha)).to_string()])
        }
        None => cx.send_command(link, 0, &["FUNCTION", "LIST", "WITHCODE"]),
    }
    Ok(Dispatch::Sent)
}

pub(super) fn resume_inspection(cx: &mut Context, answer: &[u8]) -> Next {
    let answer = Value::parse(&Bytes::copy_from_slice(answer)).unwrap_or(Value::Null);
    let error = cx.with_args(|cx, args| {
        if cx.routing.command(args).is_some_and(|command| command.action == Action::Script(Source::Sha)) {
            return (answer.items() != [Value::Integer(1)]).then_some(reply::NO_SCRIPT);
        }
        // If no library has it, the node will say so.
        let is_keyless = script_text::library_of(&answer, args.get(1)).is_none_or(script_text::is_keyless);
        (!is_keyless).then(|| cx.routing.refusal(cross_slot::keyless_refusal(cx.view(), cx.db())))
    });
    *cx.job() = Some(Job::Inspected);
    error.map_or(Next::Again, Next::Reply)
}
