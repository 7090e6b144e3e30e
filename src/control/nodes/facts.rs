//! Learns what holds for the masters as a whole: their databases, their version and their commands,
//! and the limits of all the nodes.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::dial::NodeDialer;
use crate::command::Learned;
use crate::control::health::{Health, Publisher};
use crate::control::state::Records;
use crate::hub::NodeFacts;
use crate::net::{Connection, Mode, NodeError};
use crate::node::Limits;
use crate::resp::{Protocol, Value};
use crate::topology::{Epoch, Shard, ShardId};

const RETRY: Duration = Duration::from_secs(1);
/// A module can be loaded into a running node.
const REFRESH: Duration = Duration::from_secs(60);
/// More than any node has; bounds the search where `CONFIG` is withheld.
const MAX_DATABASES: u32 = 1 << 16;

#[derive(PartialEq)]
struct MasterFacts {
    databases: u32,
    build: Build,
}

/// Masters that agree in this have the same commands. The reply to `COMMAND` is large, so one of them is asked.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Build {
    redis_version: String,
    valkey_version: String,
    commands: Option<i64>,
    /// Each by name and version.
    modules: BTreeSet<(String, Option<i64>)>,
}

struct Asked {
    master_since: Epoch,
    at: Instant,
    facts: MasterFacts,
}

/// Notifies `first_round` once every master has been asked.
pub async fn run(
    records: Records,
    health: Health,
    dialer: NodeDialer,
    publisher: Arc<Publisher>,
    first_round: Arc<Notify>,
) {
    let facts = Facts { publisher: &publisher, latest: Mutex::default() };
    tokio::join!(follow_masters(&facts, &records, &dialer, &first_round), follow_limits(&facts, &health));
}

/// What the workers have been told.
struct Facts<'a> {
    publisher: &'a Publisher,
    latest: Mutex<NodeFacts>,
}

impl Facts<'_> {
    fn publish(&self, edit: impl FnOnce(&mut NodeFacts)) {
        let mut latest = self.latest.lock();
        edit(&mut latest);
        self.publisher.set_facts(latest.clone());
        self.publisher.publish();
    }
}

/// Replicas count too: they answer reads, and can become masters.
async fn follow_limits(facts: &Facts<'_>, health: &Health) {
    let mut nodes = health.changes();
    loop {
        let limits = (nodes.borrow_and_update().values().map(|node| node.capabilities.limits))
            .fold(Limits::default(), Limits::tightest);
        if facts.latest.lock().limits != limits {
            facts.publish(|facts| facts.limits = limits);
        }
        // The sender lives as long as `health`, so this cannot fail.
        let _ = nodes.changed().await;
    }
}

async fn follow_masters(published: &Facts<'_>, records: &Records, dialer: &NodeDialer, first_round: &Notify) {
    let mut records = records.subscribe();
    let mut known: HashMap<ShardId, Asked> = HashMap::new();
    let (mut commands, mut builds) = (Learned::default(), HashSet::new());
    loop {
        let record = records.borrow_and_update().clone();
        let count = known.len();
        known.retain(|&id, _| record.topology.shard(id).is_some());
        if known.len() != count {
            publish(published, &known, &commands);
        }
        let is_fresh = |shard: &Shard| {
            known
                .get(&shard.id)
                .is_some_and(|own| own.master_since == shard.master_since && own.at.elapsed() < REFRESH)
        };
        let mut answers = FuturesUnordered::new();
        // Reading a reply to `COMMAND` would lengthen the wait of a shard that is changing master.
        let is_due = |shard: &&Shard| !is_fresh(shard) && !record.holds.shards.contains_key(&shard.id);
        for shard in record.topology.shards.iter().filter(is_due) {
            answers.push(async move { (shard, ask(dialer, shard).await) });
        }
        while let Some((shard, answer)) = answers.next().await {
            let Ok((facts, mut link)) = answer else { continue };
            let mut changed = known.get(&shard.id).is_none_or(|old| old.facts != facts);
            if !builds.contains(&facts.build) {
                let Ok(reply) = link.call_if_allowed(&["COMMAND"]).await else { continue };
                if let Some(reply) = reply {
                    commands.add(&reply);
                    changed = builds.insert(facts.build.clone());
                }
            }
            known.insert(shard.id, Asked { master_since: shard.master_since, at: Instant::now(), facts });
            if changed {
                publish(published, &known, &commands);
            }
        }
        first_round.notify_one();
        let _ = tokio::time::timeout(RETRY, records.changed()).await;
    }
}

fn publish(published: &Facts, known: &HashMap<ShardId, Asked>, commands: &Learned) {
    let (masters, default) = (known.values().map(|asked| &asked.facts), NodeFacts::default());
    let numbers =
        |version: &&String| version.split('.').map(|part| part.parse().unwrap_or(0)).collect::<Vec<u32>>();
    let versions =
        masters.clone().map(|facts| &facts.build.redis_version).filter(|version| !version.is_empty());
    let valkey_versions = masters.clone().map(|facts| &facts.build.valkey_version);
    published.publish(|facts| {
        facts.databases = masters.map(|facts| facts.databases).min().unwrap_or(default.databases);
        facts.version = versions.min_by_key(numbers).cloned().unwrap_or(default.version);
        facts.valkey_version = valkey_versions.min_by_key(numbers).cloned().unwrap_or_default();
        facts.commands = commands.clone();
    });
}

async fn ask(dialer: &NodeDialer, shard: &Shard) -> Result<(MasterFacts, Connection), NodeError> {
    let (mut link, handshake) = dialer.connect(&shard.master, "facts", Protocol::Resp2).await?;
    let modules = link.call_if_allowed(&["MODULE", "LIST"]).await?.unwrap_or(Value::Null);
    let module = |module: &Value| {
        Some((module.field("name")?.as_str()?.to_owned(), module.field("ver")?.as_integer()))
    };
    let build = Build {
        redis_version: handshake.info.get("redis_version").unwrap_or_default().to_owned(),
        valkey_version: handshake.info.get("valkey_version").unwrap_or_default().to_owned(),
        commands: link.call_if_allowed(&["COMMAND", "COUNT"]).await?.and_then(|count| count.as_integer()),
        modules: modules.items().iter().filter_map(module).collect(),
    };
    Ok((MasterFacts { databases: databases(&mut link, handshake.mode()).await?, build }, link))
}

async fn databases(link: &mut Connection, mode: Mode) -> Result<u32, NodeError> {
    let setting = link.call_if_allowed(&["CONFIG", "GET", "databases"]).await?;
    // A cluster's node has fewer than its setting may say.
    let setting = setting.filter(|_| mode != Mode::Cluster);
    if let Some(count) = setting.and_then(|reply| reply.field("databases")?.as_integer()?.try_into().ok()) {
        return Ok(count);
    }
    let (mut present, mut absent) = (0, MAX_DATABASES);
    while present + 1 < absent {
        let middle = u32::midpoint(present, absent);
        match link.call_if_allowed(&["SELECT", &middle.to_string()]).await? {
            Some(_) => present = middle,
            None => absent = middle,
        }
    }
    Ok(absent)
}
