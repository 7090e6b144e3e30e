//! What client-side caching costs the proxy. `redis-benchmark` cannot turn tracking on, so the load is made here.

use crate::contestant::Contestant;
use crate::data;
use crate::machine::{cpu_time, peak_memory};
use crate::settings::Settings;
use crate::support::{Client, Request, cmd};
use crate::table::{self, mebibytes, median, row, verdict};

const CONNECTIONS: usize = 50;
const KEYS: usize = 10_000;
const MOST_CPU: f64 = 1.3;
const MOST_MEMORY: u64 = 150 << 20;

pub fn run(settings: &Settings) {
    let columns = ["workload", "plain µs", "tracked µs", "tracked ÷ plain (range)", "at most", ""];
    table::start("CPU for a tracked GET", &columns);
    let proxy = Contestant::keyway("keyway", "");
    data::fill(&mut proxy.client(), data::keys("key", KEYS), 100);
    for (name, pipeline, batches) in [("no pipeline", 1, 150), ("pipeline 16", 16, 100)] {
        let cpu = |is_tracked| cpu_per_get(&proxy, is_tracked, pipeline, settings.size(batches));
        let rounds: Vec<_> = (0..settings.rounds).map(|_| (cpu(false), cpu(true))).collect();
        let ratios: Vec<_> = rounds.iter().map(|(plain, tracked)| tracked / plain).collect();
        row![
            name,
            format!("{:.3}", median(rounds.iter().map(|round| round.0))),
            format!("{:.3}", median(rounds.iter().map(|round| round.1))),
            table::spread(&ratios),
            MOST_CPU,
            verdict(median(ratios.iter().copied()) <= MOST_CPU),
        ];
    }
    table::start("Memory for tracked keys", &["case", "peak growth", "target", ""]);
    for prefix in ["key", "application:user:profile:en"] {
        memory(prefix, settings.size(1_000_000));
    }
}

fn connect(proxy: &Contestant, is_tracked: bool) -> Client {
    let mut client = proxy.client().resp3();
    if is_tracked {
        client.ok("CLIENT TRACKING ON");
    }
    client
}

/// In microseconds. The connections are new, so nearly every read adds a reader to the table.
fn cpu_per_get(proxy: &Contestant, is_tracked: bool, pipeline: usize, batches: usize) -> f64 {
    let mut clients: Vec<_> = (0..CONNECTIONS).map(|_| connect(proxy, is_tracked)).collect();
    let gets: Vec<_> = data::keys("key", KEYS).map(|key| cmd!["GET", key].encode()).collect();
    let batch = |_| (0..pipeline).flat_map(|_| &gets[fastrand::usize(..KEYS)]).copied().collect();
    let requests: Vec<Vec<u8>> = (0..batches * CONNECTIONS).map(batch).collect();
    let before = cpu_time(proxy.process());
    for round in requests.chunks(CONNECTIONS) {
        clients.iter_mut().zip(round).for_each(|(client, bytes)| client.send_bytes(bytes));
        clients.iter_mut().for_each(|client| drop(client.replies(pipeline)));
    }
    (cpu_time(proxy.process()) - before).as_secs_f64() * 1e6 / (requests.len() * pipeline) as f64
}

fn memory(prefix: &str, count: usize) {
    let proxy = Contestant::keyway("keyway", "");
    let (mut client, before) = (connect(&proxy, true), proxy.process().memory());
    let keys: Vec<_> = data::keys(prefix, count).collect();
    keys.chunks(1_000).for_each(|keys| drop(client.ok(format!("MGET {}", keys.join(" ")))));
    assert_eq!(client.info("tracking_total_keys"), Some(count.to_string()));
    let growth = peak_memory(proxy.process()).saturating_sub(before);
    let case = format!("{count} tracked keys of {} bytes", keys[0].len());
    row![case, mebibytes(growth), "at most 150 MiB", verdict(growth <= MOST_MEMORY)];
}
