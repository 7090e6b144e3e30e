//! Makes the targets' copies equal to the sources' keys, while clients go on changing those.

mod attempt;
mod backlog;
mod courier;
mod outline;
mod pace;
mod pair;
mod pieces;
mod source;
mod stream;
mod tracker;

pub use attempt::Attempt;
