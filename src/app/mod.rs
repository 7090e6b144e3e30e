//! The process: wires the layers together, and starts, reloads, replaces and stops them.

mod demo;
mod handover;
mod log_queue;
mod logging;
mod reload;
mod service;
mod signals;
mod sockets;
mod systemd;

pub use demo::{Ports, demo};
pub use logging::flush_log;
pub use service::{Options, run};
