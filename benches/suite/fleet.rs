//! What a fleet costs: a flip waits for every proxy, and a request should not notice etcd.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::contestant::{Contestant, keyway};
use crate::cpu::CpuTable;
use crate::load::{PIPELINE_128, UNPIPELINED};
use crate::settings::Settings;
use crate::support::{Etcd, Keyway, Node, Shard, slot_of, wait_until};
use crate::table::{self, median, millis, row};

/// Two runs of the same program differ by this much.
const NOISE: f64 = 1.05;

pub fn run(settings: &Settings) {
    let columns = ["proxies", "the slot's requests wait", "at worst", "the whole operation"];
    table::start("Moving one slot in a fleet, all on this machine", &columns);
    for size in [3, settings.size(20).max(4)] {
        flips(settings, size);
    }

    let etcd = Etcd::start();
    let (member, alone) =
        (Contestant::keyway("etcd", &state_in(&etcd)), Contestant::keyway("state file", ""));
    let table = CpuTable::start("A fleet's cost per request", "etcd", settings);
    for workload in [UNPIPELINED, PIPELINE_128] {
        table.compare(&workload, &[&member, &alone], &[NOISE]);
    }
}

fn state_in(etcd: &Etcd) -> String {
    format!("state.etcd = [{:?}]", etcd.url())
}

fn flips(settings: &Settings, size: usize) {
    let (etcd, shards) = (Etcd::start(), Shard::start_many(2, 0, &Node::builder()));
    let builder = keyway().shards(&shards).config(state_in(&etcd));
    let proxies: Vec<_> = (0..size).map(|_| builder.start()).collect();
    wait_until("all have joined", || proxies[0].get("/proxies").as_array().unwrap().len() == size);
    let times: Vec<_> = (0..settings.rounds).map(|_| flip(&proxies[0], &proxies[size - 1])).collect();
    let waits = || times.iter().map(|(wait, _)| *wait);
    let whole = median(times.iter().map(|(_, whole)| *whole));
    row![size, millis(median(waits())), millis(waits().max().unwrap()), millis(whole)];
}

/// The longest wait of a client of `other` that writes to the moving slot, and the move's length.
fn flip(admin: &Keyway, other: &Keyway) -> (Duration, Duration) {
    let to = if admin.locate("counter") == "a" { "b" } else { "a" };
    let (slot, mut client, done) = (slot_of("counter"), other.client(), AtomicBool::new(false));
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut longest = Duration::ZERO;
            while !done.load(Relaxed) {
                let sent = Instant::now();
                client.ok("INCR counter");
                longest = longest.max(sent.elapsed());
                // A loop with no pause would take one of two cores from the fleet.
                thread::sleep(Duration::from_micros(200));
            }
            longest
        });
        let start = Instant::now();
        let mover = scope.spawn(|| admin.operate("/moves", json!({"slots": [[slot, slot]], "to": to})));
        let (moved, whole) = (mover.join(), start.elapsed());
        done.store(true, Relaxed);
        moved.expect("the move failed");
        (writer.join().expect("the writer got an error"), whole)
    })
}
