//! `WATCH`, which runs on links that the session keeps until its transaction ends, one shard after another.
//!
//! It does not wait for locks. A watch that begins in the middle of a program fails its transaction, as one
//! that began earlier would.

use super::context::{Call, Context};
use super::job::{Job, Next, Watching};
use crate::command::{Effect, Key, KeyList};
use crate::proxy::rules::{Attempt, Dispatch, reply};
use crate::resp::is_error;

/// What a watched key costs beyond its bytes.
const OVERHEAD: usize = 64;

pub(super) fn send(cx: &mut Context, call: Call) -> Attempt {
    if cx.session().transaction.is_some() {
        return Err(reply::error("ERR WATCH inside MULTI is not allowed").into());
    }
    cx.run_alone()?;
    let left = match cx.job() {
        Some(Job::Watch(watching)) => watching.left.clone(),
        job => {
            *job = Some(Job::Watch(Box::new(Watching {
                left: (1..call.args.len()).collect(),
                sent: Vec::new(),
            })));
            (1..call.args.len()).collect()
        }
    };
    let (db, limit, earlier) = (cx.db(), cx.config().clients.max_request, cx.session().watch.as_ref());
    let (first, bytes) = earlier.map_or((None, 0), |watch| (watch.keys.first().cloned(), watch.bytes));
    if !cx.routing.is_atomic() {
        let mut keys = KeyList::from_iter(first.iter().map(|(db, name)| Key::new(*db, name)));
        call.command.keys.find(call.args, db, &mut keys);
        cx.routing.keep_together(call.command, db, &keys)?;
    }
    let (mut shard, mut sent) = (None, Vec::new());
    for position in left {
        let own = cx.routing.locate_unless_moving(db, call.args.get(position))?;
        sent.extend((*shard.get_or_insert(own) == own).then_some(position));
    }
    let shard = shard.unwrap_or(0);
    cx.routing.pass_gate(shard, Effect::Read)?;
    if bytes > limit {
        return Err(
            reply::error(format!("ERR the watched keys are larger than max_request, {limit} bytes")).into()
        );
    } else if cx.has_lost_watch() {
        // The transaction will fail whatever else it watches.
        return Ok(Dispatch::Reply(reply::OK));
    }
    let link = match cx.watch_link(shard)? {
        Some(link) => link,
        None => cx.checkout_for_watch(shard)?,
    };
    cx.send_command(
        link,
        0,
        &Vec::from_iter([0].iter().chain(&sent).map(|&position| call.args.get(position))),
    );
    if let Some(Job::Watch(watching)) = cx.job() {
        watching.sent = sent;
    }
    Ok(Dispatch::Sent)
}

pub(super) fn resume(cx: &mut Context, reply: &[u8]) -> Next {
    if is_error(reply) || cx.has_lost_watch() {
        void(cx);
        return Next::Relay;
    }
    let Some(Job::Watch(mut watching)) = cx.job().take() else { return Next::Relay };
    cx.keep_watching();
    cx.with_args(|cx, args| {
        let db = cx.db();
        let watch = cx.session_mut().watch.get_or_insert_default();
        for name in watching.sent.iter().map(|&position| args.get(position)) {
            watch.keys.push((db, name.into()));
            watch.bytes += name.len() + OVERHEAD;
        }
    });
    let Watching { left, sent } = &mut *watching;
    left.retain(|position| sent.binary_search(position).is_err());
    if left.is_empty() {
        return Next::Relay;
    }
    *cx.job() = Some(Job::Watch(watching));
    Next::Again
}

/// After a `WATCH` that failed: a transaction that is already on its way must not run unguarded.
pub(super) fn void(cx: &mut Context) {
    cx.unwatch();
    cx.session_mut().watch = Some(Box::default());
}
