//! Makes the targets' copies equal to the sources' keys, while clients go on changing those.

mod attempt;
mod backlog;
mod courier;
pub mod ledger;
pub mod meter;
mod outline;
mod pace;
mod pair;
mod pieces;
mod source;
mod stream;
pub mod target;
mod tracker;

pub use attempt::Attempt;
