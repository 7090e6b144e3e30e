//! What Prometheus scrapes.

mod control;

use prometheus::{Registry, TextEncoder};

pub use control::ControlMetrics;

pub struct Metrics {
    registry: Registry,
    pub control: ControlMetrics,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Metrics> {
        let registry = Registry::new();
        Ok(Metrics { control: ControlMetrics::register(&registry)?, registry })
    }

    /// Every series, in Prometheus's text format.
    pub fn render(&self) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}
