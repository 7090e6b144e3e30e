//! Judges nodes that no probe watches: those of `keyway check --nodes`, and those that are to be added.

use std::fmt;
use std::net::IpAddr;

use futures_util::future::join_all;

use super::dial::NODE_TIMEOUT;
use super::sentinel;
use crate::config::ShardSeed;
use crate::hub::Settings;
use crate::net::{Connection, Mode, NodeError};
use crate::node::sample::{Detail, sample};
use crate::node::{Capabilities, Description, Flaw, Inspection, Report, Requirements};
use crate::resp::Protocol;
use crate::topology::{Address, CrossShard};

#[derive(Clone, Debug)]
pub struct Finding {
    pub shard: String,
    pub node: Option<Address>,
    pub flaw: Flaw,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let severity = if self.flaw.is_error() { "error" } else { "warning" };
        write!(f, "{severity}: shard {:?}: ", self.shard)?;
        self.node.iter().try_for_each(|node| write!(f, "{node} "))?;
        f.write_str(&self.flaw.message)
    }
}

const EVICTS_JOURNAL: &str = "has a maxmemory-policy of allkeys-*, so it may evict keyway's journal: a request \
    across shards can then stay half done if its proxy dies. A volatile-* policy spares the journal";
/// A node with more keys than this has some that are not keyway's own.
const FEW_KEYS: u64 = 1000;

/// All that one node has told.
pub struct Examined {
    pub address: Address,
    pub report: Report,
    capabilities: Capabilities,
    host: IpAddr,
}

impl Examined {
    pub fn description(&self) -> Description<'_> {
        Description { address: &self.address, report: &self.report, capabilities: &self.capabilities }
    }

    fn is_beside(&self, other: &Examined) -> bool {
        self.host == other.host || (self.host.is_loopback() && other.host.is_loopback())
    }
}

/// Asks the node what the probes would. The error is worded to follow its address.
pub async fn examine(settings: &Settings, address: &Address) -> Result<Examined, String> {
    examine_as(settings, address, false).await
}

async fn examine_as(
    settings: &Settings,
    address: &Address,
    may_be_clustered: bool,
) -> Result<Examined, String> {
    let dialer = &settings.dialer;
    let failed = |error: NodeError| format!("cannot be checked: {error}");
    let opening = Connection::open(dialer, address, "check", Protocol::Resp2, NODE_TIMEOUT);
    let (mut link, handshake) = opening.await.map_err(failed)?;
    if let Some(problem) = handshake.mode().problem_in(may_be_clustered) {
        return Err(problem.to_owned());
    }
    let mut report = Report::read(&handshake.info).ok_or("withholds INFO, which keyway needs")?;
    let mut capabilities = Capabilities::default();
    Capabilities::request_settings(&mut link, &report.version);
    capabilities.receive_settings(&mut link, &report.version).await.map_err(failed)?;
    let inspection = Inspection::run(&mut link, &handshake.info, dialer, &address.host);
    capabilities.inspection = inspection.await.map_err(failed)?;
    if (1..=FEW_KEYS).contains(&report.keys) {
        let (keyspace, mut keys) = (handshake.info.keyspace(), 0);
        if let Ok(true) = sample(&mut link, &keyspace, |_| FEW_KEYS, Detail::Name, |_| keys += 1).await {
            report.keys = keys;
        }
    }
    Ok(Examined { address: address.clone(), report, capabilities, host: link.peer().ip() })
}

/// Why `node` cannot join the shard of `master` and `others`, worded to follow its address.
pub fn objection(
    node: Description,
    requirements: Requirements,
    master: &Address,
    others: &[Description],
) -> Option<String> {
    let errors = |node: Description, others: &[Description]| {
        node.flaws(requirements, master, others).into_iter().filter(Flaw::is_error).map(|flaw| flaw.message)
    };
    // What was wrong with the others before it came is no reason to refuse it.
    let caused = |other: &Description| {
        let before: Vec<_> = errors(*other, &[]).collect();
        let new = errors(*other, &[node]).find(|error| !before.contains(error))?;
        Some(format!("does not fit {}, which {new}", other.address))
    };
    errors(node, others).next().or_else(|| others.iter().find_map(caused))
}

/// Checks the nodes and the Sentinels that the config lists. It changes nothing.
pub async fn check_nodes(settings: &Settings) -> Vec<Finding> {
    let shards = &settings.config.shards;
    let examined = shards
        .iter()
        .map(|shard| join_all(nodes(shard).map(|node| examine_as(settings, node, shard.slots.is_some()))));
    let examined = join_all(examined).await;
    let answering = || examined.iter().flatten().flatten();
    let mut findings = Vec::new();
    for (shard, examined) in shards.iter().zip(&examined) {
        let mut find = |node: Option<&Address>, flaw| {
            findings.push(Finding { shard: shard.name.clone(), node: node.cloned(), flaw });
        };
        let in_cluster = examined.iter().flatten().any(|node| node.report.mode == Mode::Cluster);
        let requirements = Requirements {
            failover: &settings.config.failover,
            replicates: !shard.replicas.is_empty(),
            in_cluster,
        };
        let all: Vec<_> = examined.iter().flatten().map(Examined::description).collect();
        for (address, node) in nodes(shard).zip(examined) {
            let flaws = match node {
                Err(error) => vec![Flaw::error(error)],
                Ok(node) => {
                    let mut flaws = node.description().flaws(requirements, &shard.master, &all);
                    let first = answering().find(|other| other.report.run_id == node.report.run_id);
                    let twin = first.map(|first| &first.address).filter(|first| *first != address);
                    flaws.extend(twin.map(|twin| Flaw::error(format!("is {twin} under another name"))));
                    if node.report.evicts_any_key && settings.config.cross_shard != Some(CrossShard::Refuse) {
                        flaws.push(Flaw::warning(EVICTS_JOURNAL));
                    }
                    flaws
                }
            };
            flaws.into_iter().for_each(|flaw| find(Some(address), flaw));
        }
        if let [Ok(master), replicas @ ..] = examined.as_slice()
            && requirements.replicates
            && replicas.iter().all(|replica| replica.as_ref().is_ok_and(|replica| replica.is_beside(master)))
        {
            let message = "has all its replicas on the same host, whose loss would take the shard's data";
            find(Some(&shard.master), Flaw::warning(message));
        }
        for sentinel in &settings.config.failover.sentinels {
            if let Some(problem) = sentinel_problem(settings, sentinel, &shard.name).await {
                find(None, Flaw::error(format!("the Sentinel {sentinel} {problem}")));
            }
        }
    }
    findings
}

async fn sentinel_problem(settings: &Settings, sentinel: &Address, shard: &str) -> Option<String> {
    let asking = async { sentinel::ask(&mut sentinel::connect(settings, sentinel).await?, shard).await };
    match asking.await {
        Ok(named) => named.is_none().then(|| "knows no master of this name".to_owned()),
        Err(error) => Some(format!("cannot be asked: {error}")),
    }
}

fn nodes(shard: &ShardSeed) -> impl Iterator<Item = &Address> {
    std::iter::once(&shard.master).chain(&shard.replicas)
}
