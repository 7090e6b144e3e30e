//! Runs a stored switch to its end, on the proxy that leads.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::staging::Staging;
use super::strays::{self, Finder, Stray};
use crate::control::bulk;
use crate::control::copy::epochs::MasterEpochs;
use crate::control::copy::fault::Fault;
use crate::control::copy::hold::{longest_hold, overran_hold};
use crate::control::copy::masters::Masters;
use crate::control::copy::replicas::require_caught_up;
use crate::control::copy::safeguards::kill_writers;
use crate::control::error::ControlError;
use crate::control::fleet::CrossShardPause;
use crate::control::migrate::Migrator;
use crate::store::{Member, Outcome, Record, Switch};
use crate::topology::{ShardId, SlotSet};

const BACKOFF: Duration = Duration::from_secs(1);
/// Enough to outlast a failover.
const MAX_ATTEMPTS: u32 = 15;
const ADMISSION_TIMEOUT: Duration = Duration::from_secs(5);

/// It may be dropped at any point.
pub async fn lead(migrator: Migrator) {
    let mut records = migrator.records.subscribe();
    loop {
        let switch = records.borrow_and_update().switch;
        match switch {
            Some(switch) => Driver { migrator: &migrator, switch }.run().await,
            None if records.changed().await.is_err() => return,
            None => {}
        }
    }
}

struct Driver<'a> {
    migrator: &'a Migrator,
    switch: Switch,
}

