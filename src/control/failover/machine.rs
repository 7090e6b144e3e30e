//! The decisions about one shard, without I/O: given a [`Situation`], the next [`Step`].
//!
//! What must survive a crash is in the record. What is kept here only saves time or repeated orders, and a
//! new leader starts without it.

use std::time::{Duration, Instant};

use serde_json::json;

use super::attempts::Attempts;
use super::change::Decision;
use super::lag::LagTracker;
use super::notes::{Note, Notes};
use super::stalls;
use super::step::{Command, Inquiry, Order, Situation, Step};
use super::suspicion::{Finding, Suspicion};
use super::update::Update;
use super::{election, external, holdings, repair};
use crate::control::health::{Master, Report};
use crate::store::Outcome;
use crate::store::failover::{Stage, SyncState};
use crate::topology::{Address, Epoch};

/// A new replica that shows no sign of syncing for this long never will.
const JOIN_TIMEOUT: Duration = Duration::from_secs(30);
/// A last report that is older than this, beyond `down_after`, says little of what the master had.
const RECENT: Duration = Duration::from_secs(8);

/// What the proxies are asked to settle on.
#[derive(Clone, PartialEq)]
pub struct Phase {
    master_since: Epoch,
    stage: Option<Stage>,
    /// The witnesses that are leaving, while no change is under way.
    leaving: Vec<Address>,
}

impl Phase {
    /// Whether a proxy that does not settle must be fenced off a master whose gate is open.
    pub fn dismisses_witnesses(&self) -> bool {
        !self.leaving.is_empty()
    }
}

#[derive(Default)]
pub struct Machine {
    /// With when it was first seen.
    phase: Option<(Phase, Instant)>,
    /// When every proxy had settled on the phase.
    settled: Option<Instant>,
    /// The first offset that the master reported after that.
    bound: Option<u64>,
    /// The last report of the recorded master, which outlives a restart of the node.
    last: Option<(Report, Instant)>,
    suspicion: Suspicion,
    lag: LagTracker,
    attempts: Attempts,
    /// An inquiry with its answer, for the next step to store.
    answered: Option<(Inquiry, Option<Duration>)>,
    pub notes: Notes,
}

impl Machine {
    pub fn next(&mut self, situation: &Situation) -> Step {
        let snapshot = &situation.snapshot;
        let since = self.enter(situation);
        self.notes.review(snapshot, situation.now);
        if let Some(last) = snapshot.master_report().zip(snapshot.master_node().as_of) {
            self.last = Some((last.0.clone(), last.1));
        }
        let Some(change) = &snapshot.replication.change else { return self.watch(situation) };
        // The other stages are brief, but an election can last until an operator ends it.
        if change.stage == Stage::Electing
            && let Some(update) = self.end_joining(situation)
        {
            return update.into();
        }
        let Machine { settled, attempts, notes, .. } = self;
        Decision { situation, change, since, settled: settled.is_some(), attempts, notes }.next_step()
    }

    /// What a [`Step::Settle`] was asked for.
    pub fn phase(&self) -> Option<&Phase> {
        self.phase.as_ref().map(|(phase, _)| phase)
    }

    pub fn handle_settled(&mut self, now: Instant) {
        self.settled = Some(now);
    }

    /// Takes the result of [`Inquiry::ask`].
    pub fn handle_answer(&mut self, inquiry: Inquiry, busy: Option<Duration>) {
        self.answered = Some((inquiry, busy));
    }

    /// Takes the outcome of a command. The node's answer to it must be among the observations by now.
    pub fn handle_outcome(&mut self, command: &Command, outcome: Result<(), String>, now: Instant) {
        let Command { address, order, .. } = command;
        self.attempts.record(command, outcome.is_ok(), now);
        match (order, outcome) {
            (Order::Redial, Ok(())) => self.suspicion.redialled(address),
            (_, Ok(())) => {}
            (_, Err(error)) => {
                self.notes.warn_once("node", address, format!("{address} did not {order}: {error}"))
            }
        }
    }

