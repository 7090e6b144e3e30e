//! What a node is and what it can do, as the node itself tells.
//!
//! A [`Report`] is its state at one moment. Its [`Abilities`] change only with its settings.

mod abilities;
pub mod report;
mod rewrite;
pub mod sample;
mod version;

pub use abilities::Abilities;
pub use report::Report;
pub use version::Version;
#[allow(unused_imports)]
pub use {abilities::Ports, rewrite::rewrite_hazard};