impl Driver<'_> {
    async fn run(&self) {
        let (mut attempts, mut ending) = (0, None);
        loop {
            // A commit that failed may turn up later, but not after another has succeeded.
            self.commit_until_stored(|record| {
                record.version += 1;
                if !self.is_stored(record) {
                    hold(record, [], SlotSet::default());
                }
            })
            .await;
            if self.is_stored(&self.migrator.records.latest()) {
                return self.complete(None).await;
            }
            if let Some(outcome) = ending {
                return self.give_up(outcome).await;
            }
            let pause = if attempts == 0 { Duration::ZERO } else { BACKOFF };
            attempts += 1;
            tokio::select! {
                biased;
                () = self.migrator.operations.cancelled(self.switch.operation) => ending = Some(Outcome::Cancelled),
                result = async { sleep(pause).await; self.attempt().await } => match result {
                    Ok((strays, _paused)) => return self.complete(Some(strays)).await,
                    Err(Fault::Transient(reason)) if attempts < MAX_ATTEMPTS => self.warn(&reason),
                    Err(fault) => ending = Some(Outcome::Failed(fault.to_string())),
                },
            }
        }
    }

    /// All up to the commit of the new mode. Returns the strays, whose copies then wait on their owners.
    async fn attempt(&self) -> Result<(Vec<Stray>, CrossShardPause), Fault> {
        let Migrator { hub, state, settler, operations, health, .. } = self.migrator;
        let Switch { operation, to, max_keys_per_second, .. } = self.switch;
        self.phase("checking");
        // A proxy that is silent is fenced now, and not while requests wait.
        settler.settle().await?;
        let masters = self.masters();
        let relied_on = MasterEpochs::of(&masters.topology, ids(&masters));
        let mut staging = None;
        if self.moves_keys(&masters) {
            let (masters, health, operations) = (masters.clone(), health.clone(), operations.clone());
            let copying = async move {
                purge(&masters).await?;
                Staging::copy(masters, &health, &operations, operation, max_keys_per_second).await
            };
            staging = Some(bulk::run(copying).await?);
        }
        if to.is_atomic() {
            settler.require_new_proxies().await?;
            self.await_peers().await?;
        }
        let busy = || Fault::Transient("requests across shards hold their locks for too long".to_owned());
        let paused = settler.pause_cross_shard(ids(&masters)).await.ok_or_else(busy)?;
        self.phase("switching");
        let holding = async {
            self.hold(&masters, SlotSet::default()).await?;
            let Some(staging) = staging else { return Ok(Vec::new()) };
            let (strays, slots) = bulk::run(staging.finish()).await?;
            if strays.is_empty() {
                return Ok(strays);
            }
            self.hold(&masters, slots).await?;
            let masters = masters.clone();
            bulk::run(async move { strays::require_unique(&masters, &strays).await.map(|()| strays) }).await
        };
        let strays = timeout(longest_hold(hub), holding).await.map_err(|_| overran_hold("the switch"))??;
        let store = |record: &mut Record| {
            paused.check()?;
            relied_on.check(record).map_err(|fault| ControlError::Unavailable(fault.to_string()))?;
            record.topology.cross_shard = to;
            record.switch = Some(Switch { keys_moved: strays.len() as u64, ..self.switch });
            Ok(())
        };
        state.commit(store).await?;
        Ok((strays, paused))
    }

    /// A proxy of a fleet that is not listed as a peer would stop serving at the switch.
    async fn await_peers(&self) -> Result<(), Fault> {
        let members = self.migrator.settler.members().await?;
        let unlisted = |record: &Record| members.iter().find(|member| !record.peers.has_proxy(&member.id));
        let mut records = self.migrator.records.subscribe();
        let _ = timeout(ADMISSION_TIMEOUT, records.wait_for(|record| unlisted(record).is_none())).await;
        unlisted(&self.migrator.records.latest()).map_or(Ok(()), |Member { id, admin, .. }| {
            Err(Fault::Fatal(format!(
                "the proxy {id} at {admin} cannot share locks with the others. Each must reach the others' \
                 admin listeners at their `announce` addresses, with the same token and TLS settings"
            )))
        })
    }

    async fn hold(&self, masters: &Masters, slots: SlotSet) -> Result<(), Fault> {
        let close = |record: &mut Record| {
            hold(record, ids(masters), slots);
            Ok(())
        };
        self.migrator.state.commit(close).await?;
        Ok(self.migrator.settler.settle().await?)
    }

    /// Once the new mode is stored. After an interruption the strays are not `known`, and are scanned for.
    ///
    /// Each shard is released as soon as it has renamed its copies, so that one which is down holds up no other.
    async fn complete(&self, mut known: Option<Vec<Stray>>) {
        // No proxy may be left in the old mode when the first is released. If one cannot be fenced off a
        // master, that master fails below as well.
        let _ = self.migrator.settler.settle().await;
        let (mut leftover, mut last_fault) = (None, None);
        loop {
            let (masters, held) = (self.masters(), self.migrator.records.latest().holds.flipping.clone());
            let strays = known.take().or_else(|| (!self.moves_keys(&masters)).then(Vec::new));
            let migrator = self.migrator.clone();
            let working = bulk::run(async move { Ok(bring_home(&migrator, &masters, held, strays).await) });
            let (failed, problem) = working.await.unwrap_or_else(|fault: Fault| {
                (self.migrator.records.latest().holds.flipping.clone(), Some(fault.to_string()))
            });
            if failed.is_empty() {
                leftover = leftover.or(problem);
                break;
            }
            self.commit_until_stored(|record| record.holds.flipping.retain(|id| failed.contains(id))).await;
            if let Some(problem) = problem.filter(|problem| last_fault.as_ref() != Some(problem)) {
                self.warn(last_fault.insert(problem));
            }
            sleep(BACKOFF).await;
        }
        let keys = self.migrator.records.latest().switch.map_or(0, |switch| switch.keys_moved);
        let (events, to) = (&self.migrator.hub.events, self.switch.to);
        let mut result = json!({"keys_moved": keys});
        if let Some(reason) = leftover.filter(|_| keys > 0) {
            let warning = format!("some old copies stay, which `keyway audit` finds: {reason}");
            events.warn("move", None, &warning);
            result["warning"] = warning.into();
        }
        self.end(Outcome::Done(result), keys).await;
        events.info("move", None, format!("cross_shard is \"{to}\" now; {keys} keys were brought home"));
    }

    async fn give_up(&self, outcome: Outcome) {
        let masters = self.masters();
        if self.moves_keys(&masters)
            && let Err(fault) = bulk::run(async move { purge(&masters).await }).await
        {
            self.warn(&format!("{fault}; hidden copies may stay until the next switch"));
        }
        if let Outcome::Failed(reason) = &outcome {
            let message = format!("operation {} failed: {reason}", self.switch.operation);
            self.migrator.hub.events.warn("move", None, message);
        }
        self.end(outcome, 0).await;
    }

    async fn end(&self, outcome: Outcome, keys: u64) {
        self.commit_until_stored(|record| {
            hold(record, [], SlotSet::default());
            record.switch = None;
            if let Some(operation) = record.operation_mut(self.switch.operation) {
                let progress = &mut operation.progress;
                (progress.phase, progress.keys_done, progress.keys_total) = (String::new(), keys, keys);
            }
            record.finish_operation(self.switch.operation, outcome.clone());
        })
        .await;
    }

    /// Commits `change`, however many tries that takes.
    async fn commit_until_stored(&self, change: impl Fn(&mut Record)) {
        let apply = |record: &mut Record| {
            if record.switch.is_some_and(|switch| switch.operation == self.switch.operation) {
                change(record);
            }
            Ok(())
        };
        while self.migrator.state.commit(&apply).await.is_err() {
            sleep(BACKOFF / 4).await;
        }
    }

    fn is_stored(&self, record: &Record) -> bool {
        record.topology.cross_shard == self.switch.to
    }

    fn moves_keys(&self, masters: &Masters) -> bool {
        self.switch.to.is_atomic() && masters.topology.shards.len() > 1
    }

    fn masters(&self) -> Masters {
        let Migrator { hub, dialer, records, .. } = self.migrator;
        Masters::new(hub, dialer, records.latest().topology.clone()).writing()
    }

    fn phase(&self, phase: &str) {
        self.migrator.operations.report_phase(self.switch.operation, phase);
    }

    fn warn(&self, reason: &str) {
        let message = format!("operation {} is interrupted: {reason}", self.switch.operation);
        self.migrator.hub.events.warn("move", None, message);
    }
}

