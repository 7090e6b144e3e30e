//! Everything that decides: health, failover and migration, and the state that they change.
//!
//! They share a [`context::Context`]. The admin API reaches them through [`Control`].

pub mod advise;
pub mod api;
pub mod backup;
mod bulk;
pub mod check;
mod context;
mod copy;
mod facade;
mod facts;
pub mod failover;
mod fence;
mod fence_refresher;
pub mod health;
mod leadership;
mod membership;
pub mod migrate;
mod node_settings;
mod operations;
mod process;
mod resignation;
mod roster;
mod scripts;
mod settle;
mod start;
mod view;

pub use api::ApiError;
pub use facade::Control;
pub use roster::Leader;
pub use start::{Start, move_to_etcd};
