//! How hard a node works, from the counters in its reports.

use std::time::{Duration, Instant};

use crate::node::Work;

/// Long enough that the kernel's accounting in ticks does not show.
const PERIOD: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default)]
pub struct LoadMeter {
    /// The counters at the start of the period.
    start: Option<(Instant, Work)>,
    last: Option<Work>,
    /// The last whole period's counts, for each second of it.
    pub rate: Option<Work>,
}

impl LoadMeter {
    pub fn observe(&mut self, work: Option<Work>, at: Instant) {
        // A brief report repeats the counters of the last whole one.
        let Some(work) = work.filter(|work| self.last.replace(*work) != Some(*work)) else { return };
        let (since, start) = *self.start.get_or_insert((at, work));
        let (commands, cpu_seconds) = (work.commands - start.commands, work.cpu_seconds - start.cpu_seconds);
        let seconds = at.duration_since(since).as_secs_f64();
        if commands < 0.0 || cpu_seconds < 0.0 {
            // It has restarted, or its statistics were reset.
            (self.start, self.rate) = (Some((at, work)), None);
        } else if seconds >= PERIOD.as_secs_f64() {
            self.rate = Some(Work { commands: commands / seconds, cpu_seconds: cpu_seconds / seconds });
            self.start = Some((at, work));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_comes_from_fresh_counters_of_one_process() {
        let (mut meter, start) = (LoadMeter::default(), Instant::now());
        let mut observe = |second, commands, cpu_seconds| {
            meter.observe(Some(Work { commands, cpu_seconds }), start + Duration::from_secs(second));
            meter.rate.map(|rate| (rate.commands, rate.cpu_seconds))
        };
        assert_eq!(observe(0, 100.0, 7.0), None);
        assert_eq!(observe(3, 100.0, 7.0), None);
        assert_eq!(observe(4, 500.0, 8.0), Some((100.0, 0.25)));
        assert_eq!(observe(5, 3.0, 0.1), None);
    }
}
