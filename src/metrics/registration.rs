//! Registers a series and keeps a handle to it.

use prometheus::Registry;
use prometheus::core::Collector;

pub(super) fn add<C: Collector + Clone + 'static>(
    registry: &Registry,
    made: prometheus::Result<C>,
) -> prometheus::Result<C> {
    let collector = made?;
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}
