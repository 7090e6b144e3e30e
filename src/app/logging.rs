//! Logs go to stderr, as text or as one JSON object a line.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, IsTerminal, Write};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use prometheus::IntCounter;
use rustix::fs::{FileType, fstat};
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use super::log_queue::LogQueue;
use crate::config::{Log, LogFormat};
use crate::metrics::Metrics;

/// How long an exit waits for the reader of the log.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Global, as the subscriber is: the last line is logged after everything else has been dropped.
static QUEUE: OnceLock<Arc<LogQueue>> = OnceLock::new();

/// The process's log.
pub struct Logging {
    level: reload::Handle<LevelFilter, Registry>,
    dropped: IntCounter,
}

/// Takes one whole line with each write, and never fails.
#[derive(Clone)]
enum Output {
    /// A file has no reader to wait for, and without a queue a crash loses no line.
    File { dropped: IntCounter },
    /// For a pipe, a socket or a terminal.
    Queue(Arc<LogQueue>),
}

impl Logging {
    pub fn start(log: &Log) -> anyhow::Result<Logging> {
        let dropped =
            IntCounter::new("keyway_log_lines_dropped_total", "Log lines that stderr did not take.")?;
        let output = Output::open(dropped.clone())?;
        let (filter, level) = reload::Layer::new(LevelFilter::from_level(log.level));
        // hyper would log each use of a pooled connection.
        let quiet_pool = Targets::new().with_default(Level::TRACE).with_target("hyper_util", Level::WARN);
        let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        // The layer would print its own errors straight to stderr, past the queue.
        let lines = fmt::layer().with_writer(move || output.clone()).log_internal_errors(false);
        let lines = match log.format {
            LogFormat::Text => lines.with_target(false).with_ansi(colour).boxed(),
            LogFormat::Json => lines.with_target(false).json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(filter).with(quiet_pool).with(lines).try_init()?;
        log_panics();
        Ok(Logging { level, dropped })
    }

    pub fn register_metrics(&self, metrics: &Metrics) -> prometheus::Result<()> {
        metrics.register(self.dropped.clone())
    }

    pub fn set_level(&self, level: Level) -> anyhow::Result<()> {
        Ok(self.level.reload(level)?)
    }
}

/// Gives the last lines a moment to get out. Call it before the process exits.
pub fn flush_log() {
    if let Some(queue) = QUEUE.get() {
        queue.flush(FLUSH_TIMEOUT);
    }
}

/// The standard hook writes to stderr itself, so a worker would hang there and never abort.
fn log_panics() {
    std::panic::set_hook(Box::new(|panic| {
        let (thread, backtrace) = (std::thread::current(), Backtrace::capture());
        let backtrace = (backtrace.status() == BacktraceStatus::Captured).then(|| format!("\n{backtrace}"));
        tracing::error!("thread '{}' {panic}{}", thread.name().unwrap_or("?"), backtrace.unwrap_or_default());
        flush_log();
    }));
}

impl Output {
    fn open(dropped: IntCounter) -> io::Result<Output> {
        if fstat(io::stderr()).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_file()) {
            return Ok(Output::File { dropped });
        }
        let queue = LogQueue::start(io::stderr(), dropped)?;
        Ok(Output::Queue(QUEUE.get_or_init(|| queue).clone()))
    }
}

impl Write for Output {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match self {
            Output::File { dropped } => io::stderr().write_all(line).unwrap_or_else(|_| dropped.inc()),
            Output::Queue(queue) => queue.push(line),
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
