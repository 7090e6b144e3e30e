//! How many requests keyway refuses. The nodes can all be healthy while an application fails on those.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::hub::Hub;
use crate::metrics::error_kind;

/// The kinds of `keyway_errors_total` that come from keyway's rules, and not from a fault or a node.
const KINDS: [&str; 4] = ["crossslot", "denied", "unsupported", "max_clients"];
const STEP: Duration = Duration::from_secs(5);
const STEPS_PER_MINUTE: usize = 12;
/// The last minute is compared with so many before it.
const USUAL_MINUTES: usize = 14;
/// Fewer in a minute may be one person's typos, and are no rise.
const MIN_RISE: u64 = 10;
const RISE: f64 = 3.0;

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Refusals {
    pub last_minute: u64,
    /// The mean of the 14 minutes before.
    pub usual_per_minute: f64,
    /// The last minute had 10 or more, and over three times the usual.
    pub rising: bool,
    /// The last minute's, by the `kind` of `keyway_errors_total`.
    pub kinds: BTreeMap<String, u64>,
    /// The text of a recent one, if it was logged.
    pub latest: Option<String>,
    /// The admin addresses of the proxies that did not tell theirs.
    pub unreached: Vec<String>,
}

impl Refusals {
    /// Adds another proxy's.
    pub fn add(&mut self, other: Refusals) {
        for (kind, count) in other.kinds {
            let sum = self.kinds.entry(kind).or_default();
            *sum = sum.saturating_add(count);
        }
        self.last_minute = self.last_minute.saturating_add(other.last_minute);
        self.usual_per_minute += other.usual_per_minute;
        self.latest = self.latest.take().or(other.latest);
        // One application's new failures must not hide behind another's old ones at a different proxy.
        self.rising |= other.rising || is_rise(self.last_minute, self.usual_per_minute);
    }
}

fn is_rise(last_minute: u64, usual: f64) -> bool {
    last_minute >= MIN_RISE && last_minute as f64 > RISE * usual
}

type Counts = [u64; KINDS.len()];

/// The counters at each step, newest first. Clones share them.
#[derive(Clone, Default)]
pub struct RefusalHistory(Arc<Mutex<VecDeque<Counts>>>);

impl RefusalHistory {
    pub async fn run(self, hub: Arc<Hub>) {
        loop {
            tokio::time::sleep(STEP).await;
            self.step(counts(&hub));
        }
    }

    /// This proxy's, up to this moment.
    pub fn now(&self, hub: &Hub) -> Refusals {
        let refusals = self.until(counts(hub));
        let is_recent = |time: &str| {
            let age = humantime::parse_rfc3339(time).ok().and_then(|time| time.elapsed().ok());
            age.is_some_and(|age| age <= STEP * (STEPS_PER_MINUTE as u32 + 1))
        };
        // Outages and clients that were cut off are logged under the same kind of event.
        let is_counted = |error: &str| KINDS.contains(&error_kind(format!("-{error}").as_bytes()));
        let mut events = hub.events.list().into_iter();
        let latest =
            events.rfind(|event| event.kind == "refused" && event.warning && is_counted(&event.message));
        let latest = latest.filter(|event| refusals.last_minute > 0 && is_recent(&event.time));
        Refusals { latest: latest.map(|event| event.message), ..refusals }
    }

    fn step(&self, counts: Counts) {
        let mut steps = self.0.lock();
        steps.truncate(STEPS_PER_MINUTE * (USUAL_MINUTES + 1));
        steps.push_front(counts);
    }

    fn until(&self, now: Counts) -> Refusals {
        let steps = self.0.lock();
        let ago = |minutes| steps.get(STEPS_PER_MINUTE * minutes).copied().unwrap_or_default();
        let (recent, oldest) = (ago(1), ago(USUAL_MINUTES + 1));
        let kinds = (0..KINDS.len()).map(|at| (KINDS[at].to_owned(), now[at] - recent[at]));
        let kinds: BTreeMap<_, _> = kinds.filter(|&(_, count)| count > 0).collect();
        let last_minute = kinds.values().sum();
        let usual_per_minute =
            (recent.iter().sum::<u64>() - oldest.iter().sum::<u64>()) as f64 / USUAL_MINUTES as f64;
        let rising = is_rise(last_minute, usual_per_minute);
        Refusals { last_minute, usual_per_minute, rising, kinds, ..Refusals::default() }
    }
}

fn counts(hub: &Hub) -> Counts {
    KINDS.map(|kind| hub.metrics.traffic.errors(kind))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rise_shows_at_once_and_ends_when_it_stops_or_has_become_usual() {
        let (history, mut total) = (RefusalHistory::default(), 0);
        let mut after = |minutes: usize, per_step: u64| {
            for _ in 0..minutes * STEPS_PER_MINUTE {
                history.step([total, 0, 0, 0]);
                total += per_step;
            }
            let refusals = history.until([total, 0, 0, 0]);
            (refusals.last_minute, refusals.rising)
        };
        assert_eq!(after(1, 10), (120, true));
        assert_eq!(after(20, 10), (130, false));
        assert_eq!(after(1, 50), (610, true));
        assert_eq!(after(2, 0), (0, false));
    }
}
