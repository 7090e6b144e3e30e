//! What is asked of the targets before anything changes.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use futures_util::future::try_join_all;

use crate::control::migrate::copy::target::replicas_required;
use crate::control::migrate::course::Course;
use crate::control::migrate::fault::{Fault, quote};
use crate::control::migrate::node::link::{Link, Masters, about};
use crate::control::migrate::node::sample::{self, Amount, Specimen};
use crate::control::migrate::node::scan::Scan;
use crate::topology::{ShardId, SlotSet};

/// Keys sampled on each source: enough to tell its load within a few percent.
const SAMPLE: u64 = 1400;
/// How far a request itself looks for strays. Its operation looks at every key.
const GLANCE: usize = 20_000;

/// The checks that are quick enough for a request to wait for. Returns how many keys will move.
pub async fn glance(masters: &Masters, course: &Course, flipped: &SlotSet) -> Result<u64, Fault> {
    let ends = course.ends(&course.remaining(flipped));
    let mut incoming: BTreeMap<ShardId, Amount> = BTreeMap::new();
    // Clients can select only the databases that every shard has, whichever keys move.
    let mut last_db = masters.context.hub.settings().config.backend.db;
    let visit = |specimen: Specimen| {
        last_db = last_db.max(specimen.db);
        if let Some(leg) = course.leg(specimen.db, specimen.key).filter(|leg| !flipped.contains(leg.slot)) {
            incoming.entry(leg.to).or_default().add(&specimen);
        }
    };
    sample::take(masters, ends.sources, SAMPLE, visit).await?;
    let incoming = &incoming;
    let checks = ends.targets.iter().map(|&id| async move {
        let mut link = masters.link(id).await?;
        has_replicas(masters, &link)?;
        has_room(&mut link, incoming.get(&id).map_or(0, |amount| amount.bytes as u64)).await?;
        has_database(&mut link, last_db).await?;
        has_no_strays(masters, id, course, flipped, GLANCE).await
    });
    try_join_all(checks).await?;
    Ok(incoming.values().map(|amount| amount.keys).sum::<f64>().round() as u64)
}

/// Fails if the target has a key that the move would hand to it: that key would either be
/// overwritten or come to life. It looks at `limit` keys, or a page more.
pub async fn has_no_strays(
    masters: &Masters,
    id: ShardId,
    course: &Course,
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
            course.leg(page.db, key).is_some_and(|leg| leg.to == id && !flipped.contains(leg.slot))
        };
        if let Some(key) = page.keys.iter().find(|key| arrives(key)) {
            let what = format!(
                "holds the key {} of database {}, which belongs on another shard; \
                 `keyway audit` lists such keys, and keyway never deletes them",
                quote(key),
                page.db
            );
            return Err(Fault::Final(about(masters.shard(id)?, &what)));
        }
    }
    Ok(())
}

fn has_replicas(masters: &Masters, link: &Link) -> Result<(), Fault> {
    let required = replicas_required(&masters.context.hub.settings().config.failover);
    if link.shard().replicas.len() >= required {
        return Ok(());
    }
    let what = format!("would refuse writes, since [failover] asks for {required} replicas; add replicas");
    Err(Fault::Final(about(link.shard(), &what)))
}

async fn has_room(link: &mut Link, needed: u64) -> Result<(), Fault> {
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
    Err(Fault::Final(about(link.shard(), &what)))
}

async fn has_database(link: &mut Link, db: u32) -> Result<(), Fault> {
    match link.select(db).await {
        Err(Fault::Final(_)) => {
            Err(Fault::Final(about(link.shard(), &format!("has no database {db}; raise its `databases`"))))
        }
        selected => selected,
    }
}
