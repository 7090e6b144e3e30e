//! Removes what a move leaves behind: the copies that nobody owns.

use crate::control::copy::fault::Fault;
use crate::control::copy::key_log::KeyLog;
use crate::control::copy::link::Link;
use crate::control::copy::masters::Masters;
use crate::control::copy::replicas::require_caught_up;
use crate::control::copy::scan::{Page, Scan};
use crate::control::health::Health;
use crate::journal::JOURNAL_KEY;
use crate::topology::ShardId;

/// A node frees small values on the spot, so one `UNLINK` of many would stall it.
const UNLINK_BATCH: usize = 250;

/// Deletes from one shard each key that `is_spare`, given its database and name.
///
/// With a `key_log`, which must name them all, the shard is not scanned.
pub async fn remove_spare_copies(
    masters: &Masters,
    health: &Health,
    id: ShardId,
    is_spare: impl Fn(u32, &[u8]) -> bool + Copy,
    key_log: Option<KeyLog>,
) -> Result<(), Fault> {
    let mut link = masters.writing().link(id).await?;
    if let Some(mut key_log) = key_log {
        let unreadable = |error| Fault::Transient(format!("cannot read a temporary file: {error}"));
        key_log.rewind().await.map_err(unreadable)?;
        while let Some(page) = key_log.page().await.map_err(unreadable)? {
            unlink(&mut link, page, is_spare).await?;
        }
    } else {
        let mut scan = Scan::open(masters, id).await?;
        while let Some(page) = scan.page().await? {
            unlink(&mut link, page, is_spare).await?;
        }
    }
    // A replica that is promoted without these deletions would bring the copies back.
    require_caught_up(masters, health, &mut link).await
}

/// keyway's own keys on a shard that joins or leaves.
pub struct InternalKeys {
    shard: ShardId,
    pages: Vec<Page>,
}

impl InternalKeys {
    /// Scans the whole shard.
    pub async fn find(masters: &Masters, shard: ShardId) -> Result<InternalKeys, Fault> {
        let mut pages = Vec::new();
        let mut scan = Scan::of_internal_keys(masters, shard).await?;
        while let Some(page) = scan.page().await? {
            pages.extend((!page.keys.is_empty()).then_some(page));
        }
        Ok(InternalKeys { shard, pages })
    }

    /// Adds the journal of a shard that still serves, and so may get one after the scan.
    pub fn with_journal(mut self, masters: &Masters) -> InternalKeys {
        let (topology, db) = (&masters.topology, masters.hub.settings().config.backend.db);
        // A cluster's master has no journal, and would redirect a command that names it.
        if topology.cross_shard.is_atomic()
            && topology.shard(self.shard).is_some_and(|shard| !shard.in_cluster)
        {
            self.pages.push(Page { db, keys: vec![JOURNAL_KEY.into()] });
        }
        self
    }

    pub async fn remove(self, masters: &Masters) -> Result<(), Fault> {
        let mut link = masters.writing().link(self.shard).await?;
        for page in self.pages {
            unlink(&mut link, page, |_, _| true).await?;
        }
        Ok(())
    }
}

async fn unlink(link: &mut Link, mut page: Page, is_spare: impl Fn(u32, &[u8]) -> bool) -> Result<(), Fault> {
    page.keys.retain(|key| is_spare(page.db, key));
    link.select(page.db).await?;
    for keys in page.keys.chunks(UNLINK_BATCH) {
        link.queue_keys("UNLINK", keys);
        link.confirm().await?;
    }
    Ok(())
}
