//! What is asked of the targets before anything changes.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;

use super::commands;
use crate::control::copy::fault::{Fault, quote};
use crate::control::copy::link::Link;
use crate::control::copy::masters::{Masters, about};
use crate::control::copy::safeguards::{has_database, has_room};
use crate::control::copy::scan::Scan;
use crate::control::migrate::diff::LayoutDiff;
use crate::control::migrate::sample::{self, Amount};
use crate::control::migrate::target::replicas_required;
use crate::node::sample::{Detail, SampledKey};
use crate::topology::{ShardId, SlotSet};

/// Keys sampled on each source: enough to tell its load within a few percent.
pub const SAMPLE: u64 = 1400;
/// How far a request itself looks for strays. Its operation looks at every key.
const PREFLIGHT_KEYS: usize = 20_000;

/// The checks that are quick enough for a request to wait for. Returns how many keys will move.
pub async fn preflight(masters: &Masters, diff: &LayoutDiff, flipped: &SlotSet) -> Result<u64, Fault> {
    let ends = diff.ends(&diff.remaining(flipped));
    commands::are_allowed(masters, &ends).await?;
    let mut incoming: BTreeMap<ShardId, Amount> = BTreeMap::new();
    // Clients can select only the databases that every shard has, whichever keys move.
    let mut last_db = masters.hub.settings().config.backend.db;
    let visit = |_, sampled: SampledKey| {
        last_db = last_db.max(sampled.db);
        if let Some(moved) =
            diff.key_move(sampled.db, &sampled.name).filter(|moved| !flipped.contains(moved.slot))
        {
            incoming.entry(moved.to).or_default().add(&sampled);
        }
    };
    sample::take(masters, ends.sources, SAMPLE, Detail::Size, visit).await?;
    let incoming = &incoming;
    let checks = ends.targets.iter().map(|&id| async move {
        let mut link = masters.link(id).await?;
        has_replicas(masters, &link)?;
        has_room(&mut link, incoming.get(&id).map_or(0, |amount| amount.bytes as u64)).await?;
        has_database(&mut link, last_db).await?;
        has_no_strays(masters, id, diff, flipped, PREFLIGHT_KEYS).await
    });
    try_join_all(checks).await?;
    Ok(incoming.values().map(|amount| amount.keys).sum::<f64>().round() as u64)
}

/// Fails if the target has a key that the move would hand to it: that key would either be
/// overwritten or become visible to clients. It looks at `limit` keys, or a page more.
pub async fn has_no_strays(
    masters: &Masters,
    id: ShardId,
    diff: &LayoutDiff,
    flipped: &SlotSet,
    limit: usize,
) -> Result<(), Fault> {
    let mut scan = Scan::open(masters, id).await?;
    let mut seen = 0;
    while seen < limit
        && let Some(page) = scan.page().await?
    {
        seen += page.keys.len();
        let arrives = |key: &[u8]| {
            diff.key_move(page.db, key).is_some_and(|moved| moved.to == id && !flipped.contains(moved.slot))
        };
        if let Some(key) = page.keys.iter().find(|key| arrives(key)) {
            let what = format!(
                "holds the key {} of database {}, which belongs on another shard; \
                 `keyway audit` lists such keys, and keyway never deletes them",
                quote(key),
                page.db
            );
            return Err(Fault::Fatal(about(masters.shard(id)?, &what)));
        }
    }
    Ok(())
}

fn has_replicas(masters: &Masters, link: &Link) -> Result<(), Fault> {
    let required = replicas_required(&masters.hub.settings().config.failover);
    if link.shard().replicas.len() >= required {
        return Ok(());
    }
    let what = format!("would refuse writes, since [failover] asks for {required} replicas; add replicas");
    Err(Fault::Fatal(about(link.shard(), &what)))
}
