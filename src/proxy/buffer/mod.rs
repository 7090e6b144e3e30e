//! The buffers between sockets and frames, for clients and nodes alike.

mod frame;
mod input;
mod output;

pub use frame::{Frame, Payload, prefetch};
pub use input::{Batch, Input, Scratch};
pub use output::Output;
