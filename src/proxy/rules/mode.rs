//! The settings of a connection that change what a request means.

use crate::resp::Protocol;

/// A client can use only a link that is in the same mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mode {
    pub db: u32,
    pub protocol: Protocol,
}
