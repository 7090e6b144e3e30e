//! Reads the requests that change a shard's master or replicas.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::control::error::ControlError;
use crate::control::failover::{replicas, switchover};
use crate::control::health::{Health, ShardSnapshot};
use crate::control::state::State;
use crate::hub::Hub;
use crate::store::failover::Request;
use crate::store::{OperationId, Record};
use crate::topology::{Address, Replica};

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SwitchoverRequest {
    /// The new master; by default the best replica.
    pub to: Option<String>,
    /// Accepts a replica that lacks writes, which are then lost.
    pub force: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ReplicaRequest {
    pub address: String,
    /// The replica that it is to follow; by default it follows the master.
    #[serde(default)]
    pub upstream: Option<String>,
    /// Accepts a node that holds keys, which are then deleted.
    #[serde(default)]
    pub force: bool,
}

pub async fn switchover(
    hub: &Hub,
    state: &Arc<State>,
    health: &Health,
    name: &str,
    request: SwitchoverRequest,
) -> Result<OperationId, ControlError> {
    let to = request.to.map(|to| address("to", &to)).transpose()?;
    let settings = hub.settings();
    let begin = |record: &mut Record| {
        let operation = record.begin_operation("switchover", format!("change the master of shard {name:?}"));
        let request = Request { operation, to, force: request.force };
        let begin =
            |snapshot: &ShardSnapshot| switchover::begin(snapshot, &settings.config.failover, request);
        replicas::look(health, record, name, begin)?.apply(record);
        Ok(operation)
    };
    state.commit(begin).await
}

pub async fn add_replica(
    hub: &Hub,
    state: &Arc<State>,
    health: &Health,
    name: &str,
    request: ReplicaRequest,
) -> Result<OperationId, ControlError> {
    let master = state.record().topology.shard_named(name).map(|shard| shard.master.clone());
    let upstream = request.upstream.map(|upstream| address("upstream", &upstream)).transpose()?;
    let upstream = upstream.filter(|upstream| Some(upstream) != master.as_ref());
    let replica = Replica { address: address("address", &request.address)?, upstream };
    replicas::add(hub, state, health, name, replica, request.force).await
}

pub fn address(field: &str, text: &str) -> Result<Address, ControlError> {
    text.parse().map_err(|why| ControlError::Malformed(format!("`{field}`: {why}")))
}
