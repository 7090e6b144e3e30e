//! The decisions of a move, without I/O: its steps, and what each commit does to the record.

pub mod change;
#[cfg(test)]
mod simulation;
pub mod steps;
