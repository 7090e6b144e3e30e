//! Finds the pins under which the traffic keeps working on more shards, or where requests across shards
//! are served, gets faster.
//!
//! [`survey`] gathers [`evidence`]: from `MONITOR`, which alone shows the keys that scripts touch,
//! from the cross-slot requests that the fleet's workers recorded, and from a [`sample`] of the stored keys.
//! [`pins`], [`ranking`] and [`report`] then reason over it without I/O. Plans use the same sources, for
//! an [`objection`] to a change and for the load of each slot.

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
mod survey;
mod timing;
mod transcript;
mod usage;
mod watch;

pub use objection::{Objection, Traffic};
pub use report::Advice;
pub use survey::{AdviceRequest, Adviser, measure_load};
pub use timing::Timed;

#[cfg(any(test, fuzzing))]
pub use transcript::fuzz;
