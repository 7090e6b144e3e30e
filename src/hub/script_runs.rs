//! The scripts that run in keyway and not on a node: those that are running, and what all have cost.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// An application that generates its scripts must not fill the memory.
const MAX_SCRIPTS: usize = 500;

/// A script or function that has run in keyway.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct ScriptUsage {
    /// A script's SHA, or a function's name.
    pub name: String,
    pub is_function: bool,
    /// Why a recent run could not be left to a node.
    pub reason: String,
    pub runs: u64,
    /// Of `redis.call` and `redis.pcall`, in all runs.
    pub calls: u64,
    /// In all runs, from getting an interpreter to the script's reply.
    pub seconds: f64,
    /// The command that would have sent that run to a node, if a pin can.
    pub pin: Option<String>,
}

/// One run, as others see it.
#[derive(Debug, Default)]
pub struct RunningScript {
    is_function: bool,
    state: AtomicU8,
    is_long: AtomicBool,
}

const CLEAN: u8 = 0;
const WRITTEN: u8 = 1;
const KILLED: u8 = 2;

impl RunningScript {
    /// From now on it cannot be killed. False if it has been.
    pub fn begin_write(&self) -> bool {
        self.state.compare_exchange(CLEAN, WRITTEN, Ordering::AcqRel, Ordering::Acquire) != Err(KILLED)
    }

    pub fn is_killed(&self) -> bool {
        self.state.load(Ordering::Acquire) == KILLED
    }

    /// A node never hears of a kill during a short script, so only a long one can be killed.
    pub fn mark_long(&self) {
        self.is_long.store(true, Ordering::Release);
    }
}

/// What came of `SCRIPT KILL` or `FUNCTION KILL`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kill {
    Done,
    HasWritten,
    /// The other of the two commands would kill it.
    OtherKind,
}

#[derive(Debug, Default)]
pub struct ScriptRuns {
    running: Mutex<Vec<Arc<RunningScript>>>,
    usage: Mutex<HashMap<Vec<u8>, ScriptUsage>>,
}

impl ScriptRuns {
    /// The run counts as over once the caller has dropped the result.
    pub fn begin(&self, is_function: bool) -> Arc<RunningScript> {
        let (mut running, run) =
            (self.running.lock(), Arc::new(RunningScript { is_function, ..<_>::default() }));
        running.retain(|other| Arc::strong_count(other) > 1);
        running.push(run.clone());
        run
    }

    /// Whether what runs in this proxy is a function.
    pub fn is_function(&self) -> bool {
        self.running.lock().iter().any(|run| Arc::strong_count(run) > 1 && run.is_function)
    }

    /// `None` if no script has been running for long.
    pub fn kill(&self, is_function: bool) -> Option<Kill> {
        let kill = |run: &Arc<RunningScript>| match run.state.load(Ordering::Acquire) {
            WRITTEN => Kill::HasWritten,
            _ if run.is_function != is_function => Kill::OtherKind,
            _ => match run.state.compare_exchange(CLEAN, KILLED, Ordering::AcqRel, Ordering::Acquire) {
                Err(WRITTEN) => Kill::HasWritten,
                _ => Kill::Done,
            },
        };
        let is_long =
            |run: &&Arc<RunningScript>| Arc::strong_count(run) > 1 && run.is_long.load(Ordering::Acquire);
        self.running.lock().iter().filter(is_long).map(kill).min()
    }

    /// Counts a run. `explain` gives the reason and the pin, and is asked ever more rarely.
    pub fn count(
        &self,
        name: &[u8],
        is_function: bool,
        (calls, time): (u64, Duration),
        explain: impl FnOnce() -> (String, Option<String>),
    ) {
        let mut all = self.usage.lock();
        if all.len() >= MAX_SCRIPTS && !all.contains_key(name) {
            let cheapest = all.iter().min_by(|a, b| a.1.seconds.total_cmp(&b.1.seconds));
            cheapest.map(|(name, _)| name.clone()).and_then(|name| all.remove(&name));
        }
        let new =
            || ScriptUsage { name: String::from_utf8_lossy(name).into(), is_function, ..<_>::default() };
        let usage = all.entry(name.to_vec()).or_insert_with(new);
        usage.runs += 1;
        usage.calls += calls;
        usage.seconds += time.as_secs_f64();
        if usage.runs.is_power_of_two() || usage.runs.is_multiple_of(1024) {
            (usage.reason, usage.pin) = explain();
        }
    }

    /// The costliest first.
    pub fn list(&self) -> Vec<ScriptUsage> {
        let mut all: Vec<_> = self.usage.lock().values().cloned().collect();
        all.sort_by(|a, b| b.seconds.total_cmp(&a.seconds));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_a_kill_and_a_first_write_only_the_earlier_succeeds() {
        let runs = ScriptRuns::default();
        let killed = runs.begin(false);
        killed.mark_long();
        assert_eq!((runs.kill(false), killed.begin_write()), (Some(Kill::Done), false));
        drop(killed);

        let written = runs.begin(false);
        written.mark_long();
        assert_eq!((written.begin_write(), runs.kill(false)), (true, Some(Kill::HasWritten)));
        assert!(!written.is_killed() && written.begin_write());
    }
}
