//! A program's life, from a client's request to its reply.

use std::rc::Rc;

use bytes::Bytes;

use super::commands;
use super::run::{Flow, Halt, Needs, Run};
use super::task::{Body, Message, Route, Task};
use crate::command::Effect;
use crate::hub::Sender;
use crate::journal::Request;
use crate::proxy::rules::{Account, Reply, reply};
use crate::proxy::time::Timestamp;
use crate::resp::{RequestScanner, elements};

/// A client's request, with what its session adds.
pub struct ClientRequest {
    pub request: Request,
    pub account: Option<Rc<Account>>,
    /// While there is a monitor.
    pub sender: Option<Sender>,
    /// The keys under `WATCH`, each with its database.
    pub watched: Vec<(u32, Bytes)>,
}

pub(super) async fn serve(
    task: Rc<Task>,
    ClientRequest { request, account, sender, watched }: ClientRequest,
) {
    let mut needs = commands::needs(&task.view(), &request);
    needs.keys.extend_from_slice(&watched);
    let began = task.now();
    let work = async |run: &mut Run| {
        run.account.clone_from(&account);
        run.sender.clone_from(&sender);
        if !watched.is_empty() && !are_unchanged(run, &watched).await? {
            return Ok(super::run::to_bytes(reply::null_array(run.protocol)));
        }
        commands::execute_request(run).await
    };
    let (reply, mut run) = attempt(&task, request, &needs, work).await;
    if reply.is_ok() {
        // After the reply, it would break a `WATCH` that the client sends next.
        run.finish_before_reply().await;
    }
    let reply = match reply {
        Ok(reply) => Vec::from(reply).into(),
        // Redis would have refused one of the commands as it was queued.
        Err(error) if run.request.is_transaction && !reply::tells_of_outage(&error) => reply::aborted(&error),
        Err(error) => error,
    };
    count(&run, &needs, began);
    if needs.runs_script && task.now() - began >= reply::BUSY_AFTER / 2 {
        // While the workers still know of its locks, the client's next request would get `BUSY` and not wait.
        run.finish().await;
        task.await_change().await;
        task.answer(reply);
    } else {
        task.answer(reply);
        run.finish().await;
    }
}

/// Runs `work` under the locks, again and again while a shard is out of service and nothing has been applied.
/// The run that it returns must be finished.
pub(super) async fn attempt(
    task: &Rc<Task>,
    mut request: Request,
    needs: &Needs,
    mut work: impl AsyncFnMut(&mut Run) -> Flow<Bytes>,
) -> (Result<Bytes, Reply>, Run) {
    let (mut awaited, mut stalled) = (None, None);
    loop {
        let mut run = Run::new(task, task.environment.hub.locks.new_program(), request);
        let outcome = async {
            if let Some(shard) = awaited {
                run.await_shard(shard, *stalled.get_or_insert(task.now())).await?;
            }
            run.lock(needs).await?;
            work(&mut run).await
        };
        match outcome.await {
            Ok(reply) => return (Ok(reply), run),
            Err(Halt::Fail(error)) => return (Err(error), run),
            Err(Halt::Restart(shard)) => awaited = Some(shard),
        }
        request = run.request.clone();
        run.finish_elsewhere();
    }
}

/// Under the locks, an empty transaction on each link that watches tells whether its keys have changed.
async fn are_unchanged(run: &mut Run, watched: &[(u32, Bytes)]) -> Flow<bool> {
    let mut shards: Vec<_> = watched.iter().map(|(db, name)| run.shard_of(*db, name)).collect();
    shards.sort_unstable();
    shards.dedup();
    run.may_restart = false;
    let check = |position: usize| Message {
        shard: shards[position],
        route: Route::Watch,
        effect: Effect::Read,
        body: Body::Transaction(Vec::new()),
    };
    Ok(run.ask(shards.len(), check).await?.iter().all(|reply| elements(reply).is_some()))
}

/// For the metrics, and for `advise`.
pub(super) fn count(run: &Run, needs: &Needs, began: Timestamp) {
    let (hub, mut scanner) = (&run.task.environment.hub, RequestScanner::default());
    let metrics = &hub.metrics.cross_shard;
    let (db, name, counter) = match &run.request.commands[..] {
        [(db, frame)] if !run.request.is_transaction => {
            let name = String::from_utf8_lossy(scanner.split(frame).get(0)).to_ascii_lowercase();
            (*db, name, if needs.runs_script { &metrics.scripts } else { &metrics.commands })
        }
        commands => (commands.first().map_or(0, |(db, _)| *db), "exec".to_owned(), &metrics.transactions),
    };
    counter.inc();
    metrics.duration.observe((run.task.now() - began).as_secs_f64());
    if !needs.everything || needs.runs_script {
        hub.cross_slot.charge(&name, db, run.keys(), false, run.task.now() - began);
    }
}
