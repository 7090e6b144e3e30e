//! Finds the pins under which the traffic keeps working on more shards. Where requests across shards are
//! served, it finds those that make the traffic faster.
//!
//! [`adviser`] gathers [`evidence`]: from `MONITOR`, which alone shows the keys that scripts touch,
//! from the cross-slot requests that the fleet's workers recorded, and from a [`sample`] of the stored keys.
//! [`pins`], [`ranking`] and [`report`] then reason over it without I/O. Plans use the same sources, for
//! an [`objection`] to a change and for the load of each slot.

mod adviser;
mod evidence;
mod exceptions;
#[cfg(any(test, fuzzing))]
mod fixtures;
mod groups;
mod objection;
mod pins;
mod ranking;
mod report;
mod sample;
mod shape;
mod timing;
mod transcript;
mod usage;
mod watch;

pub use adviser::{AdviceRequest, Adviser, measure_load};
pub use objection::{Objection, Traffic};
pub use report::Advice;
pub use timing::Timed;

#[cfg(any(test, fuzzing))]
pub use transcript::fuzz;
