//! An `EVALSHA` may go to a node that has never seen the script. So keyway keeps every body that a client
//! sends, and loads it ahead of the request where it may be missing.

use super::context::Context;
use super::keyless;
use super::script_ref::ScriptRef;
use crate::command::Source;
use crate::config::State;
use crate::hub::Sha;
use crate::proxy::handle::LinkHandle;

/// Keeps the body of an `EVAL`, or loads on `link` the one that an `EVALSHA` names.
pub(super) fn provide(cx: &mut Context, link: LinkHandle, script: &ScriptRef) {
    match (script.source, script.sha()) {
        (Source::Body, Some(sha)) => remember(cx, sha, script.argument),
        (Source::Sha, Some(sha)) => cx.preload(link, sha),
        _ => {}
    }
}

/// Keeps a body. The other proxies of a fleet never see it, so there the masters get it at once, with its
/// marker if it touches no key. Control carries both on to replicas and to later masters.
pub(super) fn remember(cx: &mut Context, sha: Sha, body: &[u8]) {
    if !cx.hub.scripts.remember(sha, body) || !matches!(cx.config().state, State::Etcd(_)) {
        return;
    }
    for shard in 0..cx.routing.shards() {
        if let Ok(link) = cx.control_link(shard) {
            cx.preload(link, sha);
        }
    }
    if let Some(marker) = keyless::marker_for(sha, body) {
        remember(cx, Sha::of(&marker), &marker);
    }
}
