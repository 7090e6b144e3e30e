//! What the proxies agree on: the record, who takes part and leads, and the one way to change the record.

mod commit;
pub mod export;
mod operations;
mod records;
mod roster;
pub mod tasks;

pub use commit::State;
pub use operations::Operations;
pub use records::Records;
pub use roster::{Fleet, Leader, Roster, Tally};
