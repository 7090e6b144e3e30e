//! The reasons to refuse a move before anything has changed.

pub mod newcomer;
pub mod targets;
