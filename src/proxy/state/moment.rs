//! Time as one integer, read once per turn of the loop.

use std::ops::{Add, Sub};
use std::time::{Duration, Instant};

/// Microseconds since the worker started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

impl Moment {
    #[inline]
    pub fn micros_since(self, earlier: Moment) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl Sub for Moment {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Moment) -> Duration {
        Duration::from_micros(self.micros_since(earlier))
    }
}

impl Add<Duration> for Moment {
    type Output = Moment;

    #[inline]
    fn add(self, later: Duration) -> Moment {
        Moment(self.0.saturating_add(later.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Clock {
        Clock(Instant::now())
    }

    #[inline]
    pub fn now(&self) -> Moment {
        Moment(0) + self.0.elapsed()
    }
}
