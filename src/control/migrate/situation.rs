//! The tasks of a move that work on the nodes: the check, the copy and the two clean-ups.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};

use super::attempt::Attempt;
use super::check::{keys, new_shard, targets};
use super::diff::{Ends, KeyMove, LayoutDiff};
use super::machine::change;
use super::meter::Meter;
use super::sweep::{self, InternalKeys};
use crate::control::copy::fault::Fault;
use crate::control::copy::functions;
use crate::control::copy::key_log::KeyLog;
use crate::control::copy::masters::Masters;
use crate::control::copy::safeguards::kill_writers;
use crate::control::health::Health;
use crate::control::nodes::NodeDialer;
use crate::control::state::{Operations, Records};
use crate::hub::Hub;
use crate::store::migration::{Migration, Stage};
use crate::topology::{ShardId, SlotSet, Topology};

/// The move as the record described it when a task began.
pub struct Situation {
    masters: Masters,
    records: Records,
    operations: Operations,
    health: Health,
    diff: LayoutDiff,
    flipped: SlotSet,
    /// The slots that have yet to flip, and their shards.
    open: SlotSet,
    ends: Ends,
    migration: Migration,
}

impl Situation {
    pub fn of(
        hub: &Arc<Hub>,
        dialer: &NodeDialer,
        records: &Records,
        operations: &Operations,
        health: &Health,
    ) -> Option<Situation> {
        let record = records.latest();
        let migration = record.migration.as_ref()?;
        let (topology, next) = migration.heading(&record.topology)?;
        let diff = LayoutDiff::new(&topology, next);
        let flipped =
            topology.transition.as_ref().map(|transition| transition.flipped.clone()).unwrap_or_default();
        let open = diff.remaining(&flipped);
        Some(Situation {
            masters: Masters::new(hub, dialer, topology),
            records: records.clone(),
            operations: operations.clone(),
            health: health.clone(),
            ends: diff.ends(&open),
            diff,
            flipped,
            open,
            migration: migration.clone(),
        })
    }

    pub async fn check(self) -> Result<(), Fault> {
        let Situation { masters, diff, flipped, ends, .. } = &self;
        try_join_all(
            ends.targets.iter().map(|&id| targets::has_no_strays(masters, id, diff, flipped, usize::MAX)),
        )
        .await?;
        // The copy checks every key, but may take long to reach the first that fails.
        keys::can_move(masters, diff, &self.open, targets::SAMPLE).await?;
        let joining = match &self.migration.stage {
            Stage::Checking { joining, .. } => joining.as_deref(),
            _ => None,
        };
        if let Some(shard) = joining {
            new_shard::claim(&masters.hub, &self.records, &masters.dialer, &masters.topology, shard).await?;
            // A journal from an earlier use of the node would be replayed.
            InternalKeys::find(masters, shard.id).await?.remove(masters).await?;
        }
        // A shard that joins is asked for functions at once, before it owns any key.
        let joining = joining.map(|shard| shard.id);
        let first = masters.topology.shards.first().map(|shard| shard.id);
        let Some(source) = ends.sources.first().copied().or(joining.and(first)) else { return Ok(()) };
        let mut source = masters.link(source).await?;
        for id in &ends.targets | &joining.into_iter().collect() {
            functions::copy(&mut source, &mut masters.writing().link(id).await?, Some(id) == joining).await?;
        }
        Ok(())
    }

    pub async fn kill_writers(&self) -> Result<(), Fault> {
        let shards = &self.ends.sources | &self.ends.targets;
        try_join_all(shards.into_iter().map(|id| kill_writers(&self.masters, id))).await.map(drop)
    }

    pub async fn copy(self) -> Result<Attempt, Fault> {
        let Situation { masters, diff, open, migration, .. } = self;
        let meter = Meter::start(&masters.hub, &self.operations, &migration, &open);
        let mut attempt = Attempt::start(masters.writing(), &self.health, diff, open, meter).await?;
        attempt.copy(migration.max_keys_per_second).await?;
        Ok(attempt)
    }

    pub async fn purge(self) -> Result<(), Fault> {
        // A target can be a source too, whose old copies are for the sweep to judge.
        let everyone = self.masters.topology.shards.iter().map(|shard| shard.id).collect();
        let purge = |&id| self.remove_spare_copies(id, &everyone, None);
        try_join_all(self.ends.targets.iter().map(purge)).await.map(drop)
    }

    /// Deletes from one shard the new copies of keys that have not flipped, and the old copies of
    /// those that have, unless they went to a shard that is `doubted`.
    async fn remove_spare_copies(
        &self,
        id: ShardId,
        doubted: &BTreeSet<ShardId>,
        key_log: Option<KeyLog>,
    ) -> Result<(), Fault> {
        let may_be_last = |moved: KeyMove| moved.from == id && doubted.contains(&moved.to);
        let is_spare = |db: u32, key: &[u8]| {
            self.diff.is_spare_copy(id, db, key, &self.flipped)
                && (doubted.is_empty() || !self.diff.key_move(db, key).is_some_and(may_be_last))
        };
        sweep::remove_spare_copies(&self.masters, &self.health, id, is_spare, key_log).await
    }

    /// The shards that are dropped when the migration closes.
    pub fn leaving(&self) -> BTreeSet<ShardId> {
        let Stage::Closing(ending) = &self.migration.stage else { return BTreeSet::new() };
        let mut closed = Topology::clone(&self.masters.topology);
        change::close(&mut closed, ending);
        let ids = self.masters.topology.shards.iter().map(|shard| shard.id);
        ids.filter(|&id| closed.shard(id).is_none()).collect()
    }

    pub async fn find_internal_keys(self, shards: BTreeSet<ShardId>) -> Result<Vec<InternalKeys>, Fault> {
        let found = try_join_all(shards.iter().map(|&id| InternalKeys::find(&self.masters, id))).await?;
        Ok(found.into_iter().map(|keys| keys.with_journal(&self.masters)).collect())
    }

    pub async fn remove_internal_keys(self, keys: Vec<InternalKeys>) -> Result<(), Fault> {
        try_join_all(keys.into_iter().map(|keys| keys.remove(&self.masters))).await.map(drop)
    }

    pub async fn sweep(
        &self,
        shards: &BTreeSet<ShardId>,
        expendable: &BTreeSet<ShardId>,
        mut key_logs: BTreeMap<ShardId, KeyLog>,
    ) -> Result<(), Fault> {
        let sweeps = shards.iter().map(|&id| (id, key_logs.remove(&id))).map(|(id, key_log)| async move {
            let swept = async {
                kill_writers(&self.masters, id).await?;
                self.remove_spare_copies(id, &self.migration.doubted(), key_log).await
            };
            match swept.await {
                Err(fault) if expendable.contains(&id) => {
                    let message = format!("{fault}; it may keep copies, so empty it before it is used again");
                    self.masters.hub.events.warn("move", None, message);
                    Ok(())
                }
                result => result,
            }
        });
        join_all(sweeps).await.into_iter().collect()
    }
}
