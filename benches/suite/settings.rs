//! How much to measure.

use std::fmt;
use std::time::Duration;

#[derive(clap::Args)]
pub struct Settings {
    /// The paired rounds of each comparison
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u16).range(1..))]
    pub rounds: u16,
    /// Multiplies every size and the length of every run; 0.02 only shows that a part works
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
}

impl Settings {
    pub fn size(&self, full: usize) -> usize {
        ((full as f64 * self.scale) as usize).max(1)
    }

    pub fn length(&self, full: Duration) -> Duration {
        full.mul_f64(self.scale)
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "medians of {} rounds at scale {}", self.rounds, self.scale)
    }
}
