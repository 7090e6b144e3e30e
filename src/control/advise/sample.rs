//! A sample of the keys that a master stores, with their sizes.

use bytes::Bytes;

use super::evidence::Stored;
use super::usage;
use crate::control::context::Context;
use crate::net::{Connection, NodeError};
use crate::resp::{Protocol, Value};
use crate::topology::Address;

/// Puts a share of the keys within about a percentage point.
pub const KEYS: usize = 5000;
/// From each database, however small its part.
const MIN_KEYS: usize = 50;
/// A nearly empty table answers most `SCAN`s with nothing.
const MAX_SCANS: usize = 1000;

/// About `wanted` keys, from each database in proportion.
pub async fn stored(context: &Context, master: &Address, wanted: usize) -> Result<Vec<Stored>, NodeError> {
    let (mut link, greeting) = context.connect(master, "advise", Protocol::Resp2).await?;
    let databases = greeting.info.keyspace();
    let total: u64 = databases.iter().map(|(_, keys)| keys).sum();
    let mut sample = Vec::new();
    for (db, count) in databases {
        link.call(&["SELECT", &db.to_string()]).await?;
        let part = (wanted as f64 * count as f64 / total as f64) as usize;
        let mut found = first_keys(&mut link, db, part.max(MIN_KEYS)).await?;
        let weight = (count as f64 / found.len() as f64).max(1.0);
        found.iter_mut().for_each(|stored| stored.bytes *= weight);
        sample.extend(found);
    }
    Ok(sample)
}

/// `SCAN` follows the keys' hashes, so its first keys are as good as random ones.
async fn first_keys(link: &mut Connection, db: u32, wanted: usize) -> Result<Vec<Stored>, NodeError> {
    let (mut cursor, mut found) = (Bytes::from_static(b"0"), Vec::new());
    for _ in 0..MAX_SCANS {
        let reply = link.call(&[b"SCAN", &cursor[..], b"COUNT", b"100"]).await?;
        let [Value::String(next), keys] = reply.items() else { break };
        let keys = keys.items().iter().filter_map(Value::as_bytes);
        for key in keys.clone() {
            link.queue(&[b"TYPE", &key[..]]);
            link.queue(&[b"MEMORY", &b"USAGE"[..], key]);
        }
        link.flush().await?;
        for key in keys {
            let (kind, bytes) = (link.reply().await?, link.reply().await?);
            if kind.as_str() != Some("none") {
                found.push(Stored {
                    key: usage::key(db, key),
                    is_string: kind.as_str() == Some("string"),
                    // Where a node withholds sizes, each key counts the same.
                    bytes: bytes.as_integer().unwrap_or(1) as f64,
                });
            }
        }
        cursor = next.clone();
        if cursor == "0" || found.len() >= wanted {
            break;
        }
    }
    Ok(found)
}
