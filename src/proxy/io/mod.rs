//! Non-blocking sockets and their buffers, for clients and nodes alike.

mod frame;
mod input;
mod output;
mod stream;

pub use frame::{Frame, Payload, prefetch};
pub use input::{Batch, Input, Scratch};
pub use output::Output;
pub use stream::Stream;
