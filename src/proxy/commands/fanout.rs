//! What all requests that are sent in parts have in common.
//!
//! Links for all parts are found before any part is queued, so a request is admitted on all its
//! shards or on none.

use super::context::Context;
use super::job::Job;
use super::parts::{Fanout, Target};
use crate::hub::View;
use crate::proxy::handle::LinkHandle;
use crate::proxy::rules::{Attempt, Dispatch, Reply, reply};

/// Runs `work` with the request's fan-out, which is empty at first.
#[inline]
pub(super) fn with<'a>(
    cx: &mut Context<'a>,
    work: impl FnOnce(&mut Context<'a>, &mut Fanout) -> Attempt,
) -> Attempt {
    let mut fanout = match cx.job().take() {
        Some(Job::Fanout(fanout)) => fanout,
        _ => cx.spares.fanout(),
    };
    let outcome = work(cx, &mut fanout);
    *cx.job() = Some(Job::Fanout(fanout));
    outcome
}

/// Whether the request has been attempted as a fan-out before.
#[inline]
pub(super) fn has_one(cx: &Context) -> bool {
    matches!(cx.request().job, Some(Job::Fanout(_)))
}

/// Has `send` send one part to each target that has had none. `link` may leave a target out.
pub(super) fn send_to_each(
    cx: &mut Context,
    fanout: &mut Fanout,
    mut link: impl FnMut(&mut Context, Target) -> Attempt<Option<LinkHandle>>,
    mut send: impl FnMut(&mut Context, LinkHandle, u16),
) -> Attempt {
    let (mut links, mut stop) = (Vec::new(), None);
    for item in (0..fanout.items()).filter(|&item| fanout.is_unsent(item)) {
        // A target that must wait does not end the loop, so that all missing links are opened at once.
        match link(cx, fanout.targets[item]) {
            Ok(link) => links.push((item, link)),
            Err(own) => stop = stop.or(Some(own)),
        }
    }
    stop.map_or(Ok(()), Err)?;
    for (item, link) in links {
        let Some(link) = link else {
            fanout.skip(item);
            continue;
        };
        let part = fanout.new_part();
        fanout.assign(item, part);
        send(cx, link, part);
    }
    Ok(Dispatch::Sent)
}

/// Whether the targets of a fan-out that has begun still mean the same shards and keys.
pub(super) fn check_targets(cx: &Context, began_under: &View) -> Result<(), Reply> {
    if began_under.topology.moved_at == cx.view().topology.moved_at {
        return Ok(());
    }
    Err(reply::error("CLUSTERDOWN keys moved between shards during the request; try again"))
}
