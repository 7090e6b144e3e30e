//! Shards that may have lost data, which operators are told of until one dismisses the notice.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::control::error::ControlError;
use crate::store::Record;
use crate::store::failover::Loss;
use crate::topology::Shard;

/// A shard went on with a master that had restarted, or was empty.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct LossNotice {
    pub shard: String,
    /// RFC 3339, in UTC.
    pub time: String,
    /// How many keys that master had.
    pub keys: u64,
    pub message: String,
}

pub fn list(record: &Record) -> Vec<LossNotice> {
    let notice = |shard: &Shard| {
        let Loss { node, keys, seen_ms } = record.failover.replication(shard.id).loss.as_ref()?;
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(*seen_ms);
        let message = match keys {
            0 => format!("its master {node} started again with no keys, so whatever the shard held is lost"),
            _ => format!("its master {node} restarted, so any writes that it had not saved are lost"),
        };
        let time = humantime::format_rfc3339_seconds(time).to_string();
        Some(LossNotice { shard: shard.name.clone(), time, keys: *keys, message })
    };
    record.topology.shards.iter().filter_map(notice).collect()
}

pub fn dismiss(record: &mut Record, name: &str) -> Result<(), ControlError> {
    let shard = record.topology.shard_named(name).ok_or_else(|| ControlError::no_shard(name))?;
    record.failover.shards.entry(shard.id).and_modify(|replication| replication.loss = None);
    Ok(())
}
