//! Decisions and replies that need no socket and no worker: pure functions, tested on their own.

mod access;
pub mod blocking;
mod client_query;
pub mod crossing;
mod cursor;
pub mod discovery;
pub mod info;
pub mod merge;
pub mod reply;
pub mod script_text;

pub use access::{Account, Accounts};
pub use client_query::{ClientFacts, ClientQuery, Errand};
pub use cursor::Cursor;
pub use reply::Reply;
