//! Failover's part of the admin API.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{replicas, switchover};
use crate::control::api::{ApiError, Operation};
use crate::control::facade::Control;
use crate::control::health::{self, NodeStatus};
use crate::store::Record;
use crate::store::failover::Request;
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

impl Control {
    /// Every node, as this proxy sees it.
    pub fn nodes(&self) -> Vec<NodeStatus> {
        let record = self.context.record();
        let shards = record.topology.shards.iter();
        let failover = &self.context.hub.settings().config.failover;
        shards
            .flat_map(|shard| {
                self.context.health.look(&record, shard, |sight| health::nodes(sight, failover))
            })
            .collect()
    }

    /// Brings the series of the shards and nodes up to date.
    pub fn measure(&self) {
        health::measure(&self.context);
    }

    pub async fn switchover(&self, name: &str, request: SwitchoverRequest) -> Result<Operation, ApiError> {
        let context = &self.context;
        let to = request.to.map(|to| address("to", &to)).transpose()?;
        let settings = context.hub.settings();
        let begin = |record: &mut Record| {
            let operation =
                record.begin_operation("switchover", format!("change the master of shard {name:?}"));
            let request = Request { operation, to, force: request.force };
            let begin = |sight: &health::Sight| switchover::begin(sight, &settings.config.failover, request);
            replicas::look(context, record, name, begin)?.apply(record);
            Ok(operation)
        };
        context.operation(context.commit(begin).await?)
    }

    pub async fn add_replica(&self, name: &str, request: ReplicaRequest) -> Result<Operation, ApiError> {
        let master = self.context.record().topology.shard_named(name).map(|shard| shard.master.clone());
        let upstream = request.upstream.map(|upstream| address("upstream", &upstream)).transpose()?;
        let upstream = upstream.filter(|upstream| Some(upstream) != master.as_ref());
        let replica = Replica { address: address("address", &request.address)?, upstream };
        self.context.operation(replicas::add(&self.context, name, replica, request.force).await?)
    }

    pub async fn remove_replica(&self, name: &str, replica: &str) -> Result<Operation, ApiError> {
        self.context.operation(replicas::remove(&self.context, name, &address("address", replica)?).await?)
    }
}

fn address(field: &str, text: &str) -> Result<Address, ApiError> {
    text.parse().map_err(|why| ApiError::Malformed(format!("{field}: {why}")))
}
