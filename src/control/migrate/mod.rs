//! Moves keys between stock nodes while clients use them: copy, catch up, flip.
//!
//! Every request becomes a next layout ([`plan`]). Its keys are copied while the old owners serve
//! them; then batches of slots are held for a moment, brought up to date, and handed over. A slot
//! thus has one owner at every moment, which scripts with undeclared keys rely on.
//!
//! [`machine`] orders the steps, [`driver`] does their I/O, and [`copy`] is the bulk of that.

mod audit;
mod check;
mod copy;
mod course;
mod driver;
mod fault;
mod machine;
mod node;
mod plan;
mod request;
mod routes;
mod sweep;

pub use audit::Findings;
pub use driver::lead;
pub use request::{AddShard, Answer, ChangePlacement, MoveSlots, Plan, Rebalance, RemoveShard};
