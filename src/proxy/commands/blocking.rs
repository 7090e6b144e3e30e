//! Blocking commands. Each has a pooled link to itself, and can be interrupted and sent again elsewhere.
//! While its shard is out of service it stays blocked in keyway, since the workers of job queues exit on an
//! error from a pop.

use std::time::Duration;

use bytes::Bytes;

use super::context::{Call, Context};
use super::job::{Blocking, Job};
use crate::command::{Action, KeyList, Timeout};
use crate::proxy::client::Request;
use crate::proxy::cross_shard::{self, Blocked};
use crate::proxy::handle::LinkHandle;
use crate::proxy::rules::blocking::{LEAST_WAIT, Limit, last_entry_request, last_id, rewrite};
use crate::proxy::rules::{Attempt, Dispatch, Reply, Stop, Wait, reply};
use crate::proxy::shared::Awaited;
use crate::proxy::time::Timestamp;

/// A shorter delay is not worth changing the client's request for.
const NOTICEABLE: Duration = Duration::from_millis(20);

pub(super) fn send(cx: &mut Context, call: Call, timeout: Timeout, limit: Limit) -> Attempt {
    cx.run_alone()?;
    cx.request_mut().blocks = true;
    let now = cx.now;
    let (began, persists, mut changes) = match cx.job() {
        Some(Job::Block(blocking)) => match blocking.interrupted.take() {
            Some(reply) => return Ok(Dispatch::Reply(reply)),
            None => (blocking.began, blocking.persists, blocking.last_ids.clone()),
        },
        job => {
            let blocking = Blocking { began: now, persists: false, last_ids: Vec::new(), interrupted: None };
            *job = Some(Job::Block(Box::new(blocking)));
            (now, false, Vec::new())
        }
    };
    if cx.is_shutdown_imminent {
        return Ok(Dispatch::Reply(reply::null_array(cx.protocol())));
    }
    let pops = cross_shard::kind_of_wait(call.command).filter(|&awaited| awaited != Awaited::Stream);
    if pops.is_some_and(|awaited| has_waiters_in_keyway(cx, call, awaited)) {
        return Err(Stop::CrossShard);
    }
    let link = match find_link(cx, call, persists) {
        // Sent again after the lock, the waiters would reach the node in any order.
        Err(Stop::Wait(Wait::Lock { .. })) if pops.is_some() => return Err(Stop::CrossShard),
        Err(Stop::Wait(Wait::Outage(shard))) => {
            return wait_out(cx, shard, limit.total(call.args), now - began);
        }
        found => found?,
    };
    persist(cx);
    if changes.is_empty() && timeout == Timeout::BlockOption {
        ask_last_ids(cx, link, call);
    }
    changes.extend(limit.remaining(call.args, now - began).filter(|_| now - began >= NOTICEABLE));
    rewrite(cx.send_blocking(link, 0).tail(), call.args, &changes);
    Ok(Dispatch::Sent)
}

/// Whether other clients wait in keyway for one of its keys. If it blocked on the node, it would be served
/// before them.
fn has_waiters_in_keyway(cx: &Context, call: Call, awaited: Awaited) -> bool {
    let mut keys = KeyList::new();
    call.command.keys.find(call.args, cx.db(), &mut keys);
    cx.routing.is_atomic()
        && keys.iter().any(|key| cx.shared.waiters.first(key.db, key.name, awaited).is_some())
}

/// The command as one that waits in keyway; `None` if it does not block, or has a timeout that a node must refuse.
pub(super) fn in_keyway(cx: &mut Context, Call { command, args }: Call, frame: &Bytes) -> Option<Blocked> {
    let (Action::Block(timeout), Some(Job::Block(blocking))) = (command.action, &cx.request().job) else {
        return None;
    };
    let mut frame = frame.clone();
    if !blocking.last_ids.is_empty() {
        frame = reply::build(|out| rewrite(out, args, &blocking.last_ids)).into_owned().into();
    }
    Some(Blocked {
        frame,
        mode: cx.mode(),
        awaited: cross_shard::kind_of_wait(command)?,
        began: blocking.began,
        timeout: Limit::of(timeout, args)?.total(args)?,
        has_waited: blocking.persists,
    })
}

/// Stops with [`Wait::Outage`] where the command is to stay blocked.
fn find_link(cx: &mut Context, call: Call, persists: bool) -> Attempt<LinkHandle> {
    let shard = cx.place(call)?;
    match cx.routing.pass_gate(shard, call.command.effect) {
        Ok(()) => {}
        Err(Stop::Error(error)) if !persists && !reply::tells_of_outage(&error) => return Err(error.into()),
        Err(_) => return Err(Wait::Outage(shard).into()),
    }
    cx.checkout(shard).map_err(|stop| match stop {
        Stop::Wait(Wait::Shard(_)) if persists || !cx.is_reachable(shard) => Wait::Outage(shard).into(),
        stop => stop,
    })
}

/// Has the command wait for the rest of its `timeout`, and then answers as Redis does when nothing came.
fn wait_out(cx: &mut Context, shard: usize, timeout: Option<Duration>, waited: Duration) -> Attempt {
    let timeout = timeout.ok_or(Wait::Shard(shard))?;
    if !timeout.is_zero() && waited >= timeout.max(LEAST_WAIT) {
        return Ok(Dispatch::Reply(reply::null_array(cx.protocol())));
    }
    persist(cx);
    Err(Wait::Outage(shard).into())
}

fn persist(cx: &mut Context) {
    if let Some(Job::Block(blocking)) = cx.job() {
        blocking.persists = true;
    }
}

/// `$` means "from now". Sent again later it would skip entries, so its meaning is asked for first.
fn ask_last_ids(cx: &mut Context, link: LinkHandle, call: Call) {
    let mut keys = KeyList::new();
    call.command.keys.find(call.args, 0, &mut keys);
    for key in &keys {
        let position = key.position + keys.len();
        if let (b"$", Ok(tag)) = (call.args.get(position), u16::try_from(position)) {
            cx.ask_ahead(link, tag, &last_entry_request(key.name));
        }
    }
}

/// Takes a stream's last entry, for the `$` at position `tag` among the request's arguments.
pub(super) fn note_last_id(blocking: &mut Blocking, tag: u16, reply: &[u8]) {
    blocking.last_ids.extend(last_id(reply).map(|id| (tag.into(), id.to_vec())));
}

/// When the command first began to block. Unlike its time of arrival, this is not renewed when it is sent
/// again.
pub fn blocked_since(request: &Request<Job>) -> Timestamp {
    match &request.job {
        Some(Job::Block(blocking)) => blocking.began.min(request.arrived()),
        _ => request.arrived(),
    }
}

/// `CLIENT UNBLOCK`: has the request answered with `reply` when it is next attempted. False if it is no
/// blocking command.
pub fn interrupt(job: &mut Option<Job>, reply: Reply) -> bool {
    let Some(Job::Block(blocking)) = job else { return false };
    blocking.interrupted = Some(reply);
    true
}