    /// Starts afresh if the stage or the master has changed. Returns when the stage began.
    fn enter(&mut self, Situation { snapshot, now, .. }: &Situation) -> Instant {
        let stage = snapshot.replication.change.as_ref().map(|change| change.stage.clone());
        let leaving = snapshot.replication.leaving().filter(|_| stage.is_none()).cloned().collect();
        let phase = Phase { master_since: snapshot.shard.master_since, stage, leaving };
        let known = self.phase.as_ref().filter(|(known, _)| known.master_since == phase.master_since);
        match known {
            Some((known, since)) if *known == phase => return *since,
            Some((known, _)) if known.stage == phase.stage => {}
            _ => {
                self.last.take_if(|_| known.is_none());
                (self.suspicion, self.lag) = Default::default();
                self.attempts.forget();
            }
        }
        (self.settled, self.bound) = (None, None);
        self.phase = Some((phase, *now));
        *now
    }

    fn watch(&mut self, situation: &Situation) -> Step {
        let snapshot = &situation.snapshot;
        let address = &snapshot.shard.master;
        if let Some(update) = external::follow(situation).or_else(|| self.end_joining(situation)) {
            return update.into();
        }
        let reason = match snapshot.master() {
            Master::Replaced(report) => return self.restarted(situation, report),
            Master::Demoted(report) => {
                // If it follows a node outside the shard, an operator has chosen that, and keyway leaves it.
                let is_inside =
                    report.link.as_ref().is_some_and(|l| snapshot.member_at(&l.upstream).is_some());
                let is_abandoned =
                    self.notes.troubled_for(address, situation.now) >= repair::MANUAL_CHANGE_GRACE;
                (is_inside && is_abandoned).then(|| "is a replica, and no node is a master".to_owned())
            }
            Master::Serving(_) | Master::Unreachable => match self.suspect(situation) {
                Finding::Ask(commands) if !commands.is_empty() => return Step::Send(commands),
                Finding::Down(reason) => Some(reason),
                Finding::Alive => {
                    let message =
                        format!("{address} is out of this proxy's reach, but its replicas hear from it");
                    self.notes.warn_once("node", address, message);
                    None
                }
                Finding::Ask(_) | Finding::Open => None,
            },
        };
        let inquiry = self.inquire(situation).filter(|_| reason.is_none() || snapshot.master_is_silent());
        match (inquiry, reason.filter(|_| situation.is_automatic()), snapshot.master()) {
            (Some(step), ..) => step,
            (None, Some(reason), _) => self.mark_down(situation, &reason),
            (None, None, Master::Serving(master)) => self.maintain(situation, master),
            (None, None, _) => Step::Wait,
        }
    }

    /// Finds out why a former master was silent, once it answers again.
    fn inquire(&mut self, situation: &Situation) -> Option<Step> {
        let silenced = &situation.snapshot.replication.silenced;
        match self.answered.take().filter(|(inquiry, _)| silenced.contains_key(&inquiry.address)) {
            Some((inquiry, busy)) => Some(inquiry.conclude(situation, busy).into()),
            None => Inquiry::due(situation).map(Step::Inquire),
        }
    }

    fn suspect(&mut self, situation: &Situation) -> Finding {
        let snapshot = &situation.snapshot;
        // With nobody to take over, a master is best waited for.
        let may_take_over = |address: &Address, report: &Report| match snapshot.master() {
            Master::Serving(_) => snapshot.is_healthy(address) && !report.priority_is_zero(),
            _ => true,
        };
        let has_successor =
            snapshot.answering().any(|(replica, report)| may_take_over(&replica.address, report));
        if has_successor && situation.is_automatic() {
            return self.suspicion.weigh(situation);
        }
        self.suspicion = Suspicion::default();
        Finding::Open
    }

    fn restarted(&self, situation: &Situation, report: &Report) -> Step {
        let snapshot = &situation.snapshot;
        let has_choice =
            situation.is_automatic() && !(snapshot.shard.replicas.is_empty() && report.is_master());
        // Even a freeze does not leave the replicas to be wiped.
        let is_unsafe = election::is_threat(snapshot, report)
            || holdings::awaited(situation, report).is_some()
            || snapshot.is_detached(&snapshot.shard.master, report);
        if has_choice || (situation.manages() && is_unsafe) {
            return self.mark_down(situation, &snapshot.trouble(&snapshot.shard.master).unwrap_or_default());
        }
        external::accept_restart(situation, report).map_or(Step::Wait, Step::from)
    }

