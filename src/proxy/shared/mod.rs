//! The little that workers have in common. None of it is touched by an ordinary request.

mod census;
mod crew;
mod slowlog;

pub use crew::{Crew, Letter};
pub use slowlog::SlowEntry;
