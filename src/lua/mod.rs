//! Runs Redis's Lua scripts outside a node, and proves which of them need no such thing.
//!
//! Lua 5.1 has had memory-safety faults, and a pattern match cannot be interrupted. So whatever
//! reads a script's text does so in a child process, which holds no secret and can be killed.
//!
//! | in the proxy | in the child |
//! | --- | --- |
//! | [`Process`] starts and ends it | `child` confines it and takes its orders |
//! | [`Channel`] speaks to it, without I/O | `vm` runs scripts; `proof` lists what they can call |

mod channel;
mod child;
mod frame;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod process;
mod proof;
mod shebang;
mod valkey;
mod vm;

pub use channel::{Channel, Message};
pub use child::serve;
pub use frame::Run;
#[cfg(any(test, fuzzing))]
pub use fuzz::fuzz;
pub use process::{Process, VERB};
pub use proof::{Argument, CallSite, Proof, Unproven};
pub use valkey::Valkey;

/// What one interpreter's Lua values may take.
const MAX_MEMORY: usize = 512 << 20;
