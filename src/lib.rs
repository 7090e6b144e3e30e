//! keyway, a Redis proxy that shards, fails over and reshards stock nodes.
//!
//! The product is the `keyway` program. The library exists for that program and has no other
//! public interface.

// Without `main`, a fuzz target compiles only what it reaches.
#![cfg_attr(fuzzing, allow(dead_code, unused_imports))]

mod admin;
mod app;
mod cli;
mod command;
mod config;
mod control;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod hash;
mod hub;
mod journal;
mod lua;
mod metrics;
mod net;
mod node;
mod proxy;
mod resp;
mod store;
mod topology;

#[cfg(not(fuzzing))]
pub use cli::main;
