//! Scripts that declare no keys. Under "refuse" such a script has no shard, so it may run only if its text
//! shows that it touches no key. A proxy that lacks the text *inspects* it, by asking a node.

use bytes::Bytes;

use super::context::{Call, Context};
use super::job::{Job, Next};
use super::script_ref::ScriptRef;
use crate::command::{Action, Effect, Source};
use crate::hub::Sha;
use crate::proxy::rules::{Attempt, Dispatch, Reply, cross_slot, reply, script_text};
use crate::resp::Value;

const MARKER: &str = "-- keyway found no key in ";

/// An empty script whose presence on a node says that the script `sha` touches no key. A node cannot give
/// a script's text back, so this is how the other proxies of a fleet find out.
fn keyless_marker(sha: Sha) -> Vec<u8> {
    format!("{MARKER}{sha}").into()
}

/// The marker to leave on the nodes for a script, if it touches no key and is no marker itself.
pub(super) fn marker_for(sha: Sha, body: &[u8]) -> Option<Vec<u8>> {
    (script_text::is_keyless(body) && !body.starts_with(MARKER.as_bytes())).then(|| keyless_marker(sha))
}

/// Refuses a script that may touch a key. With one shard it passes, and is recorded for `keyway advise`.
pub(super) fn require(cx: &mut Context, call: Call, script: &ScriptRef, db: u32) -> Result<(), Reply> {
    let is_keyless = script.with_body(&cx.hub.scripts, script_text::is_keyless);
    if is_keyless == Some(false) {
        cx.routing.record_cross_slot(call.command, cx.db(), &[], false);
    }
    match (is_keyless, cx.routing.shards()) {
        (Some(true), _) | (_, 1) => Ok(()),
        (None, _) if script.source == Source::Sha => Err(reply::no_script(&cx.view().facts)),
        _ => Err(cx.routing.refusal(cross_slot::keyless_refusal(cx.view(), db))),
    }
}

pub(super) fn needs_inspection(cx: &Context, call: Call, script: &ScriptRef) -> bool {
    let lacks_text = || match script.source {
        Source::Body => false,
        Source::Sha => script.sha().is_some() && script.is_unknown_sha(&cx.hub.scripts),
        Source::Function => true,
    };
    !cx.routing.is_atomic()
        && cx.routing.shards() > 1
        && call.args.is(2, "0")
        && cx.view().router.database_pin(cx.db()).is_none()
        && lacks_text()
}

/// Asks a node about a script that declares no keys and whose text this proxy does not have.
pub(super) fn inspect(cx: &mut Context, call: Call, source: Source) -> Attempt {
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
            return (answer.items() != [Value::Integer(1)]).then(|| reply::no_script(&cx.view().facts));
        }
        // If no library has it, the node will say so.
        let is_keyless = script_text::library_of(&answer, args.get(1)).is_none_or(script_text::is_keyless);
        (!is_keyless).then(|| cx.routing.refusal(cross_slot::keyless_refusal(cx.view(), cx.db())))
    });
    *cx.job() = Some(Job::Inspected);
    error.map_or(Next::Again, Next::Reply)
}
