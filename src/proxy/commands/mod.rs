//! What each command does, as functions over the [`Context`] of one request.
//!
//! [`serve`] sends a request, answers it or has it wait. One that keeps a [`Job`] is [resumed](resume)
//! with each reply, and can then ask for another round.

mod admission;
mod blocking;
mod broadcast;
mod client;
mod connection;
mod context;
mod exec;
mod fanout;
mod isolation;
mod job;
mod keyless;
mod monitor;
mod multi;
mod pages;
mod parts;
pub mod programs;
mod pubsub;
mod scan;
mod script_bodies;
mod script_ref;
mod scripts;
mod settings;
mod slowlog;
mod spares;
mod split;
mod tracking;
mod verdicts;
mod wait;
mod watch;

pub use admission::unknown;
pub use blocking::{blocked_since, interrupt};
pub use context::{Call, Context, SUSPICIOUS_FAILURES, WorkerParts};
pub use isolation::{Oversized, oversized};
pub use job::{Job, Next};
pub use spares::Spares;

use super::rules::blocking::Limit;
use super::rules::{Attempt, Dispatch, Reply, merge, reply};
use crate::command::{Action, Effect};
use crate::resp::is_error;
use admission::Admission;
use parts::Merging;

/// Sends a request as it is to the shard of its keys.
#[inline(always)]
pub fn forward(cx: &mut Context, call: Call) -> Attempt<()> {
    let shard = cx.place(call)?;
    let link = cx.link_for(shard, call.command.effect)?;
    cx.send_request(link);
    Ok(())
}

/// Checks a new request against its session (login, rights, rate, transaction, subscriptions and tracking),
/// and then serves it. While there is a monitor, all requests come this way.
#[inline(never)]
pub fn admit(cx: &mut Context, call: Call) -> Attempt {
    pubsub::await_changes(cx, call)?;
    tracking::await_changes(cx, call)?;
    monitor::await_listeners(cx, call)?;
    admission::await_rate(cx, call)?;
    match admission::check(cx, call).inspect_err(|_| tracking::note_refusal(cx))? {
        Admission::Serve => {
            tracking::note_request(cx, call);
            monitor::show(cx, call);
            serve(cx, call)
        }
        Admission::Queued => {
            tracking::note_queued(cx, call);
            Ok(Dispatch::Reply(reply::QUEUED))
        }
    }
}

/// Serves a request that has passed the checks, as its row in the command table says.
pub fn serve(cx: &mut Context, call: Call) -> Attempt {
    match call.command.action {
        Action::Forward => forward(cx, call).map(|()| Dispatch::Sent),
        Action::Split(split) => split::send(cx, call, split),
        Action::Block(timeout) => match Limit::of(timeout, call.args) {
            Some(limit) => blocking::send(cx, call, timeout, limit),
            None => forward(cx, call).map(|()| Dispatch::Sent),
        },
        Action::Script(source) => scripts::send(cx, call, source),
        Action::AnyShard(merge) | Action::AllShards(merge) => broadcast::send(cx, call, merge),
        Action::Scan => scan::send(cx, call),
        Action::Page(pager) => pages::send(cx, call, pager),
        Action::Wait => wait::send(cx, call),
        Action::Publish(kind) => pubsub::publish(cx, call, kind),
        Action::Subscribe(kind) => pubsub::change(cx, call, kind, true),
        Action::Unsubscribe(kind) => pubsub::change(cx, call, kind, false),
        Action::Multi => multi::begin(cx),
        Action::Discard => multi::discard(cx),
        Action::Exec => exec::send(cx, call),
        Action::Watch => watch::send(cx, call),
        Action::Clients => client::ask_workers(cx, call),
        Action::Local(local) => connection::serve(cx, call, local),
        Action::Container => Err(reply::unknown_subcommand(call.args).into()),
        Action::Refused(reason) => Err(cx.routing.refusal(reply::not_served(call.command, reason)).into()),
    }
}

/// Takes the reply to one part of a request that has a job.
pub fn resume(cx: &mut Context, part: u16, reply: &[u8]) -> Next {
    match cx.job() {
        Some(Job::Fanout(fanout)) => {
            fanout.answer(part, reply);
            conclude(cx)
        }
        &mut Some(Job::Script(sha)) => scripts::resume(cx, sha, reply),
        Some(Job::Watch(_)) => watch::resume(cx, reply),
        Some(Job::Transaction(_)) => exec::resume(cx, reply),
        Some(Job::Kill) if reply.starts_with(b"-NOTBUSY") => Next::Again,
        _ if is_error(reply) => Next::Relay,
        &mut Some(Job::Publish { receivers }) => Next::Reply(reply::integer(receivers)),
        Some(Job::Inspect) => keyless::resume_inspection(cx, reply),
        &mut Some(Job::Page(pager, process)) => pages::resume(process, pager, reply),
        Some(Job::Scan(_)) => scan::resume(cx, reply),
        Some(Job::Inspected | Job::Kill | Job::Block(_)) | None => Next::Relay,
    }
}

/// Takes the reply to what was [asked ahead](Context::ask_ahead) of a request.
pub fn note_answer(job: &mut Option<Job>, tag: u16, reply: &[u8]) {
    match job {
        Some(Job::Block(blocking)) => blocking::note_last_id(blocking, tag, reply),
        Some(Job::Fanout(fanout)) if reply == b":1\r\n" => fanout.parts_with_journal.push(tag),
        _ => {}
    }
}

/// Takes back a part that was not applied, before its request is served again.
pub fn take_back(job: &mut Option<Job>, part: u16) {
    if let Some(Job::Fanout(fanout)) = job {
        fanout.take_back(part);
    }
}

/// Ends a request with `reply`. Any parts that it has not sent yet stay unsent.
pub fn give_up(cx: &mut Context, reply: Reply) -> Next {
    match cx.job() {
        Some(Job::Fanout(fanout)) if fanout.has_begun() || fanout.must_conclude() => {
            fanout.failure = Some(reply);
            return conclude(cx);
        }
        Some(Job::Watch(_)) if is_error(&reply) => watch::void(cx),
        _ => {}
    }
    Next::Reply(reply)
}

/// Makes the reply of a request that was sent in parts, once they are all answered or given up.
pub fn conclude(cx: &mut Context) -> Next {
    if !cx.request().is_answered() {
        return Next::Pending;
    }
    let Some(Job::Fanout(mut fanout)) = cx.job().take() else {
        unreachable!("only a request that is sent in parts can be sent without a ticket");
    };
    let writes = cx.request().effect == Effect::Write;
    let next = match std::mem::take(&mut fanout.merging) {
        Merging::Keys(split) => Next::Reply(split::merge(cx, split, &fanout, writes)),
        Merging::Exec(transaction) => Next::Reply(exec::merge(cx, &transaction, &fanout)),
        Merging::Nodes { merge, view } => {
            cx.with_args(|cx, args| broadcast::conclude(cx, args, merge, &view, &fanout))
        }
        Merging::Wait { .. } => Next::Reply(match merge::failure(fanout.replies(), writes) {
            Some(failure) => failure,
            None => cx.with_args(|cx, args| wait::merge(cx, args, &fanout)),
        }),
        Merging::Clients | Merging::Nothing => {
            Next::Reply(cx.with_args(|cx, args| client::merge(cx, args, &fanout)))
        }
    };
    cx.spares.keep_fanout(fanout);
    next
}
