//! The settings of a connection that change what a request means.

use super::reply::{self, Reply};
use crate::hub::View;
use crate::resp::{Args, Protocol, integer};

/// A client can use only a link that is in the same mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mode {
    pub db: u32,
    pub protocol: Protocol,
}

/// The database that a `SELECT` names.
pub fn selected_db(view: &View, args: Args) -> Result<u32, Reply> {
    let number = integer(args.get(1)).ok_or(reply::NOT_AN_INTEGER)?;
    let known = u32::try_from(number).ok().filter(|&db| db < view.facts.databases);
    known.ok_or_else(|| reply::error("ERR DB index is out of range"))
}
