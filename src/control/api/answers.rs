//! The answers that belong to no one kind of operation.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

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
