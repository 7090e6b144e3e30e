//! Pure functions from a key to what decides its place.

mod glob;
mod glob_relations;
mod glob_set;
mod slot;
mod twemproxy;

pub use glob::Glob;
#[cfg(test)]
pub use glob::arbitrary;
pub use glob_set::GlobSet;
pub use slot::{HashTag, Slot};
pub use twemproxy::{KeyHash, md5_words};
