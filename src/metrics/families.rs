//! Builds the series of a scrape from plain numbers.

use prometheus::proto::{Counter, LabelPair, Metric, MetricFamily, MetricType};

/// A label's name and value.
pub(super) type Label<'a> = Option<(&'a str, &'a str)>;

pub(super) fn labelled(label: Label) -> Metric {
    let pair = |(name, value): (&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value.to_owned());
        pair
    };
    Metric::from_label(label.into_iter().map(pair).collect())
}

pub(super) fn counter(label: Label, value: u64) -> Metric {
    let (mut counter, mut metric) = (Counter::default(), labelled(label));
    counter.set_value(value as f64);
    metric.set_counter(counter);
    metric
}

pub(super) fn family(
    name: &str,
    help: &str,
    kind: MetricType,
    metrics: impl IntoIterator<Item = Metric>,
) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(name.to_owned());
    family.set_help(help.to_owned());
    family.set_field_type(kind);
    family.set_metric(metrics.into_iter().collect());
    family
}
