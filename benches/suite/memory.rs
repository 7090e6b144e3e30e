//! What clients can cost: in memory, and in the CPU time of one large request.

use std::fs::{self, File};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::contestant::Contestant;
use crate::data;
use crate::load::{Commands, UNPIPELINED, Workload};
use crate::machine::peak_memory;
use crate::settings::Settings;
use crate::support::{self, cmd, scratch_dir, wait_until};
use crate::table::{self, mebibytes, median, row, verdict};

const MIB: u64 = 1 << 20;

pub fn run(settings: &Settings) {
    table::start("Memory", &["case", "measured", "target", ""]);
    idle_clients(settings.size(10_000));
    pipe(settings.size(1_000_000));
    client_that_reads_nothing(settings.size(2_048), settings.size(256) as u64 * MIB);
    large_mgets(settings);
}

fn idle_clients(count: usize) {
    let proxy = Contestant::keyway("keyway", "");
    // Each has been served once, so that buffers which are never given back would count.
    let connect = |key: String| {
        let mut client = proxy.client();
        client.ok(cmd!["GET", key]);
        client
    };
    data::keys("warm", 20).map(connect).for_each(drop);
    let before = proxy.process().memory();
    let clients: Vec<_> = data::keys("key", count).map(connect).collect();
    let each = proxy.process().memory().saturating_sub(before) / clients.len() as u64;
    row![format!("each of {count} idle clients"), format!("{each} B"), "under 0.5 KiB", verdict(each < 512)];
}

fn pipe(count: usize) {
    let proxy = Contestant::keyway("keyway", "");
    let (dir, value, mut commands) = (scratch_dir(), "x".repeat(100), Vec::new());
    data::keys("key", count).for_each(|key| data::write_set(&mut commands, &key, &value));
    let path = dir.path().join("commands");
    fs::write(&path, commands).unwrap();
    let mut cli = Command::new("redis-cli");
    cli.args(proxy.tool_args()).arg("--pipe").stdin(File::open(path).unwrap());
    let report = support::run(&mut cli).success();
    assert!(report.contains(&format!("errors: 0, replies: {count}")), "{report}");
    let peak = peak_memory(proxy.process());
    let case = format!("peak for {count} commands through `redis-cli --pipe`");
    row![case, mebibytes(peak), "under 64 MiB", verdict(peak < 64 * MIB)];
}

fn client_that_reads_nothing(mebibytes_asked: usize, max_output: u64) {
    let proxy = Contestant::keyway("keyway", &format!("clients.max_output = \"{}MiB\"", max_output / MIB));
    let (process, mut observer) = (proxy.process(), proxy.client());
    let keys: Vec<_> = data::keys("key", 12).collect();
    data::fill(&mut observer, keys.iter().cloned(), MIB as usize);
    let before = process.memory();

    let mut client = proxy.client();
    client.ok("PING");
    client.send_all(keys.iter().cycle().take(mebibytes_asked).map(|key| cmd!["GET", key]));
    wait_until("the client is cut off", || observer.info("connected_clients").as_deref() == Some("1"));
    // These wait behind the replies that are still on their way for the client that has gone.
    observer.pipeline(keys.iter().map(|key| cmd!["STRLEN", key]));

    let (peak, limit) = (peak_memory(process).saturating_sub(before), max_output + 32 * MIB);
    let case = format!("peak growth for a client that asks for {mebibytes_asked} MiB and reads nothing");
    row![case, mebibytes(peak), format!("at most {}", mebibytes(limit)), verdict(peak <= limit)];

    let (kept, limit) = (|| process.memory().saturating_sub(before), 16 * MIB);
    let deadline = Instant::now() + Duration::from_secs(5);
    while kept() > limit && Instant::now() < deadline {
        sleep(Duration::from_millis(100));
    }
    let target = "given back, to within 16 MiB";
    row!["what remains of that within 5 s", mebibytes(kept()), target, verdict(kept() <= limit)];
}

fn large_mgets(settings: &Settings) {
    let proxy = Contestant::keyway("keyway", "");
    UNPIPELINED.prepare(&proxy);
    let cpu = |keys: usize| {
        let workload = Workload { commands: Commands::Mget(keys), connections: 1, ..UNPIPELINED };
        let run = workload.run(&proxy, settings.size(200_000) / keys);
        run.cpu.as_secs_f64() / run.sent as f64
    };
    let ratio = median((0..settings.rounds).map(|_| cpu(10_000) / cpu(1_000)));
    let case = "CPU for an MGET of 10,000 keys ÷ that for 1,000";
    row![case, format!("{ratio:.1}"), "about 10 (at most 13)", verdict(ratio <= 13.0)];
}
