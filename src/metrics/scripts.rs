//! The series of the scripts that run in keyway.

use prometheus::{Counter, IntCounter, IntCounterVec, Opts, Registry};

use super::registration::add;

pub struct ScriptMetrics {
    pub runs: IntCounterVec,
    pub calls: IntCounter,
    pub seconds: Counter,
    pub aborts: IntCounterVec,
}

impl ScriptMetrics {
    pub(super) fn register(registry: &Registry) -> prometheus::Result<ScriptMetrics> {
        let labelled = |name, help, label, values: &[&str]| {
            let series = add(registry, IntCounterVec::new(Opts::new(name, help), &[label]))?;
            values.iter().for_each(|value| _ = series.with_label_values(&[value]));
            prometheus::Result::Ok(series)
        };
        let calls = IntCounter::new("keyway_script_calls_total", "Commands called by scripts in keyway.");
        let seconds = Counter::new("keyway_script_seconds_total", "Time that scripts have run in keyway.");
        Ok(ScriptMetrics {
            runs: labelled(
                "keyway_script_runs_total",
                "Scripts and functions that ran in keyway, not on a node.",
                "reason",
                &["unproven", "keys_apart", "user_limits", "transaction", "setting"],
            )?,
            calls: add(registry, calls)?,
            seconds: add(registry, seconds)?,
            aborts: labelled(
                "keyway_script_aborts_total",
                "Scripts in keyway that were ended from outside.",
                "cause",
                &["killed", "time_limit", "crash"],
            )?,
        })
    }
}
