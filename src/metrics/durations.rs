//! Histograms of the requests' durations: one of them all, and one for each shard and each user.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::proto::{self, Histogram, Metric, MetricFamily, MetricType};

use super::count::Count;
use super::families::{Label, counter, family, labelled};

/// The upper bounds of the buckets, in microseconds.
const BOUNDS: [u64; 17] = [
    50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000,
];

/// A duration with its bucket, which is found once for all the histograms that it enters.
#[derive(Clone, Copy, Default)]
pub struct Timed {
    pub micros: u64,
    bucket: usize,
}

impl Timed {
    /// For a request whose time is its client's choice. It is counted, in no bucket.
    pub const BLOCKING: Timed = Timed { micros: 0, bucket: BOUNDS.len() + 1 };

    #[inline]
    pub fn new(micros: u64) -> Timed {
        Timed { micros, bucket: BOUNDS.partition_point(|&bound| bound < micros) }
    }
}

/// One thread's share of a histogram.
#[derive(Debug, Default)]
pub struct Durations {
    /// One for each bound, one for longer requests, and one for those that block.
    buckets: [Count; BOUNDS.len() + 2],
    micros: Count,
}

impl Durations {
    #[inline]
    pub fn add(&self, timed: Timed, requests: u64) {
        self.buckets[timed.bucket].add(requests);
        self.micros.add(timed.micros * requests);
    }

    pub(super) fn absorb(&self, other: &Durations) {
        self.buckets.iter().zip(&other.buckets).for_each(|(own, other)| own.add(other.get()));
        self.micros.add(other.micros.get());
    }

    fn requests(&self) -> u64 {
        self.buckets.iter().map(Count::get).sum()
    }

    pub(super) fn histogram(&self, label: Label) -> Metric {
        let mut count = 0;
        let buckets = BOUNDS.iter().zip(&self.buckets).map(|(&bound, own)| {
            count += own.get();
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(bound as f64 / 1e6);
            bucket.set_cumulative_count(count);
            bucket
        });
        let (mut histogram, mut metric) = (Histogram::default(), labelled(label));
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(count + self.buckets[BOUNDS.len()].get());
        histogram.set_sample_sum(self.micros.get() as f64 / 1e6);
        metric.set_histogram(histogram);
        metric
    }
}

/// One thread's histograms by the value of a label.
#[derive(Debug, Default)]
pub struct Breakdown(Mutex<BTreeMap<String, Arc<Durations>>>);

impl Breakdown {
    /// The histogram of each of `names`. Those of all other names end, which keeps the label bounded.
    pub fn keep<'a>(&self, names: impl Iterator<Item = &'a str>) -> Vec<Arc<Durations>> {
        let mut kept = self.0.lock();
        let mut old = std::mem::take(&mut *kept);
        let keep = |name: &str| {
            kept.entry(name.to_owned()).or_insert_with(|| old.remove(name).unwrap_or_default()).clone()
        };
        names.map(keep).collect()
    }

    /// The counter and the histogram that all threads' `shares` add up to.
    pub(super) fn gather<'a>(label: &str, shares: impl Iterator<Item = &'a Breakdown>) -> Vec<MetricFamily> {
        let mut sums = BTreeMap::<String, Durations>::new();
        for share in shares {
            share.0.lock().iter().for_each(|(name, own)| sums.entry(name.clone()).or_default().absorb(own));
        }
        if sums.is_empty() {
            return Vec::new();
        }
        vec![
            family(
                &format!("keyway_{label}_requests_total"),
                &format!("Client requests that were answered, by {label}."),
                MetricType::COUNTER,
                sums.iter().map(|(name, sum)| counter(Some((label, name)), sum.requests())),
            ),
            family(
                &format!("keyway_{label}_request_duration_seconds"),
                &format!("Time from reading a request to having its reply, by {label}."),
                MetricType::HISTOGRAM,
                sums.iter().map(|(name, sum)| sum.histogram(Some((label, name)))),
            ),
        ]
    }
}
