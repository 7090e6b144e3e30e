//! A run's locks. It claims all that it knows of at once, in the fleet's one order. Only one run at a time
//! may add locks as it goes, and it gets those ahead of the queue. So nothing deadlocks, and nothing has to
//! roll back.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashSet;

use super::{Flow, Halt, Run};
use crate::hub::Gate;
use crate::hub::locks::{AwaitedScript, ClaimId, GROWTH_KEY, Rank, Scope};
use crate::journal::ProgramId;
use crate::proxy::rules::reply;
use crate::topology::{ShardId, Topology};

/// How often a claim that waits looks at the time.
const REVIEW: Duration = Duration::from_millis(100);

/// What a request is known to need before it runs.
#[derive(Clone, Default)]
pub struct Needs {
    /// Each with its database.
    pub keys: Vec<(u32, Bytes)>,
    /// The first that its commands name. A replay knows nothing of the keys that were only watched.
    pub first_key: Option<(u32, Bytes)>,
    pub everything: bool,
    /// It may add locks as it runs: it has a script, or a `SORT` pattern.
    pub grows: bool,
    pub runs_script: bool,
}

#[derive(Default)]
pub(super) struct Held {
    pub claims: Vec<ClaimId>,
    pub keys: HashSet<(u32, Bytes)>,
    pub everything: bool,
    pub grows: bool,
    pub runs_script: bool,
    /// Where its commands without keys go: one shard, so that its messages keep their order.
    home: Option<ShardId>,
    /// As it was when the first locks were granted.
    topology: Option<Arc<Topology>>,
}

impl Run {
    /// The first thing that a run does.
    pub async fn lock(&mut self, needs: &Needs) -> Flow<()> {
        self.require_open_gates(needs)?;
        let mut keys = self.note_locks(needs);
        keys.extend(needs.grows.then_some((0, Bytes::from_static(GROWTH_KEY))));
        self.claim(
            Rank::InTurn,
            self.id,
            if needs.everything { Scope::Everything } else { Scope::Keys(keys) },
        )
        .await?;
        self.held.topology = Some(self.view().topology.clone());
        self.require_open_gates(needs)
    }

    /// A shard of its keys whose master has changed since it locked them.
    pub(super) fn shard_with_new_master(&self) -> Option<ShardId> {
        let (before, view) = (self.held.topology.as_ref()?, self.view());
        let changed = (view.topology.shards.iter())
            .filter(|now| before.shard(now.id).is_some_and(|then| then.master_since != now.master_since));
        changed.map(|shard| shard.id).find(|&shard| {
            self.held.everything || self.keys().any(|(db, name)| self.shard_of(db, name) == shard)
        })
    }

    /// Notes locks as held, as they are for a replay. Returns the keys, each once.
    pub fn note_locks(&mut self, needs: &Needs) -> Vec<(u32, Bytes)> {
        (self.held.everything, self.held.grows) = (needs.everything, needs.grows);
        self.held.runs_script = needs.runs_script;
        self.held.home = needs.first_key.as_ref().map(|(db, name)| self.shard_of(*db, name));
        self.note_keys(needs.keys.iter().cloned())
    }

    /// Adds locks, for a run whose [`Needs`] said that it grows.
    pub async fn lock_more(&mut self, keys: impl Iterator<Item = (u32, Bytes)>) -> Flow<()> {
        // A slice would keep the whole of its command in memory.
        let new = keys.filter(|key| !self.held.keys.contains(key));
        let new: Vec<_> = new.map(|(db, name)| (db, Bytes::copy_from_slice(&name))).collect();
        let keys = self.note_keys(new.into_iter());
        keys.iter().for_each(|(_, name)| self.note_kept(name));
        if keys.is_empty() || self.held.everything {
            return Ok(());
        }
        self.claim(Rank::Ahead, self.id, Scope::Keys(keys)).await
    }

    /// As [`Run::lock_more`], for a command that covers all keys.
    pub async fn lock_everything(&mut self) -> Flow<()> {
        if std::mem::replace(&mut self.held.everything, true) {
            return Ok(());
        }
        self.claim(Rank::Ahead, self.id, Scope::Everything).await
    }

