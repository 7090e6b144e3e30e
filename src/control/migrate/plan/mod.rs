//! From a request to the next layout, and what reaching it would move.

pub mod balance;
pub mod goal;
pub mod load;
pub mod pin_changes;
pub mod pins;
pub mod preview;
pub mod spread;