/// Scripts and the requests for `slots` wait on `shards`, and nothing on the others.
fn hold(record: &mut Record, shards: impl IntoIterator<Item = ShardId>, slots: SlotSet) {
    (record.holds.flipping, record.holds.slots) = (Vec::from_iter(shards), slots);
}

fn ids(masters: &Masters) -> Vec<ShardId> {
    masters.topology.shards.iter().map(|shard| shard.id).collect()
}

/// Removes the copies of earlier attempts, or keys that were deleted since would come back.
async fn purge(masters: &Masters) -> Result<(), Fault> {
    let purges = ids(masters).into_iter().map(|id| async move {
        kill_writers(masters, id).await?;
        strays::delete_copies(masters, &strays::staged_on(masters, id).await?).await
    });
    join_all(purges).await.into_iter().collect()
}

/// Renames the copies on the `held` shards, then deletes the strays. Returns the shards that still have
/// copies to rename, and why they have or why strays remain.
async fn bring_home(
    migrator: &Migrator,
    masters: &Masters,
    held: Vec<ShardId>,
    known: Option<Vec<Stray>>,
) -> (Vec<ShardId>, Option<String>) {
    let renames: Vec<_> = held.iter().map(|&id| rename_on(migrator, masters, id, known.as_deref())).collect();
    let (mut failed, mut refused, mut problem) = (Vec::new(), BTreeSet::new(), None);
    for (&id, result) in held.iter().zip(join_all(renames).await) {
        match result {
            Ok(strays) => refused.extend(strays),
            Err(fault) => {
                failed.push(id);
                problem = Some(fault.to_string());
            }
        }
    }
    if !failed.is_empty() {
        return (failed, problem);
    }
    // On a shard that was released, scripts may have written strays that were never copied.
    if held.len() < masters.topology.shards.len() {
        return (failed, Some("a shard was down during the switch".to_owned()));
    }
    let deleted = delete_strays(migrator, masters, known, &refused).await;
    let taken =
        (!refused.is_empty()).then(|| "their names were taken by a writer that bypasses keyway".to_owned());
    (failed, deleted.err().map(|fault| fault.to_string()).or(taken))
}

async fn rename_on(
    migrator: &Migrator,
    masters: &Masters,
    id: ShardId,
    known: Option<&[Stray]>,
) -> Result<Vec<Stray>, Fault> {
    let staged = match known {
        Some(strays) => strays.iter().filter(|stray| stray.owner == id).cloned().collect(),
        None => {
            kill_writers(masters, id).await?;
            strays::staged_on(masters, id).await?
        }
    };
    let refused = strays::rename_copies(masters, &staged).await?;
    if known.is_none() || !staged.is_empty() {
        require_caught_up(masters, &migrator.health, &mut masters.link(id).await?).await?;
    }
    Ok(refused)
}

async fn delete_strays(
    migrator: &Migrator,
    masters: &Masters,
    known: Option<Vec<Stray>>,
    spared: &BTreeSet<Stray>,
) -> Result<(), Fault> {
    let mut strays = match known {
        Some(strays) => strays,
        None => {
            let finder = Finder::new(masters);
            finder.scan(masters, u64::MAX).await?;
            // An owner may have lost its data meanwhile.
            strays::at_home(masters, &finder.present(masters).await?).await?
        }
    };
    strays.retain(|stray| !spared.contains(stray));
    strays::delete(masters, &strays).await?;
    let sources: BTreeSet<_> = strays.iter().map(|stray| stray.source).collect();
    let waits = sources.into_iter().map(|id| async move {
        require_caught_up(masters, &migrator.health, &mut masters.link(id).await?).await
    });
    try_join_all(waits).await.map(drop)
}
