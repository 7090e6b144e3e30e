//! A sample of the keys that a master stores, with their sizes.

use super::evidence::Stored;
use super::usage;
use crate::control::nodes::NodeDialer;
use crate::net::NodeError;
use crate::node::sample::{Detail, SampledKey, sample};
use crate::resp::Protocol;
use crate::topology::Address;

/// Puts a share of the keys within about a percentage point.
pub const KEYS: u64 = 5000;
/// From each database, however small its part.
const MIN_KEYS: u64 = 100;

/// About `wanted` keys, from each database in proportion.
pub async fn stored(dialer: &NodeDialer, master: &Address, wanted: u64) -> Result<Vec<Stored>, NodeError> {
    let (mut link, handshake) = dialer.connect(master, "advise", Protocol::Resp2).await?;
    let keyspace = handshake.info.keyspace();
    let total: f64 = keyspace.iter().map(|&(_, keys)| keys as f64).sum();
    let quota = |keys: u64| ((wanted as f64 * keys as f64 / total) as u64).max(MIN_KEYS);
    let mut stored = Vec::new();
    let visit = |key: SampledKey| {
        stored.push(Stored {
            key: usage::key(key.db, &key.name),
            is_string: key.kind.as_deref() == Some("string"),
            // Where a node withholds sizes, each key counts the same.
            bytes: key.weight * key.size.unwrap_or(1) as f64,
        });
    };
    sample(&mut link, &keyspace, quota, Detail::SizeAndType, visit).await?;
    Ok(stored)
}
