//! Removes what a move leaves behind: the links of earlier attempts, and copies that nobody owns.

use std::time::Duration;

use super::course::Course;
use super::fault::Fault;
use super::link::{Masters, WRITING, about, failure};
use super::scan::Scan;
use super::target::{acks_needed, replicate};
use crate::control::fence;
use crate::resp::Protocol;
use crate::topology::{ShardId, SlotSet};

/// A node frees small values on the spot, so one `UNLINK` of many would stall it.
const UNLINK_BATCH: usize = 250;
const REPLICA_WAIT: Duration = Duration::from_secs(1);

/// Kills every link on which any proxy has written for a move.
///
/// A node runs what is in a link's buffers even after its proxy has died. Such a late copy or
/// deletion would undo what clients wrote after a later flip.
pub async fn kill_writers(masters: &Masters, id: ShardId) -> Result<(), Fault> {
    let shard = masters.shard(id)?;
    let mut connection = masters.connect(shard, Protocol::Resp2).await?;
    let links = fence::proxy_links(&mut connection).await.map_err(|error| failure(shard, error))?;
    for link in links.iter().filter(|link| link.purpose == WRITING) {
        connection.call(&["CLIENT", "KILL", "ID", &link.id]).await.map_err(|error| failure(shard, error))?;
    }
    Ok(())
}

/// Deletes from one shard the old copies of flipped keys and the new copies of the others.
pub async fn remove_spare_copies(
    masters: &Masters,
    id: ShardId,
    course: &Course,
    flipped: &SlotSet,
) -> Result<(), Fault> {
    let (mut scan, mut link) = (Scan::open(masters, id).await?, masters.writing().link(id).await?);
    while let Some(mut page) = scan.page().await? {
        page.keys.retain(|key| course.is_spare_copy(id, page.db, key, flipped));
        link.select(page.db).await?;
        for keys in page.keys.chunks(UNLINK_BATCH) {
            link.queue_keys("UNLINK", keys);
            link.confirm().await?;
        }
    }
    // A replica that is promoted without these deletions would bring the copies back.
    if replicate(&mut link, acks_needed(&masters.context, id), REPLICA_WAIT).await? {
        return Ok(());
    }
    Err(Fault::Passing(about(link.shard(), "has a replica that lags behind")))
}
