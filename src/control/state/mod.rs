//! What the proxies agree on: the record, who takes part and leads, and the one way to change the record.

pub mod backup;
mod commit;
mod operations;
mod records;
mod roster;
pub mod surveys;

pub use commit::State;
pub use operations::Operations;
pub use records::Records;
pub use roster::{Fleet, Leader, Roster, Tally};
