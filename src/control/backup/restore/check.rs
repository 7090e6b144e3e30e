//! Finds out, without writing, whether the shards can take every key of the files.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;

use super::dump::Dump;
use crate::control::backup::request::Restored;
use crate::control::copy::copier::Copier;
use crate::control::copy::fault::{Fault, quote};
use crate::control::copy::functions;
use crate::control::copy::link::Link;
use crate::control::copy::masters::{Masters, TEMPORARY, about};
use crate::control::copy::pair::Pair;
use crate::control::copy::rehearsal::Rehearsal;
use crate::control::copy::safeguards::{has_database, has_room};
use crate::control::copy::scan::Scan;
use crate::node::sample::SampledKey;
use crate::resp::{self, Value};
use crate::topology::{INTERNAL_PREFIX, ShardId};

/// What a key takes in a node's tables, which `MEMORY USAGE` leaves out.
const TABLE_BYTES: u64 = 16;
/// The `proto-max-bulk-len` of a node that was not told otherwise.
const USUAL_SIZE_LIMIT: usize = 512 << 20;
/// Clashing keys that an error names.
const EXAMPLES: usize = 5;

/// What becomes of a key that exists already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Refuse,
    Replace,
    /// An earlier run on the same files found no such key, so it is that run's or a client's later one.
    Keep,
}

/// The code of each function library, by name.
pub type Libraries = BTreeMap<Bytes, Bytes>;

pub struct Check<'a> {
    masters: &'a Masters,
    existing: Existing,
    targets: BTreeMap<ShardId, Target>,
    totals: Mutex<Totals>,
}

struct Target {
    /// Those that hold keys.
    databases: Vec<u32>,
    has_memory_limit: bool,
}

#[derive(Default)]
struct Totals {
    findings: Findings,
    clashes: u64,
    examples: Vec<String>,
    /// How much more memory each shard with a limit needs.
    growth: BTreeMap<ShardId, i64>,
}

#[derive(Default)]
pub struct Findings {
    pub expected: Restored,
    pub libraries: Libraries,
}

