//! The CPU time of watching nodes while no client is connected.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::contestant::Contestant;
use crate::machine::cpu_time;
use crate::settings::Settings;
use crate::table::{self, median, row, verdict};

const ROUND: Duration = Duration::from_secs(1);
const MOST_PERCENT: f64 = 3.0;

pub fn run(settings: &Settings) {
    table::start("CPU while idle", &["watching", "of a core", "target", ""]);
    let pairs = settings.size(32);
    for (name, shards, replicas) in [("masters", 2 * pairs, 0), ("masters with a replica each", pairs, 1)] {
        let proxy = Contestant::keyway_with_shards("keyway", "", shards, replicas);
        let round = || {
            let (start, before) = (Instant::now(), cpu_time(proxy.process()));
            sleep(settings.length(ROUND));
            100.0 * cpu_time(proxy.process()).saturating_sub(before).div_duration_f64(start.elapsed())
        };
        // The first has the end of the start in it.
        round();
        let percent = median((0..settings.rounds).map(|_| round()));
        let target = format!("at most {MOST_PERCENT}%");
        row![format!("{shards} {name}"), format!("{percent:.1}%"), target, verdict(percent <= MOST_PERCENT)];
    }
}
