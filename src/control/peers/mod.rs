//! Carries the locks between proxies, and sees to it that none serves without them.
//!
//! The record lists the proxies that share the locks, the *peers*. All else follows from that list:
//!
//! | a proxy | then |
//! | --- | --- |
//! | is not listed | serves nothing, opens a [`link`] to each peer, and asks the leader for [`admission`] |
//! | finds itself listed | takes the claims of the earlier peers, reads the [`journals`], and serves |
//! | finds a peer struck off | kills its links on the masters, and recovers its programs |
//! | finds itself struck off | stops its programs, and starts over under a new name |
//!
//! Striking a silent peer off raises the epoch, so its new links are refused until it has read that record.
//! On a state file there is no list, and the only peer is the other process of a takeover.

pub mod admission;
mod handle;
mod journals;
mod link;
mod mesh;
mod wire;

pub use handle::Peers;
pub use link::LOCKS_PROTOCOL;
pub use mesh::Pairing;
#[cfg(any(test, fuzzing))]
pub use wire::decode;
