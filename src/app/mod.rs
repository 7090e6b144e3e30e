//! The process: wires the layers together, and starts, reloads, replaces and stops them.

mod child;
mod demo;
mod handover;
mod log_queue;
mod logging;
mod reload;
mod service;
mod signals;
mod sockets;
mod systemd;

pub use child::{SERVER_PROGRAMS, bind_to_this_process};
pub use demo::{Ports, demo};
pub use handover::STATE_FILE_VARIABLE;
pub use logging::flush_log;
pub use service::{Options, run};
pub use signals::Signals;

#[cfg(any(test, fuzzing))]
pub use handover::fuzz;
