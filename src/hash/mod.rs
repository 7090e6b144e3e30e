//! Pure functions from a key to what decides its place.

mod glob;
mod slot;
mod twemproxy;

pub use glob::Glob;
pub use slot::{HashTag, Slot};
pub use twemproxy::{KeyHash, md5_words};
