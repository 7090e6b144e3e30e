//! Estimates what the shards hold, from a sample of each master's keys.

use futures_util::future::try_join_all;
use parking_lot::Mutex;

use crate::control::copy::fault::Fault;
use crate::control::copy::masters::{Masters, failure};
use crate::node::sample::{Detail, SampledKey, sample};
use crate::resp::{Info, Protocol};
use crate::topology::{Router, ShardId};

/// The keys that some sampled keys stand for, and their bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Amount {
    pub keys: f64,
    pub bytes: f64,
}

impl Amount {
    pub fn add(&mut self, key: &SampledKey) {
        self.keys += key.weight;
        self.bytes += key.weight * key.size.unwrap_or(0) as f64;
    }
}

/// Shows `visit` up to `limit` keys of each database of `shards`, less the strays among them, each
/// with its shard. Returns whether those were all the keys.
pub async fn take(
    masters: &Masters,
    shards: impl IntoIterator<Item = ShardId>,
    limit: u64,
    detail: Detail,
    visit: impl FnMut(ShardId, SampledKey) + Send,
) -> Result<bool, Fault> {
    let (router, visit) = (&Router::new(&masters.topology), &Mutex::new(visit));
    let samples = shards.into_iter().map(|id| async move {
        let shard = masters.shard(id)?;
        let mut link = masters.connect(shard, Protocol::Resp2).await?;
        let info = link.call(&["INFO", "keyspace"]).await.map_err(|error| failure(shard, error))?;
        let visit = |key: SampledKey| {
            if masters.topology.shards[router.shard(key.db, &key.name)].id == id {
                visit.lock()(id, key);
            }
        };
        let sampled = sample(&mut link, &Info::parse(&info).keyspace(), |_| limit, detail, visit).await;
        sampled.map_err(|error| failure(shard, error))
    });
    Ok(!try_join_all(samples).await?.contains(&false))
}
