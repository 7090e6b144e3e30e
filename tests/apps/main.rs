//! Real clients and frameworks, with their default settings, and the advice that lets them be sharded.

#[path = "../support/mod.rs"]
mod support;

mod advice;
mod caches;
mod chords;
mod command_line;
mod frameworks;
mod growth;
mod outages;
mod recipes;
mod redis_crate;
mod workload;
