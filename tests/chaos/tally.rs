//! Counts what a run has done, since a storm in which no shard ever joined proves nothing about joining.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use parking_lot::Mutex;

#[derive(Default)]
pub struct Tally(Mutex<BTreeMap<String, usize>>);

impl Tally {
    pub fn add(&self, kind: impl Display, count: usize) {
        *self.0.lock().entry(kind.to_string()).or_default() += count;
    }

    pub fn count(&self, kind: &str) -> usize {
        self.0.lock().get(kind).copied().unwrap_or(0)
    }
}

impl Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.lock().iter().try_for_each(|(kind, count)| writeln!(f, "{count:>9} {kind}"))
    }
}
