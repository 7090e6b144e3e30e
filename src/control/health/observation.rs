//! The latest that this proxy knows of one node.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::load::LoadMeter;
use super::report::Report;
use crate::node::Capabilities;
use crate::topology::{Address, ShardId};

/// A node that is silent for less is merely slow, and its last report still stands.
pub const SLOW: Duration = Duration::from_millis(500);

/// A shorter silence wakes no watcher; otherwise every probe of a distant node would.
pub const NOTICED: Duration = Duration::from_millis(100);
/// Redis's default `busy-reply-threshold`.
const BUSY_AFTER: Duration = Duration::from_secs(5);
/// A script that is first seen later was sent to a node that was already silent, and so is not the cause.
const ONSET: Duration = Duration::from_millis(150);
/// A longer gap between ticks means that this proxy stalled, so it does not count against the node.
const STALL: Duration = Duration::from_millis(250);

pub type Observations = HashMap<Address, Observation>;

#[derive(Clone, Debug, Default)]
pub struct Observation {
    /// What its name last resolved to.
    pub socket: Option<SocketAddr>,
    pub contact: Contact,
    /// When the oldest unanswered probe was sent.
    pub asked_at: Option<Instant>,
    /// How long it has gone without answering. Only time in which this proxy ran is counted.
    pub silence: Duration,
    /// How much silence a script or a load that was under way explains.
    pub excused: Duration,
    /// Its last answer, however old.
    pub report: Option<Report>,
    /// What it can do, as of the last time that its settings were read.
    pub capabilities: Arc<Capabilities>,
    /// The report is at least as new as this.
    pub as_of: Option<Instant>,
    /// The shard that owns all of a sample of its keys, taken when its process was first met.
    pub keys_of: Option<ShardId>,
    /// How long a script keeps it silent before it answers `BUSY`, if it tells.
    pub busy_after: Option<Duration>,
    pub load: LoadMeter,
}

/// How the last attempt to ask it ended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Contact {
    #[default]
    Untried,
    Answered,
    /// It answered with an error, such as `BUSY` or `NOAUTH`, and so it lives.
    Declined(String),
    /// A new connection was refused, reset or closed.
    Refused,
    Silent,
    /// Its name has never resolved.
    Unresolved,
    /// This proxy could not ask, as when it has no file descriptor left.
    Unasked(String),
}

impl Observation {
    /// Its report, if that is the state of the node now.
    pub fn current(&self) -> Option<&Report> {
        self.report.as_ref().filter(|_| self.contact == Contact::Answered && self.silence < SLOW)
    }

    /// Its report, if the node is as it says and was asked no earlier than `since`.
    pub fn fresh(&self, since: Instant) -> Option<&Report> {
        self.current().filter(|_| self.as_of.is_some_and(|as_of| as_of >= since))
    }

    /// Whether it has been silent for `limit`, with nothing to explain it.
    pub fn is_silent_for(&self, limit: Duration) -> bool {
        self.silence >= limit.max(self.excused)
    }

    /// Takes in an answer, unless a newer one is known. Says whether anything but figures changed.
    pub fn answer(&mut self, report: Report, as_of: Instant) -> bool {
        if self.as_of.is_some_and(|known| known > as_of) {
            return self.heard(Contact::Answered);
        }
        let changed = self.report.as_ref().is_none_or(|known| known.differs_from(&report));
        self.load.observe(report.work, as_of);
        self.report = Some(report);
        self.as_of = Some(as_of);
        self.heard(Contact::Answered) || changed
    }

    /// Ends the silence. Returns whether watchers should wake.
    pub fn heard(&mut self, contact: Contact) -> bool {
        let news = self.contact != contact || self.silence >= NOTICED;
        self.contact = contact;
        self.asked_at = None;
        self.silence = Duration::ZERO;
        self.excused = Duration::ZERO;
        news
    }

    /// Counts the `elapsed` time up to `now` as silence, if an answer was owed throughout.
    /// Returns whether watchers should wake.
    pub fn wait(&mut self, now: Instant, elapsed: Duration, script_is_running: impl Fn() -> bool) -> bool {
        let Some(owed) = self.asked_at.map(|asked_at| now.saturating_duration_since(asked_at)) else {
            return false;
        };
        if elapsed > STALL || owed < elapsed {
            return false;
        }
        let loading = self.report.as_ref().is_some_and(|report| report.loading);
        if self.silence < ONSET && (loading || script_is_running()) {
            self.excused = self.busy_after.unwrap_or(BUSY_AFTER) + Duration::from_secs(1);
        }
        self.silence = if self.silence.is_zero() { owed.min(2 * elapsed) } else { self.silence + elapsed };
        self.silence >= NOTICED
    }

    /// What keeps it from answering, worded to follow its address.
    pub fn trouble(&self) -> Option<String> {
        Some(match &self.contact {
            _ if self.current().is_some() => return None,
            Contact::Untried => "has not answered yet".to_owned(),
            Contact::Declined(error) => format!("answers {error}"),
            Contact::Refused => "refuses connections".to_owned(),
            Contact::Answered | Contact::Silent => "does not answer".to_owned(),
            Contact::Unresolved => "has a name that does not resolve".to_owned(),
            Contact::Unasked(error) => format!("cannot be asked: {error}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(20);
    const DOWN_AFTER: Duration = Duration::from_secs(2);

    /// A node that leaves a question unanswered through `gaps`, with a script out from gap `script` on.
    fn after(gaps: impl IntoIterator<Item = Duration>, script: usize) -> Observation {
        let mut now = Instant::now();
        let mut node = Observation { asked_at: Some(now), ..Observation::default() };
        for (index, gap) in gaps.into_iter().enumerate() {
            now += gap;
            node.wait(now, gap, || index >= script);
        }
        node
    }

    #[test]
    fn a_stall_of_the_observer_is_not_the_silence_of_the_node() {
        assert!(after([TICK; 100], usize::MAX).is_silent_for(DOWN_AFTER));
        assert!(!after([TICK, Duration::from_secs(60), TICK], usize::MAX).is_silent_for(DOWN_AFTER));
        assert!(!after([Duration::from_secs(60), TICK], usize::MAX).is_silent_for(DOWN_AFTER));
    }

    #[test]
    fn only_a_script_that_was_out_when_the_silence_began_excuses_it() {
        assert!(!after([TICK; 290], 0).is_silent_for(DOWN_AFTER));
        assert!(after([TICK; 300], 0).is_silent_for(DOWN_AFTER));
        assert!(after([TICK; 100], 50).is_silent_for(DOWN_AFTER));
    }
}
