//! Blocking commands. Each has a link to itself, and can be interrupted and sent again elsewhere.

use std::time::Duration;

use super::context::{Call, Context};
use super::job::{Blocking, Job};
use crate::command::{KeyList, Timeout};
use crate::proxy::handle::LinkHandle;
use crate::proxy::rules::blocking::{Limit, rewrite};
use crate::proxy::rules::{Attempt, Reply, Step, reply};
use crate::resp::{bulk, elements};

/// A shorter delay is not worth changing the client's request for.
const NOTICEABLE: Duration = Duration::from_millis(20);

pub(super) fn send(cx: &mut Context, call: Call, timeout: Timeout, limit: Limit) -> Attempt {
    cx.take_turn()?;
    cx.request_mut().blocks = true;
    let now = cx.now;
    let (began, mut changes) = match cx.job() {
        Some(Job::Block(blocking)) => match blocking.interrupted.take() {
            Some(reply) => return Ok(Step::Reply(reply)),
            None => (blocking.began, blocking.last_ids.clone()),
        },
        job => {
            *job =
                Some(Job::Block(Box::new(Blocking { began: now, last_ids: Vec::new(), interrupted: None })));
            (now, Vec::new())
        }
    };
    if cx.is_last_call {
        return Ok(Step::Reply(reply::null_array(cx.protocol())));
    }
    let shard = cx.place(call)?;
    cx.routing.pass_gate(shard, call.command.effect)?;
    let link = cx.checkout(shard)?;
    if changes.is_empty() && timeout == Timeout::BlockOption {
        ask_last_ids(cx, link, call);
    }
    changes.extend(limit.remaining(call.args, now - began).filter(|_| now - began >= NOTICEABLE));
    rewrite(cx.send_blocking(link, 0).tail(), call.args, &changes);
    Ok(Step::Sent)
}

/// `$` means "from now". Sent again later it would skip entries, so its meaning is asked for first.
fn ask_last_ids(cx: &mut Context, link: LinkHandle, call: Call) {
    let mut keys = KeyList::new();
    call.command.keys.find(call.args, 0, &mut keys);
    for key in &keys {
        let position = key.position + keys.len();
        if let (b"$", Ok(tag)) = (call.args.get(position), u16::try_from(position)) {
            cx.ask_ahead(link, tag, &[b"XREVRANGE", key.name, b"+", b"-", b"COUNT", b"1"]);
        }
    }
}

/// Takes a stream's last entry, for the `$` at position `tag` among the request's arguments.
pub fn note_answer(job: &mut Option<Job>, tag: u16, reply: &[u8]) {
    if let (Some(Job::Block(blocking)), Some(mut entries)) = (job, elements(reply)) {
        let id = entries.next().and_then(|entry| bulk(elements(entry)?.next()?));
        blocking.last_ids.push((tag.into(), id.unwrap_or(b"0-0").to_vec()));
    }
}

/// `CLIENT UNBLOCK`: has the request answered with `reply` when it is next served. False if it is not one for that.
pub fn interrupt(job: &mut Option<Job>, reply: Reply) -> bool {
    let Some(Job::Block(blocking)) = job else { return false };
    blocking.interrupted = Some(reply);
    true
}
