//! What is made sure of on a master before keys are written to it, and afterwards.

use bytesize::ByteSize;

use super::fault::Fault;
use super::link::Link;
use super::masters::{Masters, WRITING, about, failure};
use crate::control::nodes::fence;
use crate::resp::Protocol;
use crate::topology::ShardId;

pub async fn has_room(link: &mut Link, needed: u64) -> Result<(), Fault> {
    let info = link.info("memory").await?;
    let number = |name| info.number::<u64>(name).unwrap_or(0);
    let used = number("used_memory").saturating_sub(number("mem_not_counted_for_evict"));
    let free = number("maxmemory").saturating_sub(used);
    if number("maxmemory") == 0 || needed <= free {
        return Ok(());
    }
    let what = format!(
        "has room for {} and would receive about {}; raise its maxmemory, or move less to it",
        ByteSize(free),
        ByteSize(needed)
    );
    Err(Fault::Fatal(about(link.shard(), &what)))
}

pub async fn has_database(link: &mut Link, db: u32) -> Result<(), Fault> {
    match link.select(db).await {
        Err(Fault::Fatal(_)) => {
            Err(Fault::Fatal(about(link.shard(), &format!("has no database {db}; raise its `databases`"))))
        }
        selected => selected,
    }
}

pub async fn evicted_keys(link: &mut Link) -> Result<Option<u64>, Fault> {
    Ok(link.info("stats").await?.number("evicted_keys"))
}

/// Kills every link on which any proxy has written for a move.
///
/// A node runs what is in a link's buffers even after its proxy has died. Such a late copy or
/// deletion would undo what clients wrote after a later flip.
pub async fn kill_writers(masters: &Masters, id: ShardId) -> Result<(), Fault> {
    let shard = masters.shard(id)?;
    let mut connection = masters.connect(shard, Protocol::Resp2).await?;
    let links = fence::proxy_links(&mut connection).await.map_err(|error| failure(shard, error))?;
    for link in links.iter().filter(|link| link.purpose == WRITING) {
        link.kill(&mut connection).await.map_err(|error| failure(shard, error))?;
    }
    Ok(())
}
