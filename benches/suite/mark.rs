//! keyway against the better of its peers in each column: requests a second, p50, p99 and CPU.

use std::process::Command;
use std::time::Duration;

use crate::contestant::Contestant;
use crate::fixed_rate;
use crate::load::{Comparison, Sample, Workload};
use crate::load::{GET_16_KIB, MGET_20, PIPELINE_16, PIPELINE_128, UNPIPELINED};
use crate::machine::on_proxy_core;
use crate::settings::Settings;
use crate::support::Process;
use crate::table::{self, median, row};

const RUN: Duration = Duration::from_millis(500);

/// The least for requests a second, the most for p99, and the most for CPU against Predixy.
struct Targets(f64, Option<f64>, Option<f64>);

pub fn run(settings: &Settings) {
    let columns =
        ["workload", "requests/s", "p50", "p99", "CPU ÷ Predixy", "CPU ÷ twemproxy", "keyway's own"];
    table::start("keyway ÷ the better peer (target)", &columns);
    let compare = |proxies: &[Contestant], name: &str, workload: Workload, targets| {
        print(
            name,
            &Comparison::run(settings, &workload, &Vec::from_iter(proxies), RUN),
            proxies.len(),
            targets,
        );
    };
    let few = Contestant::all_proxies(3);
    for connections in [1, 10, 50, 1_000] {
        let workload = Workload { connections: settings.size(connections), ..UNPIPELINED };
        let targets = Targets(1.0, Some(1.0), (connections == 50).then_some(0.8));
        compare(&few, &format!("no pipeline, {connections} at once"), workload, targets);
    }
    for (workload, rate, p99, cpu) in [
        (PIPELINE_16, 1.1, 0.9, 0.5),
        (PIPELINE_128, 1.1, 0.9, 0.4),
        (MGET_20, 1.0, 1.0, 0.7),
        (GET_16_KIB, 1.0, 1.0, 0.85),
    ] {
        compare(&few, workload.name, workload, Targets(rate, Some(p99), Some(cpu)));
    }
    for (name, workload, rate) in
        [("capacity, no pipeline", UNPIPELINED, 1.2), ("capacity, pipeline 16", PIPELINE_16, 1.5)]
    {
        let comparison =
            Comparison::run_beside(settings, &workload, &Vec::from_iter(&few), RUN, |_| busy_loops());
        print(name, &comparison, few.len(), Targets(rate, None, None));
    }
    let paced = Comparison::of_rounds(settings, few.len(), |index| {
        fixed_rate::run(&few[index], settings.length(2 * RUN))
    });
    print(&format!("GET, {} a second", fixed_rate::RATE), &paced, few.len(), Targets(0.0, Some(1.0), None));
    drop(few);

    let many = Contestant::all_proxies(settings.size(32).max(4));
    for workload in [PIPELINE_16, MGET_20] {
        compare(
            &many,
            &format!("32 shards, {}", workload.name),
            workload,
            Targets(1.0, Some(1.0), Some(0.6)),
        );
    }
}

/// They leave the proxy a quarter of its core, which makes it the bottleneck.
fn busy_loops() -> [Process; 3] {
    [(); 3].map(|()| {
        let [taskset, core @ ..] = on_proxy_core();
        let mut command = Command::new(taskset);
        command.args(core).args(["sh", "-c", "while :; do :; done"]);
        Process::start(command)
    })
}

/// The contestants are keyway, twemproxy and perhaps Predixy.
fn print(name: &str, comparison: &Comparison, contestants: usize, Targets(rate, p99, cpu): Targets) {
    let ratio = |peer, figure| median(comparison.ratios(0, peer, figure));
    let ratios = |figure: fn(&Sample) -> f64| (1..contestants).map(move |peer| ratio(peer, figure));
    let cell = |ratio: f64, target: Option<f64>, is_met: fn(&f64, &f64) -> bool| match target {
        Some(target) if is_met(&ratio, &target) => format!("{ratio:.2} ({target})"),
        Some(target) => format!("**{ratio:.2}** ({target})"),
        None => format!("{ratio:.2}"),
    };
    let own = comparison.medians(0);
    row![
        name,
        cell(
            ratios(|it| it.requests_per_second).fold(f64::MAX, f64::min),
            Some(rate).filter(|&it| it > 0.0),
            f64::ge
        ),
        cell(ratios(|it| it.p50_ms).fold(0.0, f64::max), None, f64::le),
        cell(ratios(|it| it.p99_ms).fold(0.0, f64::max), p99, f64::le),
        ratios(|it| it.cpu).nth(1).map(|ratio| cell(ratio, cpu, f64::le)).unwrap_or_default(),
        cell(ratio(1, |it| it.cpu), None, f64::le),
        format!(
            "{:.0}/s; {:.2} ms; {:.2} ms; {:.2} µs",
            own.requests_per_second, own.p50_ms, own.p99_ms, own.cpu
        ),
    ];
}
