//! Logs go to stderr, as text or as one JSON object a line.

use std::io::{self, IsTerminal};

use tracing::Level;
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::config::{Log, LogFormat};

/// The process's log.
pub struct Logging(reload::Handle<LevelFilter, Registry>);

impl Logging {
    pub fn start(log: &Log) -> anyhow::Result<Logging> {
        let (level, handle) = reload::Layer::new(LevelFilter::from_level(log.level));
        let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        // The report of a failed write would go to the same closed stderr, and panic there.
        let lines = fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
        let lines = match log.format {
            LogFormat::Text => lines.with_ansi(colour).boxed(),
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(level).with(lines).try_init()?;
        Ok(Logging(handle))
    }

    pub fn set_level(&self, level: Level) -> anyhow::Result<()> {
        Ok(self.0.reload(level)?)
    }
}
