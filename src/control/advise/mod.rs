//! Finds the pins under which the traffic keeps working on more shards.
//!
//! [`survey`] gathers [`evidence`]: from `MONITOR`, which alone shows the keys that scripts touch,
//! from the cross-slot requests that the fleet's workers recorded, and from a [`sample`] of the stored keys.
//! [`pins`] and [`report`] then reason over it without I/O.

mod evidence;
mod exceptions;
#[cfg(test)]
mod fixtures;
mod groups;
mod pins;
mod refusal;
mod report;
mod sample;
mod shape;
mod survey;
mod transcript;
mod usage;
mod watch;

pub use refusal::judge_second_shard;
pub use report::Advice;
pub use survey::{AdviceRequest, Adviser};
