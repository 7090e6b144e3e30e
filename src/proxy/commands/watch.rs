//! `WATCH`, which runs on a link that the session keeps until its transaction ends.

use super::context::{Call, Context};
use super::job::{Job, Next};
use crate::command::{Effect, Key, KeyList};
use crate::proxy::rules::{Attempt, Step, reply};
use crate::resp::is_error;

/// What a watched key costs beyond its bytes.
const OVERHEAD: usize = 64;

pub(super) fn send(cx: &mut Context, call: Call) -> Attempt {
    if cx.session().transaction.is_some() {
        return Err(reply::error("ERR WATCH inside MULTI is not allowed").into());
    }
    cx.take_turn()?;
    *cx.job() = Some(Job::Watch);
    let (db, limit, earlier) = (cx.db(), cx.config().clients.max_request, cx.session().watch.as_ref());
    let (first, bytes) = earlier.map_or((None, 0), |watch| (watch.keys.first().cloned(), watch.bytes));
    let mut keys = KeyList::from_iter(first.iter().map(|(db, name)| Key::new(*db, name)));
    call.command.keys.find(call.args, db, &mut keys);
    cx.routing.keep_together(call.command, db, &keys)?;
    let shard = cx.locate_all(&keys)?;
    cx.routing.pass_gate(shard, Effect::Read)?;
    if bytes > limit {
        return Err(
            reply::error(format!("ERR the watched keys are larger than max_request, {limit} bytes")).into()
        );
    } else if cx.has_lost_watch() {
        // The transaction will fail whatever else it watches.
        return Ok(Step::Reply(reply::OK));
    }
    let link = match cx.watch_link()? {
        Some(link) => link,
        None => cx.checkout_for_watch(shard)?,
    };
    cx.send_request(link);
    Ok(Step::Sent)
}

pub(super) fn resume(cx: &mut Context, reply: &[u8]) -> Next {
    if is_error(reply) {
        void(cx);
        return Next::Relay;
    }
    cx.keep_watching();
    cx.with_args(|cx, args| {
        let db = cx.db();
        let watch = cx.session_mut().watch.get_or_insert_default();
        for name in args.from(1) {
            watch.keys.push((db, name.into()));
            watch.bytes += name.len() + OVERHEAD;
        }
    });
    Next::Relay
}

/// After a `WATCH` that failed: a transaction that is already on its way must not run unguarded.
pub(super) fn void(cx: &mut Context) {
    cx.unwatch();
    cx.session_mut().watch = Some(Box::default());
}
