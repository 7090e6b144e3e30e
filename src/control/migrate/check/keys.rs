//! Makes the copier's checks on a sample of the keys that would move, without writing.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;

use crate::control::copy::copier::Copier;
use crate::control::copy::fault::Fault;
use crate::control::copy::masters::Masters;
use crate::control::copy::rehearsal::Rehearsal;
use crate::control::migrate::diff::LayoutDiff;
use crate::control::migrate::sample;
use crate::node::sample::{Detail, SampledKey};
use crate::topology::{ShardId, SlotSet};

/// Looks at up to `limit` keys in each database of each source of the `open` slots.
pub async fn can_move(masters: &Masters, diff: &LayoutDiff, open: &SlotSet, limit: u64) -> Result<(), Fault> {
    let checks = diff.ends(open).sources.into_iter().map(|id| async move {
        let mut moving: BTreeMap<ShardId, BTreeMap<u32, Vec<SampledKey>>> = BTreeMap::new();
        let visit = |_, key: SampledKey| {
            if let Some(moved) = diff.key_move(key.db, &key.name).filter(|moved| open.contains(moved.slot)) {
                moving.entry(moved.to).or_default().entry(key.db).or_default().push(key);
            }
        };
        sample::take(masters, [id], limit, Detail::SizeAndType, visit).await?;
        let mut copier = Copier::open(masters, id).await?;
        for (to, databases) in moving {
            let mut rehearsal = Rehearsal::default();
            for (db, keys) in databases {
                rehearsal.run(&mut copier.pair(to, db).await?, &keys).await?;
            }
        }
        Ok(())
    });
    try_join_all(checks).await.map(drop)
}
