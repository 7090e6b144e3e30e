//! Decisions and replies that need no socket and no worker. Apart from the counters in `quota`, they keep no
//! state.

mod access;
pub mod acl;
pub mod blocking;
mod client_query;
pub mod cross_slot;
mod cursor;
pub mod discovery;
pub mod info;
pub mod merge;
mod mode;
mod outcome;
mod pin_hint;
mod process;
mod quota;
pub mod redirection;
pub mod reply;
pub mod script_place;
pub mod script_text;
mod tracking;
mod verdict;

pub use access::{Account, Accounts};
pub use client_query::{ClientAction, ClientFacts, ClientQuery};
pub use cursor::Cursor;
pub use mode::{Mode, selected_db};
pub use outcome::{Attempt, Dispatch, Stop, Wait};
pub use process::Process;
pub use quota::{QuotaPermit, Quotas};
pub use reply::Reply;
pub use tracking::TrackingOptions;
pub use verdict::Verdict;
