//! Blocking commands that wait in keyway: those with keys on several shards, and pops that a lock has
//! withdrawn from their node.
//!
//! A waiter holds no lock and takes nothing. When a key changes, the first in line tries its command again,
//! as a program.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

use super::commands::{self, Call, Parser, pops, streams};
use super::run::{Flow, Run, frame, to_bytes};
use super::serve::{attempt, count};
use super::task::{Body, Message, Outcome, Route, Task};
use super::wakeups::{QueueEntry, Waiter};
use crate::command::{Action, Command, Effect, Timeout};
use crate::journal::Request;
use crate::proxy::rules::{Mode, Reply, reply};
use crate::proxy::shared::Awaited;
use crate::proxy::time::Timestamp;
use crate::resp::{is_error, number};

/// How often a waiter looks where it cannot be told of changes: during an outage, or on a node that forbids tracking.
const POLL: Duration = Duration::from_millis(100);

pub struct Blocked {
    pub frame: Bytes,
    pub mode: Mode,
    pub awaited: Awaited,
    pub began: Timestamp,
    /// Zero for ever.
    pub timeout: Duration,
    /// It was blocked on a node, so its arguments are valid and it has a place in the line.
    pub has_waited: bool,
}

/// What came of trying a blocking command once.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tried {
    Answered,
    /// None of its keys has anything for it.
    Empty,
    /// A shard was out of service.
    Outage,
}

/// What a blocking command waits for; `None` for a module's.
pub fn kind_of_wait(command: &Command) -> Option<Awaited> {
    match command.action {
        Action::Block(Timeout::BlockOption) => Some(Awaited::Stream),
        Action::Block(Timeout::FirstSeconds | Timeout::LastSeconds) if command.name.starts_with("bz") => {
            Some(Awaited::SortedSet)
        }
        Action::Block(Timeout::FirstSeconds | Timeout::LastSeconds) => Some(Awaited::List),
        _ => None,
    }
}

pub(super) async fn serve(task: Rc<Task>, mut blocked: Blocked) {
    let deadline = Some(blocked.began + blocked.timeout).filter(|_| !blocked.timeout.is_zero());
    task.deadline.set(deadline);
    let is_ended =
        || task.is_interrupted() || task.has_answered.get() || task.environment.is_shutdown_imminent.get();
    let mut queued = blocked.has_waited.then(|| join(&task, &blocked));
    let (mut is_armed, mut hears_changes) = (false, true);
    while !is_ended() {
        let had_outage = match try_once(&task, &mut blocked, queued.as_ref().map(|queued| &*queued.0)).await {
            Tried::Answered => return,
            Tried::Empty => false,
            Tried::Outage => true,
        };
        let waiter = &queued.get_or_insert_with(|| join(&task, &blocked)).0;
        if !is_armed && !had_outage {
            is_armed = true;
            waiter.is_signalled.set(false);
            let may_have_something = arm(&task, waiter).await;
            hears_changes = may_have_something.is_some();
            if may_have_something == Some(true) {
                continue;
            }
        }
        let poll = (had_outage || !hears_changes).then(|| task.now() + POLL);
        task.until(deadline.into_iter().chain(poll).min(), || waiter.is_signalled.take() || is_ended()).await;
        if deadline.is_some_and(|deadline| task.now() >= deadline) {
            break;
        }
        is_armed = false;
    }
    task.answer(task.interruption.take().unwrap_or(reply::null_array(blocked.mode.protocol)));
}

fn join(task: &Rc<Task>, blocked: &Blocked) -> QueueEntry {
    task.has_blocked.set(true);
    let (environment, mut parser, mut keys) = (&task.environment, Parser::default(), Vec::new());
    let call = parser.parse(&task.view(), blocked.mode.db, &blocked.frame, &mut keys);
    let names =
        call.into_iter().flat_map(pops::sources).map(|key| blocked.frame.slice_ref(key.name)).collect();
    let place = environment.shared.waiters.new_place(blocked.began, environment.worker, blocked.awaited);
    QueueEntry::join(task, place, blocked.mode.db, names)
}

