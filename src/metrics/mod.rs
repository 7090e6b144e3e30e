//! What Prometheus scrapes.

mod control;
mod count;
mod cross_shard;
mod durations;
mod families;
mod registration;
mod scripts;
mod stats;
mod traffic;
mod users;

use prometheus::core::Collector;
use prometheus::{Registry, TextEncoder};

pub use control::ControlMetrics;
pub use cross_shard::CrossShardMetrics;
pub use durations::{Durations, Timed};
pub use scripts::ScriptMetrics;
pub use stats::Stats;
pub use traffic::{Tally, Traffic, error_kind};
pub use users::{UserMetrics, UserSeries};

pub struct Metrics {
    registry: Registry,
    pub control: ControlMetrics,
    pub cross_shard: CrossShardMetrics,
    pub scripts: ScriptMetrics,
    pub traffic: Traffic,
    pub users: UserMetrics,
}

impl Metrics {
    /// `commands` are the values of the `command` label.
    pub fn new(commands: &[String]) -> prometheus::Result<Metrics> {
        let registry = Registry::new();
        Ok(Metrics {
            control: ControlMetrics::register(&registry)?,
            cross_shard: CrossShardMetrics::register(&registry)?,
            scripts: ScriptMetrics::register(&registry)?,
            traffic: Traffic::new(commands),
            users: UserMetrics::register(&registry)?,
            registry,
        })
    }

    /// Adds a series that its owner keeps.
    pub fn register(&self, series: impl Collector + 'static) -> prometheus::Result<()> {
        self.registry.register(Box::new(series))
    }

    /// Every series, in Prometheus's text format.
    pub fn render(&self) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&[self.traffic.gather(), self.registry.gather()].concat())
    }
}
