//! `EVAL`, `EVALSHA` and `FCALL`: decides whether a node or keyway runs a script, and sends it there.

use super::context::{Call, Context};
use super::job::{Job, Next};
use super::script_ref::ScriptRef;
use super::{isolation, keyless, pubsub, script_bodies, verdicts};
use crate::command::{Key, KeyList, Source};
use crate::hub::Sha;
use crate::proxy::cross_shard;
use crate::proxy::handle::Scripted;
use crate::proxy::rules::{Attempt, Dispatch, Stop, cross_slot, reply};

#[derive(PartialEq, Eq)]
pub(super) enum RunsOn {
    Node,
    Keyway,
}

pub(super) fn send(cx: &mut Context, call: Call, source: Source) -> Attempt {
    let (db, script, mut keys) = (cx.db(), ScriptRef::new(source, call.args.get(1)), KeyList::new());
    let is_inspected = matches!(cx.job(), Some(Job::Inspected));
    if is_inspected && !cx.routing.is_atomic() {
        // It was found to touch no key, so any node can run it.
    } else if keyless::needs_inspection(cx, call, &script) {
        return keyless::inspect(cx, call, source);
    } else if find_keys(cx, call, &script, db, &mut keys)? == RunsOn::Keyway {
        if script.is_unknown_sha(&cx.hub.scripts) {
            return Err(reply::no_script(&cx.view().facts).into());
        }
        if pubsub::script_publishes(cx, call, &script) {
            cx.await_poll()?;
        }
        return Err(Stop::CrossShard);
    }
    cx.routing.keep_together(call.command, db, &keys)?;
    let shard = cx.locate_all(&keys)?;
    cx.routing.pass_slot_locks(&keys)?;
    if pubsub::script_publishes(cx, call, &script) {
        cx.await_poll()?;
    }
    // Only the read-only forms may run on a replica: any other may write.
    let link = isolation::link_for_script(cx, cx.routing.whole(shard)?, call)?;
    let request = cx.request_mut();
    (request.effect, request.scripted) = (call.command.effect, Scripted::Alone);
    script_bodies::provide(cx, link, &script);
    if !is_inspected {
        *cx.job() = script.sha().filter(|_| source == Source::Sha).map(Job::Script);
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

/// Decides where a script runs. Fills `keys` with those that choose its shard, if any do.
pub(super) fn find_keys<'a>(
    cx: &mut Context,
    call: Call<'a>,
    script: &ScriptRef,
    db: u32,
    keys: &mut KeyList<'a>,
) -> Attempt<RunsOn> {
    if !call.command.keys.find(call.args, db, keys) {
        // Its count of keys is wrong, and any node has the right error for that.
        return Ok(RunsOn::Node);
    } else if keys.is_empty() && cx.view().router.database_pin(db).is_some() {
        keys.push(Key::new(db, cross_slot::ANY_KEY));
    }
    if verdicts::runs_in_keyway(cx, script, keys)? {
        return Ok(RunsOn::Keyway);
    } else if keys.is_empty() && (cx.routing.shards() == 1 || !cx.routing.is_atomic()) {
        keyless::require(cx, call, script, db)?;
    }
    Ok(RunsOn::Node)
}

/// Ends a long script that runs in keyway. `None` leaves `SCRIPT KILL` or `FUNCTION KILL` to the nodes.
pub(super) fn kill(cx: &mut Context, call: Call) -> Option<Dispatch> {
    let is_function = call.command.parent() == "function";
    if cx.job().is_some() {
        return None;
    } else if let Some(kill) = cx.hub.script_runs.kill(is_function) {
        return Some(Dispatch::Reply(cross_shard::kill_reply(kill, is_function, &cx.view().facts)));
    }
    cx.routing.script_lock_since()?;
    *cx.job() = Some(Job::Kill);
    cx.kill_in_fleet(is_function);
    Some(Dispatch::Sent)
}
