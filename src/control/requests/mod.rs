//! What only the nodes know about this proxy's requests: which of the slow ones kept a node busy, and
//! what the scripts call. Both run on the bulk thread, and ask no node while there is no need.

mod blame;
pub mod script_calls;
pub mod slow_log;
