//! Moves keys between stock nodes while clients use them: copy, catch up, flip.
//!
//! Every request becomes a next layout ([`plan`]). Its keys are copied while the old owners serve
//! them; then batches of slots are held for a moment, brought up to date, and handed over. A slot
//! thus has one owner at every moment, which scripts with undeclared keys rely on.
//!
//! [`machine`] orders the steps, [`change`] edits the record, and [`driver`] does the I/O.

mod audit;
mod balance;
mod change;
mod check;
mod copy;
mod course;
mod driver;
mod fault;
mod functions;
mod ledger;
mod link;
mod machine;
mod meter;
mod newcomer;
mod plan;
mod preview;
mod request;
mod routes;
mod sample;
mod scan;
#[cfg(test)]
mod simulation;
mod sweep;
mod target;

pub use audit::Findings;
pub use driver::lead;
pub use request::{AddShard, Answer, ChangePlacement, Measure, MoveSlots, Plan, Rebalance, RemoveShard};
