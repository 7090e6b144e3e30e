//! Whether a master that does not answer is down, or only out of this proxy's reach.
//!
//! In a fleet the other proxies tell. A lone proxy asks the replicas: while their offsets advance,
//! the master lives. An idle master moves no offset, and a frozen one leaves their links up for a
//! minute, so halfway to the verdict they are told to dial it again. Only a live one answers.

use std::collections::HashMap;
use std::time::Duration;

use super::stalls;
use super::step::{Command, Order, Situation};
use crate::control::health::Contact;
use crate::topology::Address;

/// The least time that replicas get to redial, however short `down_after` is.
const REDIAL: Duration = Duration::from_millis(200);
/// Replicas are still reading what a master sent just before it fell silent.
const DRAIN: Duration = Duration::from_millis(150);

/// Times are counted in the master's silence, which leaves out this proxy's own stalls.
#[derive(Default)]
pub struct Suspicion {
    /// Whether each replica's link was up, and its offset.
    links: HashMap<Address, (bool, u64)>,
    /// When a replica last showed that the master lives.
    heard_at: Option<Duration>,
    redialled: Option<Duration>,
    silence: Duration,
}

pub enum Finding {
    /// Too early to say.
    Open,
    /// A replica has heard from the master during its silence.
    Alive,
    Ask(Vec<Command>),
    Down(String),
}

impl Suspicion {
    pub fn weigh(&mut self, situation: &Situation) -> Finding {
        let Situation { snapshot, tally, settings, .. } = situation;
        let master = snapshot.master_node();
        let tolerance =
            if snapshot.master_is_silent() { stalls::tolerance(situation) } else { settings.down_after };
        if tally.live > 1 {
            let reason = format!("is down for {} of {} proxies", tally.down, tally.live);
            let is_tolerated = tolerance > settings.down_after && master.silence < tolerance;
            return if situation.is_voted_down() && !is_tolerated {
                Finding::Down(reason)
            } else {
                Finding::Open
            };
        }
        self.listen(situation);
        // If a replica heard from the master this late in its silence, the fault is most likely on this
        // proxy's path, so the replicas get longer.
        let is_off_path = self.heard_at.is_some_and(|at| at >= settings.down_after / 2);
        let window = if is_off_path { REDIAL.max(2 * settings.down_after) } else { REDIAL };
        let is_redialling = self.redialled.is_some_and(|at| master.silence < at + window);
        let due =
            (self.heard_at.unwrap_or_default() + settings.down_after).max(master.excused).max(tolerance);
        // Links that were dropped on request confirm nothing.
        let is_refused = master.contact == Contact::Refused && self.redialled.is_none();
        if is_refused && snapshot.replicas_lost_master() {
            return Finding::Down("refuses connections, and its replicas have lost it".to_owned());
        }
        let redial_due = due - settings.down_after / 2;
        // The replicas may depend on the same resolver, and would not get their links back.
        let may_redial = self.redialled.is_none() && master.contact != Contact::Unresolved;
        if may_redial && master.silence >= redial_due && !master.silence.is_zero() {
            self.redialled = Some(master.silence);
            let linked =
                snapshot.answering().filter(|(r, report)| r.upstream.is_none() && report.link_is_up());
            return Finding::Ask(
                linked.map(|(r, report)| Command::new(&r.address, report, Order::Redial)).collect(),
            );
        }
        if master.silence >= due && !is_redialling && situation.is_voted_down() {
            let trouble = master.trouble().unwrap_or_else(|| "does not answer".to_owned());
            return Finding::Down(format!("{trouble}, and no replica has heard from it"));
        }
        if self.heard_at.is_some() { Finding::Alive } else { Finding::Open }
    }

    /// The replica has dropped its link, so a link that is up from now on is a new one.
    pub fn redialled(&mut self, replica: &Address) {
        self.links.entry(replica.clone()).and_modify(|(up, _)| *up = false);
    }

    fn listen(&mut self, Situation { snapshot, .. }: &Situation) {
        let silence = snapshot.master_node().silence;
        if silence < self.silence || silence.is_zero() {
            *self = Suspicion::default();
        }
        self.silence = silence;
        for (replica, report) in snapshot.answering().filter(|(replica, _)| replica.upstream.is_none()) {
            let up = report.link_is_up() && snapshot.replication.descends_from(&report.replid);
            let before = self.links.insert(replica.address.clone(), (up, report.offset));
            if up && silence > DRAIN && before.is_some_and(|before| before != (up, report.offset)) {
                (self.heard_at, self.redialled) = (Some(silence), None);
            }
        }
    }
}
