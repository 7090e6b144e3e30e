//! Finishes what a dead proxy began, or finds that it never began. Its keys stay locked until then.
//!
//! Each proxy that knows of the program tries, one at a time. All but the first find nothing left to do.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::commands;
use super::run::{Run, frame};
use super::task::{Body, Message, Outcome, Route, Task};
use crate::command::Effect;
use crate::hub::Gate;
use crate::hub::locks::{GROWTH_KEY, Scope};
use crate::journal::{self, Entry, JOURNAL_KEY, ProgramId, Request};
use crate::net::is_forbidden;
use crate::proxy::rules::Mode;
use crate::resp::{Value, is_error};
use crate::topology::{ShardId, is_internal_key};

type Found = BTreeMap<ShardId, Vec<Entry>>;

pub(super) async fn recover(task: Rc<Task>, program: ProgramId) {
    let (hub, worker) = (&task.environment.hub, task.environment.worker);
    loop {
        let claims = hub.locks.orphans_of(program);
        if claims.is_empty() {
            return;
        }
        let mut run = Run::new(&task, program, Request::default());
        run.mark_as_recovery();
        // A recovery never gives up on a lock, so this cannot fail.
        let _ = run.lock_recovery().await;
        let scopes: Vec<_> = claims.iter().map(|claim| &claim.scope).collect();
        if run.resume(&read_records(&run, &scopes).await) {
            run.note_locks(&commands::needs(&run.view(), &run.request));
            let message = match commands::execute_request(&mut run).await {
                Ok(_) => "finished a request across shards that another process had begun".to_owned(),
                Err(halt) => {
                    format!("could not finish a request across shards that another process had begun: {halt}")
                }
            };
            hub.events.warn("recovery", None, message);
            hub.metrics.cross_shard.finished.inc();
        } else {
            hub.metrics.cross_shard.discarded.inc();
        }
        run.finish().await;
        hub.locks.forget(worker, program, &Vec::from_iter(claims.iter().map(|claim| claim.id)));
    }
}

/// Reads the program's records on every shard that serves, and waits for any other that may have some.
async fn read_records(run: &Run, scopes: &[&Scope]) -> Found {
    let (task, mut found) = (&run.task, Found::new());
    let mode = Mode { db: task.settings().config.backend.db, ..Mode::default() };
    let question =
        frame(&["HSCAN", JOURNAL_KEY, "0", "MATCH", &format!("{}/*", run.id), "COUNT", "1000000000"]);
    loop {
        let view = task.view();
        let shards = view.topology.shards.iter().zip(&view.shards);
        let unread = shards.filter(|(shard, _)| !found.contains_key(&shard.id));
        let wanted: Vec<_> = unread
            .filter(|(shard, state)| state.gate == Gate::Open || is_needed(run, shard.id, scopes, &found))
            .map(|(shard, _)| shard.id)
            .collect();
        if wanted.is_empty() {
            return found;
        }
        // As a write, so that under "replicated" nothing is built on a step that a failover could take back.
        let ask = |&shard: &ShardId| Message {
            shard,
            route: Route::Steps(mode),
            effect: Effect::Write,
            body: Body::Command(question.clone()),
        };
        for (shard, outcome) in wanted.iter().zip(task.exchange(wanted.iter().map(ask).collect()).await) {
            if let Outcome::Reply(reply) = outcome
                && (!is_error(&reply) || is_forbidden(&reply))
                && let Ok(page) = Value::parse(&reply)
            {
                let fields = page.items().get(1).map_or(&[][..], Value::items);
                found.insert(*shard, journal::read(fields).remove(&run.id).unwrap_or_default());
            }
        }
        if wanted.iter().any(|shard| !found.contains_key(shard)) {
            task.await_change().await;
        }
    }
}

fn is_needed(run: &Run, shard: ShardId, scopes: &[&Scope], found: &Found) -> bool {
    let covers = |scope: &&Scope| match scope {
        Scope::Keys(keys) => keys.iter().any(|(db, name)| {
            name == GROWTH_KEY || (!is_internal_key(name) && run.shard_of(*db, name) == shard)
        }),
        _ => true,
    };
    scopes.iter().any(covers)
        || found.values().flatten().any(|entry| entry.record.grows || entry.record.required.contains(&shard))
}
