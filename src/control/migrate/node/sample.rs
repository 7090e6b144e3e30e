//! Estimates what the shards hold from the first keys of a scan, whose order has no bearing on placement.

use futures_util::future::try_join_all;
use parking_lot::Mutex;

use super::link::Masters;
use super::scan::Scan;
use crate::control::migrate::fault::Fault;
use crate::topology::{Router, ShardId};

/// One sampled key, which stands for `keys` keys that take `bytes` in all.
pub struct Specimen<'a> {
    pub shard: ShardId,
    pub db: u32,
    pub key: &'a [u8],
    pub keys: f64,
    pub bytes: f64,
}

/// A sum of specimens.
#[derive(Clone, Copy, Debug, Default)]
pub struct Amount {
    pub keys: f64,
    pub bytes: f64,
}

impl Amount {
    pub fn add(&mut self, specimen: &Specimen) {
        self.keys += specimen.keys;
        self.bytes += specimen.bytes;
    }
}

/// Shows `visit` up to `limit` keys of each database of `shards`, less the strays among them.
/// Returns whether those were all the keys.
pub async fn take(
    masters: &Masters,
    shards: impl IntoIterator<Item = ShardId>,
    limit: u64,
    visit: impl FnMut(Specimen) + Send,
) -> Result<bool, Fault> {
    let (router, visit) = (Router::new(&masters.topology), Mutex::new(visit));
    let visit = |specimen: Specimen| {
        if masters.topology.shards[router.shard(specimen.db, specimen.key)].id == specimen.shard {
            visit.lock()(specimen);
        }
    };
    let samples = shards.into_iter().map(|shard| take_from(masters, shard, limit, &visit));
    Ok(!try_join_all(samples).await?.contains(&false))
}

async fn take_from(
    masters: &Masters,
    shard: ShardId,
    limit: u64,
    visit: &(impl Fn(Specimen) + Sync),
) -> Result<bool, Fault> {
    let (mut scan, mut link) = tokio::try_join!(Scan::open(masters, shard), masters.link(shard))?;
    let (mut db, mut seen) = (0, 0);
    while let Some(mut page) = scan.page().await? {
        if page.db != db {
            (db, seen) = (page.db, 0);
        }
        let total = scan.database(db).map_or(0, |database| database.keys);
        if total > limit {
            page.keys.truncate((limit - seen) as usize);
            seen += page.keys.len() as u64;
            if seen == limit {
                scan.skip_database().await?;
            }
        }
        let keys = (total as f64 / limit as f64).max(1.0);
        link.select(db).await?;
        for (key, size) in page.keys.iter().zip(link.sizes(&page.keys).await?) {
            visit(Specimen { shard, db, key, keys, bytes: keys * size as f64 });
        }
    }
    Ok(scan.databases().iter().all(|database| database.keys <= limit))
}
