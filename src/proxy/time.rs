//! Time as one integer. The core reads no clock: it is told the time once per pass of the event loop.

use std::ops::{Add, Sub};
use std::time::Duration;

/// Microseconds since the proxy started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(u64);

impl Timestamp {
    pub const START: Timestamp = Timestamp(0);

    #[inline]
    pub fn micros_since(self, earlier: Timestamp) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl Sub for Timestamp {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Timestamp) -> Duration {
        Duration::from_micros(self.micros_since(earlier))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Timestamp;

    #[inline]
    fn add(self, later: Duration) -> Timestamp {
        Timestamp(self.0.saturating_add(later.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}
