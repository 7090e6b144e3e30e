//! Estimates how many of the masters' keys a topology would look for on another shard.

use std::fmt;

use futures_util::future::join_all;

use super::nodes::{Node, Nodes};
use crate::net::NodeError;
use crate::node::sample::{self, Detail, SampledKey};
use crate::topology::{Router, Topology};

/// For each database of each master. This many tell 1% from 0.5% and from 2%.
const KEYS: u64 = 3000;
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
        let keyspace = node.handshake.info.keyspace();
        let visit = |key: SampledKey| {
            sample.keys += key.weight;
            let owner = router.shard(key.db, &key.name);
            if owner != shard {
                sample.misplaced += key.weight;
                sample.example.get_or_insert_with(|| {
                    let key = key.name[..key.name.len().min(80)].escape_ascii();
                    format!(
                        "\"{key}\" is on shard {:?} and would be sought on {:?}",
                        name(shard),
                        name(owner)
                    )
                });
            }
        };
        sample::sample(&mut node.link, &keyspace, |_| KEYS, Detail::Name, visit).await?;
        sample.filled.extend((sample.keys > 0.0).then(|| name(shard).clone()));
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
