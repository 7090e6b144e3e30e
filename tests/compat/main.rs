//! keyway against a plain server: on random pipelines, and on a public set of cases.

#[path = "../support/mod.rs"]
mod support;

mod differential;
mod resp_compatibility;
mod workload;
