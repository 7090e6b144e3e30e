//! Refuses keys whose ties to other things on their node would be dropped by a copy.
//!
//! RedisTimeSeries leaves compaction rules out of `DUMP`. `TS.CREATERULE` cannot stand in, as it would
//! lose the samples of the open bucket. A search index is no key, and sees only its own node's documents.

use bytes::Bytes;

use super::fault::{Fault, quote};
use super::link::Link;
use super::pair::Pair;
use crate::resp::Value;

const TIME_SERIES: &str = "TSDB-TYPE";

/// A search index that the source has and the target lacks.
pub struct Index {
    name: Bytes,
    /// The `TYPE` of its documents.
    kind: &'static str,
    /// None at all stands for every key.
    prefixes: Vec<Bytes>,
}

impl Index {
    fn covers(&self, key: &[u8], kind: &str) -> bool {
        kind == self.kind && (self.prefixes.is_empty() || self.prefixes.iter().any(|it| key.starts_with(it)))
    }
}

/// `keys` has each name with its `TYPE`.
pub async fn check(pair: &mut Pair<'_>, keys: &[(&Bytes, &str)]) -> Result<(), Fault> {
    if keys.is_empty() {
        return Ok(());
    }
    check_time_series(pair, keys).await?;
    let db = pair.source.db();
    if !pair.facts.missing_indexes.contains_key(&db) {
        let missing = missing_indexes(pair).await?;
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

async fn missing_indexes(pair: &mut Pair<'_>) -> Result<Vec<Index>, Fault> {
    let (wanted, present) = tokio::try_join!(index_names(pair.source), index_names(pair.target))?;
    let mut missing = Vec::new();
    for name in wanted.into_iter().filter(|name| !present.contains(name)) {
        let info = pair.source.call(&[b"FT.INFO", &name]).await?;
        let field = |name| info.field("index_definition")?.field(name);
        let is_json = field("key_type").and_then(Value::as_str) == Some("JSON");
        let prefixes = field("prefixes").map_or(&[][..], Value::items);
        let prefixes = prefixes.iter().filter_map(Value::as_bytes).cloned().collect();
        missing.push(Index { name, kind: if is_json { "ReJSON-RL" } else { "hash" }, prefixes });
    }
    Ok(missing)
}

async fn index_names(link: &mut Link) -> Result<Vec<Bytes>, Fault> {
    if !link.has_command("FT._LIST").await? {
        return Ok(Vec::new());
    }
    Ok(link.call(&[b"FT._LIST"]).await?.items().iter().filter_map(Value::as_bytes).cloned().collect())
}