    fn mark_down(&self, situation: &Situation, what: &str) -> Step {
        let Situation { snapshot, settings, now, .. } = situation;
        let reason = format!("the master {} {what}", snapshot.shard.master);
        let mut update = Update::of(snapshot).noting(Note::warning("failover", reason.clone()));
        let last = self.last.as_ref().map(|(last, _)| last);
        if let Some(last) = last.filter(|last| !snapshot.replication.descends_from(&last.replid)) {
            update.replication.continue_as(&last.replid);
        }
        // A master takes a new replication id when its first replica connects, and no probe may have seen that.
        if last.map_or(snapshot.replication.lineage.is_empty(), |last| !last.has_backlog) {
            let restarted = snapshot.master_node().current().filter(|report| !snapshot.is_recorded(report));
            let synced = snapshot.answering().map(|(_, report)| report).find(|report| {
                report.link.as_ref().is_some_and(|link| link.has_synced)
                    && !update.replication.descends_from(&report.replid)
                    && restarted.is_none_or(|restarted| restarted.replid != report.replid)
            });
            synced.inspect(|report| update.replication.continue_as(&report.replid));
        }
        if !situation.is_replicated() {
            update.mark_out_of_sync_unless(|replica| !self.lag.is_behind(replica));
        }
        stalls::forget_ended(situation, &mut update);
        stalls::note_silence(situation, &mut update);
        let recent = self.last.as_ref().filter(|(_, as_of)| *now < *as_of + settings.down_after + RECENT);
        update.mark_down(reason, recent.map(|(last, _)| last));
        update.into()
    }

    /// The upkeep of a shard whose master serves.
    fn maintain(&mut self, situation: &Situation, master: &Report) -> Step {
        let snapshot = &situation.snapshot;
        let Some(as_of) = snapshot.master_node().as_of.filter(|_| !master.loading) else { return Step::Wait };
        let mut update = Update::of(snapshot);
        update.shard.master_run_id = Some(master.run_id.clone());
        // Stored even with no replica: the id shows whose data a node holds if it turns up in another shard.
        update.replication.continue_as(&master.replid);
        update
            .replication
            .replicas
            .retain(|address, _| snapshot.shard.replicas.iter().any(|r| r.address == *address));
        if self.settled.is_some_and(|settled| as_of > settled) {
            self.bound.get_or_insert(master.offset);
        }
        self.lag.review(situation, master, as_of, self.bound, &mut update);
        holdings::review(snapshot, &mut update);
        stalls::forget_ended(situation, &mut update);
        let orders = repair::orders(situation, master, false, &mut self.notes);
        if !update.is_empty() {
            return update.into();
        }
        let must_settle = self.settled.is_none() && snapshot.replication.leaving().next().is_some();
        let idle = if must_settle { Step::Settle } else { Step::Wait };
        self.attempts.send(orders, situation.now).or_else(|| self.attempts.save()).unwrap_or(idle)
    }

    fn end_joining(&self, situation: &Situation) -> Option<Update> {
        let snapshot = &situation.snapshot;
        let mut reports = snapshot.shard.nodes().filter_map(|address| snapshot.member(address));
        let is_syncing = reports.any(|r| r.loading || r.followers.connected > r.followers.online);
        snapshot.replication.joining.iter().find_map(|(address, &operation)| {
            let mut update = Update::of(snapshot);
            let is_stuck = !is_syncing
                && !snapshot.follows_master(address)
                && self.notes.troubled_for(address, situation.now) > JOIN_TIMEOUT;
            let note = if snapshot.replication.sync_state(address) == Some(SyncState::InSync) {
                update.end_joining(address, Outcome::Done(json!({ "address": address })));
                Note::info("replica", format!("{address} has joined, and is in sync"))
            } else if is_stuck {
                let why =
                    format!("{address} did not sync: it {}", snapshot.trouble(address).unwrap_or_default());
                update.end_joining(
                    address,
                    Outcome::Failed(format!("{why}. It stays listed until it is removed")),
                );
                Note::warning("replica", why)
            } else if situation.is_cancelled(operation) {
                update.end_joining(address, Outcome::Cancelled);
                Note::info(
                    "replica",
                    format!("{address} is no longer awaited. It stays listed until it is removed"),
                )
            } else {
                return None;
            };
            Some(update.noting(note))
        })
    }
}
