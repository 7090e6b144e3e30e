//! Talking to one master: pipelined links, scans and samples of its keys, and its functions.

pub mod functions;
pub mod link;
pub mod sample;
pub mod scan;