/// Answers the client if there is something for it.
async fn try_once(task: &Rc<Task>, blocked: &mut Blocked, waiter: Option<&Waiter>) -> Tried {
    let (Mode { db, protocol }, began) = (blocked.mode, task.now());
    let request = Request { commands: vec![(db, blocked.frame.clone())], protocol, is_transaction: false };
    let needs = commands::needs(&task.view(), &request);
    let work = async |run: &mut Run| {
        let (mut parser, mut keys, frame) = (Parser::default(), Vec::new(), blocked.frame.clone());
        let call = match parser.parse(&run.view(), db, &frame, &mut keys) {
            Ok(call) => call,
            Err(error) => return Ok(error),
        };
        match (waiter, blocked.awaited) {
            (_, Awaited::Stream) => blocked.frame = streams::with_last_ids(run, call).await?,
            (Some(waiter), _) => return take_in_turn(run, call, waiter).await,
            (None, awaited) if is_reserved(run, call, awaited).await? => {
                return Ok(to_bytes(reply::null_array(protocol)));
            }
            (None, _) => {}
        }
        commands::execute_request(run).await
    };
    let (reply, run) = attempt(task, request, &needs, work).await;
    let outcome = match reply.map(|reply| Reply::from(Vec::from(reply))) {
        Ok(reply) if matches!(&*reply, b"*-1\r\n" | b"$-1\r\n" | b"_\r\n") => Tried::Empty,
        // The workers of job queues exit on an error from a pop, so it stays blocked.
        Ok(error) | Err(error)
            if reply::tells_of_outage(&error) || (waiter.is_some() && reply::is_busy(&error)) =>
        {
            Tried::Outage
        }
        Ok(reply) | Err(reply) => {
            task.answer(reply);
            count(&run, &needs, began);
            Tried::Answered
        }
    };
    if outcome == Tried::Outage {
        run.finish_elsewhere()
    } else {
        run.finish().await
    }
    outcome
}

/// Whether one of a new command's keys holds an element that an earlier waiter is about to take.
async fn is_reserved(run: &mut Run, call: Call<'_>, awaited: Awaited) -> Flow<bool> {
    let waiters = &run.task.environment.shared.waiters;
    let wanted = pops::sources(call).iter().filter(|key| waiters.first(call.db, key.name, awaited).is_some());
    let questions: Vec<_> = wanted.map(|key| run.op(call.db, key.name, &[b"TYPE", key.name])).collect();
    Ok(run.peek(&questions).await?.iter().any(|found| commands::is_type(found, type_name(awaited))))
}

fn type_name(awaited: Awaited) -> &'static str {
    match awaited {
        Awaited::List => "list",
        Awaited::SortedSet => "zset",
        Awaited::Stream => "stream",
    }
}

async fn take_in_turn(run: &mut Run, call: Call<'_>, waiter: &Waiter) -> Flow<Bytes> {
    let (waiters, awaited) = (&run.task.environment.shared.waiters, waiter.place.awaited);
    let is_first =
        |key: &&crate::command::Key| waiters.first(call.db, key.name, awaited) == Some(waiter.place);
    let keys: Vec<_> = pops::sources(call).iter().filter(is_first).copied().collect();
    pops::after_wait(run, call, &keys, type_name(awaited)).await
}

/// Has the nodes report the next change to each key. Says whether one exists; `None` if a node will not report.
async fn arm(task: &Task, waiter: &Waiter) -> Option<bool> {
    let view = task.view();
    let ask = |key: &Bytes| {
        let shard = view.owner(waiter.db, key);
        [frame(&["CLIENT", "TRACKING", "ON"]), frame(&[&b"EXISTS"[..], key])].map(|frame| Message {
            shard,
            route: Route::Wakeups(waiter.db),
            effect: Effect::Read,
            body: Body::Command(frame),
        })
    };
    let began = task.now();
    loop {
        let outcomes = task.exchange(waiter.keys.iter().flat_map(ask).collect()).await;
        // The link may only be opening.
        if outcomes.iter().any(|outcome| matches!(outcome, Outcome::Held(_))) && task.now() - began < POLL {
            task.await_change().await;
            continue;
        }
        return outcomes.into_iter().try_fold(false, |exists, outcome| match outcome {
            Outcome::Reply(reply) if !is_error(&reply) => Some(exists || number(&reply) == Some(1)),
            _ => None,
        });
    }
}
