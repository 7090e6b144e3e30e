//! Estimates how many of the masters' keys a topology would look for on another shard.

use std::fmt;

use futures_util::future::join_all;

use super::nodes::{Node, Nodes};
use crate::net::NodeError;
use crate::resp::Value;
use crate::topology::{Router, Topology};

/// For each database of each master. `SCAN` goes in the order of a hash, so its start is a fair
/// sample, and this many tell 1% from 0.5% and from 2%.
const KEYS: usize = 3000;
const TOLERATED: f64 = 0.01;

#[derive(Default)]
pub struct Sample {
    /// Both are scaled up to the databases' sizes.
    keys: f64,
    misplaced: f64,
    /// A misplaced key, in words.
    example: Option<String>,
    /// The shards that hold keys.
    pub filled: Vec<String>,
}

impl Sample {
    /// Covers the masters that were reached.
    pub async fn take(nodes: &mut Nodes, topology: &Topology) -> Result<Sample, String> {
        let mut whole = Sample::default();
        if topology.shards.len() == 1 {
            return Ok(whole);
        }
        let router = &Router::new(topology);
        let masters = nodes.reached.iter_mut().filter_map(|node| {
            let shard = topology.shards.iter().position(|shard| shard.master == node.address)?;
            Some(async move {
                let sample = Sample::of_master(node, shard, topology, router).await;
                sample.map_err(|error| format!("cannot sample the keys of {}: {error}", node.address))
            })
        });
        for part in join_all(masters).await {
            let part = part?;
            whole.keys += part.keys;
            whole.misplaced += part.misplaced;
            whole.example = whole.example.or(part.example);
            whole.filled.extend(part.filled);
        }
        Ok(whole)
    }

    async fn of_master(
        node: &mut Node,
        shard: usize,
        topology: &Topology,
        router: &Router,
    ) -> Result<Sample, NodeError> {
        let name = |shard: usize| &topology.shards[shard].name;
        let mut sample = Sample::default();
        for (db, size) in node.greeting.info.keyspace() {
            let keys = first_keys(node, db).await?;
            let weight = size as f64 / keys.len().max(1) as f64;
            for key in keys.iter().filter_map(Value::as_bytes) {
                sample.keys += weight;
                let owner = router.shard(db, key);
                if owner != shard {
                    sample.misplaced += weight;
                    sample.example.get_or_insert_with(|| {
                        let key = key[..key.len().min(80)].escape_ascii();
                        format!(
                            "\"{key}\" is on shard {:?} and would be sought on {:?}",
                            name(shard),
                            name(owner)
                        )
                    });
                }
            }
            sample.filled = vec![name(shard).clone()];
        }
        Ok(sample)
    }

    pub fn is_clean(&self) -> bool {
        self.example.is_none()
    }

    pub fn is_tolerable(&self) -> bool {
        self.misplaced <= self.keys * TOLERATED
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let percent = 100.0 * self.misplaced / self.keys.max(1.0);
        write!(f, "{percent:.1}% of the sampled keys are misplaced")?;
        self.example.as_ref().map_or(Ok(()), |example| write!(f, " ({example})"))
    }
}

async fn first_keys(node: &mut Node, db: u32) -> Result<Vec<Value>, NodeError> {
    node.link.call(&["SELECT", &db.to_string()]).await?;
    let (mut keys, mut cursor) = (Vec::new(), "0".to_owned());
    // Bounded in pages too, since those of a sparse table can be empty.
    for _ in 0..KEYS / 10 {
        let page = node.link.call(&["SCAN", &cursor, "COUNT", "1000"]).await?;
        let [next, found] = page.items() else { break };
        keys.extend_from_slice(found.items());
        cursor = next.as_str().unwrap_or("0").to_owned();
        if cursor == "0" || keys.len() >= KEYS {
            break;
        }
    }
    Ok(keys)
}
