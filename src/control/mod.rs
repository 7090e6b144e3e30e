//! Everything that decides: health, failover and migration, and the state that they change.
//!
//! They share a [`context::Context`]. The admin API reaches them through [`Control`].

pub mod advise;
pub mod api;
pub mod backup;
mod context;
mod facade;
pub mod failover;
mod fence;
pub mod health;
pub mod migrate;
mod operations;
mod roster;
mod settle;
mod view;

pub use api::ApiError;
pub use facade::{Control, Start};
pub use roster::Leader;
