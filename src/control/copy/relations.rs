//! Refuses keys whose ties to other things on their node would be dropped by a copy.
//!
//! RedisTimeSeries leaves compaction rules out of `DUMP`. `TS.CREATERULE` cannot stand in, as it would
//! lose the samples of the open bucket. A search index is no key, and sees only its own node's documents.

use bytes::Bytes;

use super::fault::{Fault, quote};
use super::pair::Pair;
use super::search_indexes;
use crate::resp::Value;

const TIME_SERIES: &str = "TSDB-TYPE";

/// `keys` has each name with its `TYPE`.
pub async fn check(pair: &mut Pair<'_>, keys: &[(&Bytes, &str)]) -> Result<(), Fault> {
    if keys.is_empty() {
        return Ok(());
    }
    check_time_series(pair, keys).await?;
    let db = pair.source.db();
    if !pair.facts.missing_indexes.contains_key(&db) {
        let missing = search_indexes::missing(pair.source, pair.target).await?;
        pair.facts.missing_indexes.insert(db, missing);
    }
    for index in &pair.facts.missing_indexes[&db] {
        if let Some((key, _)) = keys.iter().find(|(key, kind)| index.covers(key, kind)) {
            return Err(Fault::Fatal(format!(
                "the key {} of database {db} is in the search index {}, which shard {:?} lacks; create the \
                 index there with FT.CREATE, or pin the index's keys so that they stay",
                quote(key),
                quote(&index.name),
                pair.target.shard().name,
            )));
        }
    }
    Ok(())
}

async fn check_time_series(pair: &mut Pair<'_>, keys: &[(&Bytes, &str)]) -> Result<(), Fault> {
    let series: Vec<_> = keys.iter().filter(|(_, kind)| *kind == TIME_SERIES).map(|(key, _)| key).collect();
    series.iter().for_each(|key| pair.source.queue(&[b"TS.INFO", key]));
    for (key, reply) in series.into_iter().zip(pair.source.exchange().await?) {
        let info = match pair.source.parse(&reply)? {
            // The key has gone or changed its type, which the change feed reports.
            Value::Error(error) if error.contains("TSDB") || error.starts_with("WRONGTYPE") => continue,
            Value::Error(error) => return Err(pair.source.refusal(&error)),
            info => info,
        };
        let destination = || info.field("rules")?.items().first()?.items().first()?.as_bytes();
        if let Some(other) = info.field("sourceKey").and_then(Value::as_bytes).or_else(destination) {
            return Err(Fault::Fatal(format!(
                "the time series {} of database {} shares a compaction rule with {}, and no copy can keep it; \
                 leave its slot where it is, or use TS.DELETERULE before the move and TS.CREATERULE after it",
                quote(key),
                pair.source.db(),
                quote(other),
            )));
        }
    }
    Ok(())
}
