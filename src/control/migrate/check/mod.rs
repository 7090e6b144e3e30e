//! The reasons to refuse a move before anything has changed.

pub mod cluster;
pub mod commands;
pub mod keys;
pub mod new_shard;
pub mod targets;
