//! Why control refuses or fails a request. The admin API decides what status each kind gets.

use crate::store::StoreError;

/// The text says what happened, to what, and what to do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ControlError {
    /// It makes no sense in any state.
    #[error("{0}")]
    Malformed(String),
    /// It names something that does not exist.
    #[error("{0}")]
    NotFound(String),
    /// It conflicts with the state.
    #[error("{0}")]
    Conflict(String),
    /// The nodes do not qualify.
    #[error("{0}")]
    Unqualified(String),
    /// The store or the leader is out of reach. It may work later.
    #[error("{0}")]
    Unavailable(String),
}

impl ControlError {
    pub fn no_shard(name: &str) -> ControlError {
        ControlError::NotFound(format!("there is no shard {name:?}; `keyway status` lists them"))
    }
}

impl From<StoreError> for ControlError {
    fn from(error: StoreError) -> ControlError {
        ControlError::Unavailable(format!("the change was not confirmed: {error}"))
    }
}
