//! What Linux knows of the machine and of a process.

use std::fs;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use crate::support::{Process, Server, run};

/// The first two cores that this process may use.
static CORES: LazyLock<[String; 2]> = LazyLock::new(|| {
    let allowed = field("/proc/self/status", "Cpus_allowed_list").expect("the benchmarks need Linux");
    let cores = allowed.split(',').flat_map(|range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        first.parse::<u32>().unwrap()..=last.parse().unwrap()
    });
    let cores: Vec<_> = cores.take(2).map(|core| core.to_string()).collect();
    cores.try_into().expect("the benchmarks need two cores")
});

/// The words that run a program on the core that a proxy has to itself.
pub fn on_proxy_core() -> [&'static str; 3] {
    ["taskset", "-c", &CORES[0]]
}

/// The words that run a program on the core of the nodes and the load generator.
pub fn on_load_core() -> [&'static str; 3] {
    ["taskset", "-c", &CORES[1]]
}

/// Runs a load generator of this process on the core of the nodes.
pub fn as_load<T: Send>(load: impl FnOnce() -> T + Send) -> T {
    let pinned = || {
        let thread = fs::read_link("/proc/thread-self").expect("the benchmarks need Linux");
        run(Command::new("taskset").args(["-pc", &CORES[1]]).arg(thread.file_name().unwrap())).success();
        load()
    };
    std::thread::scope(|scope| scope.spawn(pinned).join().expect("the load failed"))
}

pub fn describe() -> String {
    let model = field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.to_owned());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let server = run(Command::new(Server::UnderTest.program()).arg("--version")).success();
    let server = server.split(" sha=").next().unwrap_or_default();
    format!("{model}, {cores} cores, Linux {}, {server}", kernel.trim())
}

/// User and kernel time of all its threads, to the nanosecond; `stat` counts in ticks of 10 ms.
pub fn cpu_time(process: &Process) -> Duration {
    let threads = fs::read_dir(format!("/proc/{}/task", process.pid())).expect("the process has ended");
    let time = |thread: fs::DirEntry| {
        let schedstat = fs::read_to_string(thread.path().join("schedstat")).ok()?;
        Some(Duration::from_nanos(schedstat.split(' ').next()?.parse().ok()?))
    };
    threads.flatten().filter_map(time).sum()
}

/// The most bytes that it ever had resident.
pub fn peak_memory(process: &Process) -> u64 {
    let peak = field(&format!("/proc/{}/status", process.pid()), "VmHWM").expect("the process has ended");
    peak.trim_end_matches(" kB").parse::<u64>().unwrap() * 1024
}

fn field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let (_, value) = text.lines().find(|line| line.starts_with(name))?.split_once(':')?;
    Some(value.trim().to_owned())
}
