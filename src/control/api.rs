//! Why control refuses a request, and the answers that belong to no one kind of operation.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::store::StoreError;
pub use crate::store::{Operation, OperationId, OperationState, Progress};

/// Why a request was refused. The text says what happened, to what, and what to do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ApiError {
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

impl ApiError {
    pub fn no_shard(name: &str) -> ApiError {
        ApiError::NotFound(format!("there is no shard {name:?}; `keyway status` lists them"))
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> ApiError {
        ApiError::Unavailable(format!("the change was not confirmed: {error}"))
    }
}

/// Where a key lives.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Location {
    pub slot: u16,
    pub shard: String,
    pub master: String,
    /// The pin that places the key, if one does.
    pub pin: Option<String>,
}

/// One live proxy.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ProxyInfo {
    pub id: String,
    pub admin: String,
    pub leader: bool,
    /// The epoch that its workers have settled on.
    pub epoch: u64,
}

/// The answer to a freeze or an unfreeze.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Frozen {
    pub frozen: bool,
}
