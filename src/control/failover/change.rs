//! The stages of a change of master. Each is stored before it is acted on and judges by what the
//! nodes say, so any leader can take it up at any point.

use std::time::{Duration, Instant};

use serde_json::json;

use super::attempts::Attempts;
use super::election::{self, Candidate};
use super::notes::{Note, Notes};
use super::step::{Command, Order, Situation, Step};
use super::update::Update;
use super::{external, repair};
use crate::control::health::{Contact, Master, Report};
use crate::store::Outcome;
use crate::store::failover::{Change, Stage, SyncState};
use crate::topology::Address;

/// The longest that a handover holds requests before it gives up.
pub const HANDOVER_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a forced handover waits for a replica that is catching up.
const FORCED_WAIT: Duration = Duration::from_secs(1);
/// How long a handover that is ready at its limit may still take to be stored.
const STORE_GRACE: Duration = Duration::from_millis(250);
/// How long the proxies get to subscribe on the new master. A slower one's subscribers may miss messages, but
/// other clients do not wait for it.
const RESUBSCRIBE_TIMEOUT: Duration = Duration::from_millis(250);

/// Decides the next step of the change under way.
pub struct Decision<'a> {
    pub situation: &'a Situation<'a>,
    pub change: &'a Change,
    /// When this leader first saw the stage.
    pub since: Instant,
    /// Every proxy has settled on the stage, or is fenced.
    pub settled: bool,
    pub attempts: &'a Attempts,
    pub notes: &'a mut Notes,
}

