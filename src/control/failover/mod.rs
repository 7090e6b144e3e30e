//! The leader's work of keeping one master for each shard, with its replicas behind it.
//!
//! A [`machine::Machine`] for each shard decides and [`driver`] acts. A master that is down goes
//! through [`suspicion`], then the stages in [`change`], where [`election`] picks its successor.
//! Meanwhile [`lag`] notes who keeps up, [`witnesses`] who confirms writes, [`repair`] points
//! replicas where they belong, and [`external`] follows changes that keyway did not make. [`holdings`]
//! and [`stalls`] remember what must keep a later failover from doing harm.

mod attempts;
mod change;
mod driver;
mod election;
mod external;
mod guard;
mod holdings;
mod lag;
mod machine;
mod notes;
mod orders;
mod repair;
pub(super) mod replicas;
mod sentinels;
#[cfg(test)]
mod simulation;
mod stalls;
mod step;
mod suspicion;
pub(super) mod switchover;
mod update;
mod witnesses;

pub use driver::Supervisor;
pub use guard::guard;

#[cfg(any(test, fuzzing))]
pub use stalls::fuzz;
