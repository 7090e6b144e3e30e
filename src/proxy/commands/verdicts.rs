//! Has a script wait for the verdict on its text, where that decides whether a node can run it.

use std::rc::Rc;
use std::time::Duration;

use super::context::Context;
use super::script_bodies;
use super::script_ref::ScriptRef;
use crate::command::{Key, Source};
use crate::config::State;
use crate::hub::Sha;
use crate::proxy::cross_shard::ScriptName;
use crate::proxy::rules::{Verdict, Wait, script_place};
use crate::resp::Args;

/// After that a script counts as unproven, which is never wrong.
const VERDICT_TIMEOUT: Duration = Duration::from_secs(10);
/// Of one `SCRIPT EXISTS`, this many are asked of the fleet.
const MOST_FETCHED: usize = 100;

/// Whether any script of this client could have to run in keyway.
pub(super) fn may_run_in_keyway(cx: &Context) -> bool {
    cx.routing.is_atomic()
        && script_place::may_run_in_keyway(cx.view(), cx.config(), cx.session().account.as_deref())
}

/// `keys` are those that decide where the script runs.
pub(super) fn runs_in_keyway(cx: &mut Context, script: &ScriptRef, keys: &[Key]) -> Result<bool, Wait> {
    if !may_run_in_keyway(cx) {
        return Ok(false);
    }
    let mut to_analyse = None;
    let verdict = || {
        let unknown = || Rc::new(Verdict::unproven("its text could not be read"));
        let name = match script.source {
            Source::Function => ScriptName::function(script.argument),
            Source::Body | Source::Sha => script.sha().map(ScriptName::Script),
        };
        let Some(name) = name else { return Ok(unknown()) };
        let (verdict, is_due) = cx.verdict(&name);
        to_analyse = is_due.then_some(name);
        verdict.or_else(|| (cx.now - cx.ready_since() >= VERDICT_TIMEOUT).then(unknown)).ok_or(())
    };
    let reason = script_place::reason(cx.view(), cx.config(), cx.session().account.as_deref(), keys, verdict);
    if script.source == Source::Body
        && !matches!(reason, Ok(None))
        && let Some(sha) = script.sha()
    {
        script_bodies::remember(cx, sha, script.argument);
    }
    if let Some(name) = to_analyse {
        let shard =
            keys.first().map_or_else(|| cx.any_shard(), |key| cx.view().router.shard(key.db, key.name));
        cx.analyse(name, shard);
    }
    reason.map(|reason| reason.is_some()).map_err(|()| cx.await_tick())
}

/// For `SCRIPT LOAD`, so that the verdict outlives this proxy even if the script is first run by another.
pub(super) fn analyse_early(cx: &mut Context, sha: Sha) {
    let name = ScriptName::Script(sha);
    if may_run_in_keyway(cx) && cx.verdict(&name).1 {
        cx.analyse(name, cx.any_shard());
    }
}

/// For `SCRIPT EXISTS`: waits until the other proxies have been asked for the texts that this one lacks.
pub(super) fn await_texts(cx: &mut Context, args: Args) -> Result<(), Wait> {
    if !may_run_in_keyway(cx)
        || !matches!(cx.config().state, State::Etcd(_))
        || cx.now - cx.ready_since() >= VERDICT_TIMEOUT
    {
        return Ok(());
    }
    let lacking = args
        .from(2)
        .take(MOST_FETCHED)
        .filter_map(Sha::from_hex)
        .filter(|&sha| cx.hub.scripts.body(sha).is_none());
    let unasked: Vec<_> =
        lacking.map(ScriptName::Script).filter(|name| cx.verdict(name).0.is_none()).collect();
    if unasked.is_empty() {
        return Ok(());
    }
    unasked.into_iter().for_each(|name| cx.analyse(name, cx.any_shard()));
    Err(cx.await_tick())
}