    /// Waits until no other proxy recovers this program.
    pub async fn lock_recovery(&mut self) -> Flow<()> {
        let own = self.task.environment.hub.locks.new_program();
        self.claim(Rank::InTurn, own, Scope::Recovery(self.id)).await
    }

    pub(super) fn unlock(&mut self) {
        let environment = &self.task.environment;
        if !self.held.claims.is_empty() {
            environment.hub.locks.release(environment.worker, &std::mem::take(&mut self.held.claims));
        }
    }

    /// The keys that it holds, each with its database.
    pub fn keys(&self) -> impl Iterator<Item = (u32, &[u8])> + Clone {
        self.held.keys.iter().map(|(db, name)| (*db, &name[..]))
    }

    pub async fn home(&mut self) -> Flow<ShardId> {
        if self.held.home.is_none() {
            let choose = async |run: &mut Run| {
                let view = run.view();
                let open = view.shards.iter().position(|shard| shard.gate == Gate::Open).unwrap_or(0);
                Ok(Bytes::copy_from_slice(&view.topology.shards[open].id.0.to_be_bytes()))
            };
            self.held.home =
                self.record(choose).await?.first_chunk().map(|id| ShardId(u32::from_be_bytes(*id)));
        }
        Ok(self.held.home.unwrap_or(self.view().topology.shards[0].id))
    }

    fn note_keys(&mut self, keys: impl Iterator<Item = (u32, Bytes)>) -> Vec<(u32, Bytes)> {
        let new: Vec<_> = keys.filter(|key| self.held.keys.insert(key.clone())).collect();
        self.journal.unannounced.extend_from_slice(&new);
        new
    }

    /// Locks would only keep other requests waiting while a shard is out of service, or while keys move.
    fn require_open_gates(&self, needs: &Needs) -> Flow<()> {
        let view = self.view();
        let is_needed = |shard| {
            needs.everything || needs.keys.iter().any(|(db, name)| view.router.shard(*db, name) == shard)
        };
        let closed = (0..view.shards.len()).find(|&shard| match view.shards[shard].gate {
            Gate::Open => false,
            Gate::Flipping if needs.grows => true,
            _ => is_needed(shard),
        });
        closed.map_or(Ok(()), |shard| Err(Halt::Restart(view.topology.shards[shard].id)))
    }

    async fn claim(&mut self, rank: Rank, program: ProgramId, scope: Scope) -> Flow<()> {
        let (task, began) = (self.task.clone(), self.task.now());
        let (environment, locks) = (&task.environment, &task.environment.hub.locks);
        let id = locks.claim(environment.worker, rank, program, scope, self.held.runs_script);
        self.held.claims.push(id);
        environment.claims.borrow_mut().insert(id, task.clone());
        let has_started = || !environment.claims.borrow().contains_key(&id);
        while !task.until(Some(task.now() + REVIEW), has_started).await {
            let script_since =
                environment.script_since.get().filter(|_| rank == Rank::InTurn && self.may_stop());
            // This walks the queues under the table's lock, and decides nothing before `BUSY_AFTER`.
            let now = task.now();
            let awaited = script_since
                .filter(|&since| now - since.min(began) >= reply::BUSY_AFTER)
                .and_then(|_| locks.awaited_script(id));
            let verdict = match (script_since, awaited) {
                (Some(since), Some(AwaitedScript::Running)) if now - since >= reply::BUSY_AFTER => Err(
                    Halt::Fail(reply::busy(&self.view().facts, environment.hub.script_runs.is_function())),
                ),
                (None, _) if locks.awaits_peer(id) => self.check_wait_limit(now - began, reply::NO_GRANT),
                // Each script before it gets its time, since it ends or turns `BUSY`.
                (Some(since), Some(_)) if since > began => Ok(()),
                (Some(_), _) if now - began < reply::BUSY_AFTER => Ok(()),
                _ => self.check_wait_limit(now - began, reply::LOCKED),
            };
            verdict.inspect_err(|_| _ = environment.claims.borrow_mut().remove(&id))?;
        }
        environment.hub.metrics.cross_shard.lock_wait.observe((task.now() - began).as_secs_f64());
        Ok(())
    }
}
