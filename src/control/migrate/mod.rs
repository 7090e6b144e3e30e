//! Moves keys between stock nodes while clients use them: copy, catch up, flip.
//!
//! Every request becomes a next layout ([`plan`]). Its keys are copied while the old owners serve
//! them; then batches of slots are held for a moment, brought up to date, and handed over. A slot
//! thus has one owner at every moment, which scripts with undeclared keys rely on.
//!
//! [`machine`] orders the steps, [`driver`] does their I/O, and an [`attempt`] drives the copier.

mod attempt;
mod audit;
mod batch;
mod check;

mod diff;
mod driver;

mod machine;
mod meter;
mod plan;
mod planner;
mod request;
mod sample;
mod situation;
mod sweep;
pub mod switch;
mod target;

pub use audit::{Findings, start_audit};
pub use driver::Migrator;
pub use planner::Planner;
pub use request::{
    AddPin, AddShard, Answer, ChangeCrossShard, ChangePlacement, MovePin, MoveSlots, Plan, Rebalance,
    RemovePin, RemoveShard,
};