impl Decision<'_> {
    pub fn next_step(mut self) -> Step {
        match &self.change.stage {
            Stage::Handover { to } => self.hand_over(to),
            Stage::Electing => self.elect(),
            Stage::Promoting => self.promote(),
            Stage::Promoted => self.finish(),
        }
    }

    fn hand_over(&self, to: &Address) -> Step {
        let Situation { snapshot, settings, .. } = self.situation;
        let fail = |why: String| self.abort(Outcome::Failed(why));
        let (old, limit) = (&snapshot.shard.master, HANDOVER_TIMEOUT.min(settings.hold / 2));
        let trouble = |address| format!("{address} {}", snapshot.trouble(address).unwrap_or_default());
        if self.is_cancelled() {
            return self.abort(Outcome::Cancelled);
        }
        if [old, to].iter().any(|address| snapshot.node(address).contact == Contact::Untried)
            && self.age() < limit
        {
            return Step::Wait;
        }
        let Master::Serving(master) = snapshot.master() else { return fail(trouble(old)) };
        let Some(successor) = snapshot.member(to) else { return fail(trouble(to)) };
        let pause = Command::new(old, master, Order::PauseWrites);
        let is_paused = self.attempts.outcome(&pause) == Some(true);
        let is_level = successor.follows(master) && successor.offset >= master.offset;
        let is_forced = self.change.request.as_ref().is_some_and(|request| request.force)
            && !successor.loading
            && (!successor.follows(master) || self.age() >= FORCED_WAIT.min(limit));
        if is_paused && (is_level || is_forced) {
            match self.age() < limit + STORE_GRACE {
                true => self.store_successor((to, successor)),
                false => fail(format!("the new master could not be stored within {limit:?}")),
            }
        } else if self.age() >= limit {
            fail(if self.settled {
                format!("{to} did not catch up within {limit:?}")
            } else {
                format!("the requests under way on {old} did not end within {limit:?}")
            })
        } else if !self.settled {
            Step::Settle
        } else {
            self.send(Some(pause).filter(|_| !is_paused))
        }
    }

    /// Calls the switchover off, and keeps the master.
    fn abort(&self, outcome: Outcome) -> Step {
        let snapshot = &self.situation.snapshot;
        let old = &snapshot.shard.master;
        if let Master::Serving(master) = snapshot.master() {
            let unpause = Command::new(old, master, Order::Unpause);
            if self.attempts.outcome(&unpause).is_none() {
                return Step::Send(vec![unpause]);
            }
        }
        let why = if let Outcome::Failed(why) = &outcome { why } else { "it was cancelled" };
        let note =
            Note::warning("switchover", format!("the switchover is off, and {old} stays the master: {why}"));
        let mut update = Update::of(snapshot).noting(note);
        update.end_change(outcome);
        update.into()
    }

    fn elect(&mut self) -> Step {
        let situation = self.situation;
        let Situation { snapshot, now, .. } = situation;
        if let Some(update) = external::follow(situation) {
            return update.into();
        }
        // With no process on record, any counts as the master, even one that has lost everything.
        let is_doubtful =
            |master| snapshot.shard.master_run_id.is_none() && election::is_emptied(snapshot, master);
        let is_back = matches!(snapshot.master(), Master::Serving(master) if !is_doubtful(master))
            && snapshot.master_node().fresh(self.since).is_some();
        if is_back && !situation.is_voted_down() {
            return self.resume();
        }
        if self.is_cancelled() {
            return self.end_request(Outcome::Cancelled);
        }
        let may_promote = situation.is_automatic() || self.change.request.is_some();
        let (attached, seen, is_waiting) = self.sort_nodes();
        let may_detach =
            may_promote || (situation.manages() && matches!(snapshot.master(), Master::Replaced(_)));
        if let Some(update) = self.record_attached(&attached) {
            return update.into();
        }
        // A replica with no link has nothing more to receive, and a restarted master may wipe it any moment.
        let is_due = |(_, report): &&Candidate| may_detach && (self.settled || !report.link_is_up());
        let detach = |&(address, report): &Candidate| Command::new(address, report, Order::Detach);
        if let Some(step) = self.attempts.send(attached.iter().filter(is_due).map(detach), *now) {
            return step;
        }
        if !self.settled {
            return Step::Settle;
        }
        let why = match election::choose(situation, self.change, &seen) {
            // A freeze stops changes of master, but keeping a restarted master is not such a change.
            Ok(successor)
                if may_detach && *successor.0 == snapshot.shard.master && !is_back && !is_waiting =>
            {
                return self.store_successor(successor);
            }
            Err(why) if !may_promote && !is_waiting => format!("automatic changes are off, and {why}"),
            _ if !may_promote => "automatic changes are off".to_owned(),
            _ if is_waiting => return Step::Wait,
            Ok((address, _)) if *address == snapshot.shard.master && is_back => return self.resume(),
            Ok(successor) => return self.store_successor(successor),
            Err(why) => why,
        };
        if is_back {
            return self.resume();
        }
        if self.change.request.is_some() {
            return self.end_request(Outcome::Failed(why));
        }
        if !snapshot.master_node().current().is_some_and(|master| master.loading) {
            let name = &snapshot.shard.name;
            let master = &snapshot.shard.master;
            let better_copy =
                snapshot.member(master).and_then(|report| election::better_copy(snapshot, (master, report)));
            let to = better_copy.map(|better_copy| format!(" --to {better_copy}")).unwrap_or_default();
            let advice = match may_promote {
                true => format!("`keyway switchover {name}{to} --force` accepts the loss of writes"),
                false => format!("`keyway unfreeze` or `keyway switchover {name}` lets the failover go on"),
            };
            self.notes.warn_once(
                "failover",
                &snapshot.shard.master,
                format!("no replica is promoted: {why}. {advice}"),
            );
        }
        Step::Wait
    }

    /// Notes the replicas whose only tie to the shard is that they point at its master. Once detached,
    /// they would pass for nodes that were listed by mistake, and never be attached again.
    fn record_attached(&self, attached: &[Candidate]) -> Option<Update> {
        let snapshot = &self.situation.snapshot;
        let (master, mut update) = (&snapshot.shard.master, Update::of(snapshot));
        for &(address, report) in attached.iter().filter(|(address, _)| *address != master) {
            let is_tied = report.link.as_ref().is_some_and(|link| snapshot.is_at(&link.upstream, master));
            if is_tied && snapshot.holds_foreign_keys(address, report) {
                update.replication.replicas.insert(address.clone(), SyncState::OutOfSync);
            }
        }
        (!update.is_empty()).then_some(update)
    }

    /// The nodes that are still to be detached, those that are, and whether more may soon be.
    fn sort_nodes(&self) -> (Vec<Candidate<'_>>, Vec<Candidate<'_>>, bool) {
        let snapshot = &self.situation.snapshot;
        let (mut attached, mut seen, mut is_waiting) = (Vec::new(), Vec::new(), false);
        for address in snapshot.shard.nodes() {
            let node = snapshot.node(address);
            let is_recorded = *address == snapshot.shard.master;
            is_waiting |= node.contact == Contact::Untried && !node.is_silent_for(FORCED_WAIT);
            let Some(report) = snapshot.member(address).filter(|report| !report.loading) else { continue };
            let is_threat = is_recorded
                && !snapshot.is_recorded(report)
                && election::must_not_feed(self.situation, report);
            if is_recorded && report.is_master() && !is_threat {
                continue;
            }
            // It may be someone else's master, which detaching would make read-only.
            let is_foreign = report.is_master() && snapshot.holds_foreign_keys(address, report);
            if !is_foreign && !snapshot.is_detached(address, report) {
                is_waiting |= self.attempts.outcome(&Command::new(address, report, Order::Detach)).is_none();
                attached.push((address, report));
            } else if node.fresh(self.since).is_some() {
                seen.push((address, report));
            } else {
                is_waiting = true;
            }
        }
        (attached, seen, is_waiting)
    }

    /// The same process answers again before another was chosen, so nothing is lost.
    fn resume(&self) -> Step {
        let snapshot = &self.situation.snapshot;
        let message = format!("{} answers again, and stays the master", snapshot.shard.master);
        let mut update = Update::of(snapshot).noting(Note::info("node", message.clone()));
        update.end_change(Outcome::Failed(message));
        update.into()
    }

    fn store_successor(&self, (address, successor): Candidate) -> Step {
        let snapshot = &self.situation.snapshot;
        let mut update = Update::of(snapshot);
        update.set_master(address, successor, self.situation.unix_time);
        // The old witnesses may be gone, so each new one must have every acknowledged write.
        let is_level = |report: &Report| !self.situation.is_replicated() || report.offset == successor.offset;
        update.mark_out_of_sync_unless(|replica| {
            snapshot
                .member(replica)
                .is_some_and(|report| report.replid == successor.replid && is_level(report))
        });
        let reached = Some(successor.offset);
        update.replication.change = Some(Change { stage: Stage::Promoting, reached, ..self.change.clone() });
        update.into()
    }

    fn promote(&self) -> Step {
        let Situation { snapshot, settings, .. } = self.situation;
        let address = &snapshot.shard.master;
        match snapshot.master() {
            Master::Serving(master) => {
                let mut update = Update::of(snapshot);
                update.replication.continue_as(&master.replid);
                update.enter(Stage::Promoted);
                update.into()
            }
            Master::Demoted(report) => {
                let promote = Command::new(address, report, Order::Promote);
                let is_unwilling =
                    self.attempts.outcome(&promote).is_some() && self.age() > settings.down_after;
                if is_unwilling { self.elect_again() } else { self.send([promote]) }
            }
            Master::Unreachable
                if snapshot.master_node().contact != Contact::Refused && self.age() < settings.down_after =>
            {
                Step::Wait
            }
            Master::Unreachable | Master::Replaced(_) => self.elect_again(),
        }
    }

    fn elect_again(&self) -> Step {
        let snapshot = &self.situation.snapshot;
        let address = &snapshot.shard.master;
        let why =
            format!("{address} could not be promoted: it {}", snapshot.trouble(address).unwrap_or_default());
        let mut update = Update::of(snapshot).noting(Note::warning("failover", why.clone()));
        update.end_request(Outcome::Failed(why));
        update.enter(Stage::Electing);
        update.into()
    }

    fn finish(&mut self) -> Step {
        let snapshot = &self.situation.snapshot;
        if let Master::Serving(master) = snapshot.master() {
            let mut orders = repair::orders(self.situation, master, true, self.notes);
            orders.retain(|command| self.attempts.outcome(command).is_none());
            if !orders.is_empty() {
                return Step::Send(orders);
            }
        }
        if !self.settled && self.age() < RESUBSCRIBE_TIMEOUT {
            return Step::Settle;
        }
        let address = &snapshot.shard.master;
        let keys = snapshot.master_report().map_or(0, |master| master.keys);
        let message = format!("{address} is the master now, with {keys} keys: {}", self.change.reason);
        let note = match &self.change.request {
            Some(_) => Note::info("switchover", message),
            None => Note::warning("failover", message),
        };
        let mut update = Update::of(snapshot).noting(note);
        update.end_change(Outcome::Done(json!({ "master": address })));
        update.into()
    }

    fn end_request(&self, outcome: Outcome) -> Step {
        let mut update = Update::of(&self.situation.snapshot);
        update.end_request(outcome);
        update.into()
    }

    fn send(&self, commands: impl IntoIterator<Item = Command>) -> Step {
        self.attempts.send(commands, self.situation.now).unwrap_or(Step::Wait)
    }

    fn is_cancelled(&self) -> bool {
        self.change.request.as_ref().is_some_and(|request| self.situation.is_cancelled(request.operation))
    }

    fn age(&self) -> Duration {
        self.situation.now - self.since
    }
}
