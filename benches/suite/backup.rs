//! A backup under writes beside `redis-cli --rdb`, and a restore beside a move.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::contestant::keyway;
use crate::machine::peak_memory;
use crate::settings::Settings;
use crate::support::{Deployment, Node, Process, Shard, Writers, cmd, keyway_command, scratch_dir};
use crate::table::{self, mebibytes, millis, row, verdict};
use crate::{data, migration};

const LONGEST_STALL: Duration = Duration::from_millis(50);
const MOST_MEMORY: u64 = 64 << 20;

struct Trial {
    time: Duration,
    stall: Duration,
    /// keyway's, since it started.
    peak_memory: u64,
}

pub fn run(settings: &Settings) {
    let (size, dir) = (settings.size(1_000_000), scratch_dir());
    let [forked, copied, large] = ["forked", "copied", "large"].map(|name| dir.path().join(name));
    let columns = ["case", "time", "keys a second", "longest stall", "proxy's peak memory"];
    table::start("Backups of 3 shards and restores to 4, with 100 B keys, under writes", &columns);

    let site = empty(3);
    data::fill(&mut site.client(), data::keys("key", size), 100);
    site.keyway.restart();
    let dumps = site.shards.iter().map(|shard| {
        let mut command = Command::new("redis-cli");
        command.args(["-p", &shard.master.port().to_string(), "--rdb"]).arg(dir.path().join(&shard.name));
        command
    });
    let plain = measure(&site, "`redis-cli --rdb` on all masters at once", size, dumps);
    let backup = measure(&site, "backup", size, [verb(&site, &["backup"], &forked)]);
    let copy = measure(&site, "backup by copy", size, [verb(&site, &["backup", "--no-fork"], &copied)]);
    let site = empty(4);
    let restore = measure(&site, "restore", size, [verb(&site, &["restore"], &forked)]);

    // Made on the masters, since through keyway it would take longer than all the rest.
    let site = empty(3);
    for shard in &site.shards {
        let tag = format!("{{{}}}", site.keyway.key_on(&shard.name, "key"));
        shard.master.client().ok(cmd!["DEBUG", "POPULATE", 5 * size / 3, tag, 100]);
    }
    let large_backup = measure(&site, "backup", 5 * size, [verb(&site, &["backup"], &large)]);
    drop(site);
    let site = empty(4);
    let large_restore = measure(&site, "restore", 5 * size, [verb(&site, &["restore"], &large)]);
    drop(site);

    let moved_a_second = migration::keys_a_second(size);
    table::start("Targets of backup and restore", &["figure", "measured", "target", ""]);
    for (name, stall) in [("longest stall", backup.stall), ("longest stall, by copy", copy.stall)] {
        row![name, millis(stall), "at most 50 ms", verdict(stall <= LONGEST_STALL)];
    }
    let ratio = backup.time.div_duration_f64(plain.time);
    row![
        "a backup's time ÷ `redis-cli --rdb`'s",
        format!("{ratio:.2}"),
        "at most 1.5",
        verdict(ratio <= 1.5)
    ];
    let ratio = size as f64 / restore.time.as_secs_f64() / moved_a_second;
    row!["a restore's keys a second ÷ a move's", format!("{ratio:.2}"), "at least 1", verdict(ratio >= 1.0)];
    let trials = [backup, copy, restore, large_backup, large_restore];
    let peak = trials.iter().map(|trial| trial.peak_memory).max().unwrap();
    row!["proxy's peak memory", mebibytes(peak), "under 64 MiB", verdict(peak < MOST_MEMORY)];
}

fn empty(shards: usize) -> Deployment {
    let shards = Shard::start_many(shards, 0, &Node::builder());
    Deployment { keyway: keyway().shards(&shards).start(), shards }
}

fn verb(site: &Deployment, words: &[&str], dir: &Path) -> Command {
    let mut command = keyway_command();
    command.args(words).arg(dir).env("KEYWAY_ADMIN", site.keyway.admin_url());
    command
}

/// Runs `commands` side by side under three writers, and prints a row.
fn measure(site: &Deployment, name: &str, keys: usize, commands: impl IntoIterator<Item = Command>) -> Trial {
    let own_keys = |writer| (0..16).map(|key| format!("{name}:{writer}:{key}")).collect();
    let writers = Writers::on((0..3).map(|writer| (site.keyway.address(), own_keys(writer))));
    writers.wait_for_more(50);
    let start = Instant::now();
    for process in Vec::from_iter(commands.into_iter().map(Process::start)) {
        // The harness's own wait polls too rarely for this.
        while process.exit_status().is_none() {
            std::thread::sleep(Duration::from_millis(2));
        }
        assert!(process.wait_for_exit().success(), "{name} failed");
    }
    let (time, audit) = (start.elapsed(), writers.audit(&mut site.client()));
    audit.assert_unnoticed();
    let trial = Trial { time, stall: audit.longest_wait, peak_memory: peak_memory(&site.keyway) };
    row![
        format!("{name}, {keys} keys"),
        format!("{:.2} s", time.as_secs_f64()),
        format!("{:.0}", keys as f64 / time.as_secs_f64()),
        millis(trial.stall),
        mebibytes(trial.peak_memory),
    ];
    trial
}