impl<'a> Check<'a> {
    pub async fn begin(masters: &'a Masters, existing: Existing) -> Result<Check<'a>, Fault> {
        let targets = masters.topology.shards.iter().map(|shard| async move {
            let mut link = masters.link(shard.id).await?;
            let info = link.info("default").await?;
            if info.get("cluster_enabled") == Some("1") {
                let what =
                    "is a master of a Redis Cluster; move its slots to a plain shard and remove it first";
                return Err(Fault::Fatal(about(shard, what)));
            }
            let databases = info.keyspace().into_iter().map(|(db, _)| db).collect();
            Ok((shard.id, Target { databases, has_memory_limit: info.number("maxmemory") > Some(0u64) }))
        });
        let targets = try_join_all(targets).await?.into_iter().collect();
        Ok(Check { masters, existing, targets, totals: Mutex::default() })
    }

    pub async fn add(&self, dump: &Dump) -> Result<(), Fault> {
        let mut scan = Scan::open(dump.masters(), TEMPORARY).await?;
        let mut copier = Copier::open(dump.masters(), TEMPORARY).await?;
        let libraries = functions::libraries(&mut copier.source).await?;
        let last_db = scan.databases().last().map_or(0, |database| database.number);
        let has_modules = has_modules(&mut copier.source).await?;
        // A shard that loads whatever the temporary server dumps needs no rehearsal.
        let mut rehearsals = BTreeMap::new();
        for &id in self.targets.keys() {
            let mut pair = copier.pair(id, 0).await?;
            if has_modules || !pair.target.accepts(USUAL_SIZE_LIMIT) || !loads_payloads(&mut pair).await? {
                rehearsals.insert(id, Rehearsal::exhaustive());
            }
            has_database(pair.target, last_db).await?;
        }
        self.totals.lock().findings.libraries.extend(libraries);

        while let Some(page) = scan.page().await? {
            let (db, sorted) = (page.db, dump.sort(page));
            self.totals.lock().findings.expected.left_out_keys += sorted.left_out;
            let owned = sorted.owned.into_iter().map(|group| (group, true));
            for ((id, keys), is_owned) in
                owned.chain(sorted.misplaced.into_iter().map(|group| (group, false)))
            {
                let mut pair = copier.pair(id, db).await?;
                self.add_keys(&mut pair, &keys, is_owned).await?;
                if let Some(rehearsal) = rehearsals.get_mut(&id) {
                    let described = describe(pair.source, keys).await?;
                    rehearsal.run(&mut pair, &described).await?;
                }
            }
        }
        Ok(())
    }

    async fn add_keys(&self, pair: &mut Pair<'_>, keys: &[Bytes], is_owned: bool) -> Result<(), Fault> {
        let (id, db) = (pair.target.shard().id, pair.target.db());
        let target = &self.targets[&id];
        let matters = self.existing != Existing::Replace || target.has_memory_limit;
        let present = match matters && target.databases.contains(&db) {
            true => partition_by_presence(pair.target, keys.to_vec()).await?.0,
            false => Vec::new(),
        };
        let mut growth = 0;
        if target.has_memory_limit {
            let (new, old) = tokio::try_join!(pair.source.sizes(keys), pair.target.sizes(&present))?;
            let total = |sizes: Vec<u64>| sizes.iter().map(|size| size + TABLE_BYTES).sum::<u64>() as i64;
            growth = total(new) - total(old);
        }
        let totals = &mut *self.totals.lock();
        *totals.growth.entry(id).or_default() += growth;
        let kept = if is_owned && self.existing == Existing::Replace { 0 } else { present.len() as u64 };
        let expected = &mut totals.findings.expected;
        expected.keys += keys.len() as u64 - kept;
        expected.kept_keys += kept;
        if !is_owned {
            expected.misplaced_keys += keys.len() as u64;
        } else if self.existing == Existing::Refuse {
            totals.clashes += present.len() as u64;
            let named = present.iter().take(EXAMPLES - totals.examples.len());
            totals.examples.extend(named.map(|key| format!("{} of database {db}", quote(key))));
        }
        Ok(())
    }

    pub async fn conclude(self) -> Result<Findings, Fault> {
        let Totals { findings, clashes, examples, growth } = self.totals.into_inner();
        if clashes > 0 {
            let examples = examples.join(", ");
            let keys = match clashes {
                1 => format!("the key {examples} exists already"),
                _ => format!("{clashes} keys exist already, such as {examples}"),
            };
            return Err(Fault::Fatal(format!("{keys}; --replace overwrites what exists")));
        }
        for &id in self.targets.keys() {
            let mut link = self.masters.link(id).await?;
            has_room(&mut link, growth.get(&id).map_or(0, |&bytes| bytes.max(0) as u64)).await?;
            takes_libraries(&mut link, &findings.libraries, self.existing).await?;
        }
        Ok(findings)
    }
}

async fn takes_libraries(link: &mut Link, libraries: &Libraries, existing: Existing) -> Result<(), Fault> {
    let Some(first) = libraries.keys().next() else { return Ok(()) };
    if !link.has_command("FUNCTION").await? {
        let what =
            format!("cannot load the function library {}, as its server has no functions", quote(first));
        return Err(Fault::Fatal(about(link.shard(), &what)));
    }
    let present = functions::libraries(link).await?;
    let differs = |(name, code): &(&Bytes, &Bytes)| present.get(*name).is_some_and(|own| own != *code);
    match libraries.iter().find(differs).filter(|_| existing != Existing::Replace) {
        Some((name, _)) => Err(Fault::Fatal(format!(
            "the function library {} exists already, with other code; --replace overwrites what exists",
            quote(name)
        ))),
        None => Ok(()),
    }
}

/// Valkey lists its Lua engine, which has no types.
async fn has_modules(server: &mut Link) -> Result<bool, Fault> {
    let modules = server.call(&[b"MODULE", b"LIST"]).await?;
    Ok(modules.items().iter().any(|module| module.field("name").and_then(Value::as_str) != Some("lua")))
}

/// Whether the target reads the temporary server's version of `DUMP`.
pub async fn loads_payloads(pair: &mut Pair<'_>) -> Result<bool, Fault> {
    let key = format!("{INTERNAL_PREFIX}probe").into_bytes();
    pair.source.queue(&[b"SET", &key, b""]);
    let payload = pair.source.call(&[b"DUMP", &key]).await?.as_bytes().cloned().unwrap_or_default();
    // A node decodes the payload, finds that its time has passed, and stores nothing.
    pair.target.queue(&[b"RESTORE", &key, b"1", &payload, b"ABSTTL"]);
    let reply = pair.target.last_reply().await?;
    match pair.target.parse(&reply)? {
        Value::Error(error) if error.contains("payload version") => Ok(false),
        Value::Error(error) => Err(pair.target.refusal(&error)),
        _ => Ok(true),
    }
}

/// Those of `keys` that the node has, and the others.
pub async fn partition_by_presence(
    link: &mut Link,
    keys: Vec<Bytes>,
) -> Result<(Vec<Bytes>, Vec<Bytes>), Fault> {
    // One request settles the usual case.
    link.queue_keys("EXISTS", &keys);
    if link.values().await?.iter().all(|count| count.as_integer() == Some(0)) {
        return Ok((Vec::new(), keys));
    }
    keys.iter().for_each(|key| link.queue(&[b"EXISTS", key]));
    let (mut present, mut absent) = (Vec::new(), Vec::new());
    for (key, reply) in keys.into_iter().zip(link.exchange().await?) {
        match resp::number(&reply).ok_or_else(|| link.unexpected(&reply))? {
            0 => absent.push(key),
            _ => present.push(key),
        }
    }
    Ok((present, absent))
}

pub async fn describe(link: &mut Link, keys: Vec<Bytes>) -> Result<Vec<SampledKey>, Fault> {
    let sizes = link.sizes(&keys).await?;
    keys.iter().for_each(|key| link.queue(&[b"TYPE", key]));
    let (kinds, db) = (link.values().await?, link.db());
    let described = keys.into_iter().zip(sizes).zip(kinds).map(|((name, size), kind)| SampledKey {
        db,
        name,
        weight: 1.0,
        size: Some(size),
        kind: kind.as_str().map(str::to_owned),
    });
    Ok(described.collect())
}
