//! `keyway status`: the verdict first, then the nodes, the fleet and what is under way.

use anyhow::Result;
use serde::Deserialize;
use serde_json::Value;

use super::client::Client;
use super::follow;
use super::output::{bytes, count, one_line, several, word};
use super::table::Table;
use crate::control::api::{Finding, LossNotice, Operation, ProxyInfo, TopologyDocument};
use crate::control::health::{NodeStatus, Refusals};
use crate::node::Flaw;
use crate::topology::{Algorithm, CrossShard};

#[derive(Deserialize)]
struct Status {
    #[serde(flatten)]
    topology: TopologyDocument,
    nodes: Vec<NodeStatus>,
    proxies: Vec<ProxyInfo>,
    operations: Vec<Operation>,
    #[serde(default)]
    losses: Vec<LossNotice>,
    #[serde(default)]
    refusals: Refusals,
}

pub async fn show(client: &Client) -> Result<()> {
    let get = |path| client.get::<Value>(path);
    let (mut status, nodes, proxies, operations): (serde_json::Map<_, _>, _, _, _) =
        tokio::try_join!(client.get("/topology"), get("/nodes"), get("/proxies"), get("/operations"))?;
    let rest = [("nodes", nodes), ("proxies", proxies), ("operations", operations)];
    status.extend(rest.map(|(name, answer)| (name.to_owned(), answer)));
    // An older proxy lacks these routes.
    for name in ["losses", "refusals"] {
        status.extend(client.get(&format!("/{name}")).await.ok().map(|answer| (name.to_owned(), answer)));
    }
    client.show(status.into(), render)
}

fn render(mut status: Status) -> String {
    status.operations.retain(Operation::is_running);
    let mut sections =
        vec![headline(&status), nodes(&status).to_string(), proxies(&status.proxies).to_string()];
    sections.extend(Some(flaws(&status.nodes)).filter(|flaws| !flaws.is_empty()));
    sections.extend(refusals(&status.refusals));
    sections.extend(status.losses.iter().map(loss));
    if !status.operations.is_empty() {
        sections.push(operations(&status.operations).to_string());
    }
    sections.join("\n")
}

fn headline(Status { topology, nodes, refusals, .. }: &Status) -> String {
    let unhealthy = |role| nodes.iter().filter(|node| node.role == role && !node.healthy).count();
    let read_only = nodes.iter().filter(|node| node.role == "master" && node.refuses_writes).count();
    let unfit = nodes.iter().filter(|node| node.flaws.iter().any(Flaw::is_error)).count();
    let verdict = match (unhealthy("master"), unhealthy("replica")) {
        (0, 0) if unfit == 0 && refusals.rising => "DEGRADED: refused requests are rising".to_owned(),
        (0, 0) if unfit == 0 => "healthy".to_owned(),
        (0, 0) => format!("DEGRADED: {} with errors", several(unfit, "node")),
        (0, replicas) => format!("DEGRADED: {} in trouble", several(replicas, "replica")),
        (masters, _) if masters == read_only => {
            format!("DOWN: {} refusing writes", several(masters, "master"))
        }
        (masters, _) => format!("DOWN: {} not serving", several(masters, "master")),
    };
    let frozen = if topology.frozen { "FROZEN: nothing fails over until `keyway unfreeze`\n" } else { "" };
    let cross_shard = match topology.cross_shard.unwrap_or_default() {
        CrossShard::Atomic => "cross_shard is atomic",
        CrossShard::Refuse if topology.shards.iter().any(|shard| shard.in_cluster) => {
            "cross_shard is refuse for as long as a shard is a Redis Cluster's"
        }
        CrossShard::Refuse => {
            "cross_shard is refuse; `keyway placement --cross-shard atomic` serves requests across shards"
        }
    };
    format!(
        "{verdict}; {} placed by {}, {}, epoch {}\n{frozen}{cross_shard}\n",
        several(topology.shards.len(), "shard"),
        word(&topology.placement.algorithm),
        several(topology.pins.len(), "pin"),
        topology.epoch.0,
    )
}

fn nodes(Status { topology, nodes, .. }: &Status) -> Table<9> {
    let has_slots = topology.placement.algorithm == Algorithm::Slots;
    let row = |node: &NodeStatus| {
        let shard = topology.shards.iter().find(|shard| shard.name == node.shard && node.role == "master");
        let share = shard.map(|shard| if has_slots { shard.slots.len() as u64 } else { shard.weight.into() });
        let limit = (node.max_memory > 0).then(|| format!(" of {}", bytes(node.max_memory)));
        let figure = |text: String| if node.up { text } else { "-".to_owned() };
        let upstream = node.upstream.as_ref().map(|upstream| format!(", follows {upstream}"));
        [
            node.shard.clone(),
            node.address.clone(),
            node.role.clone(),
            share.map_or("-".to_owned(), count),
            figure(count(node.keys)),
            figure(bytes(node.used_memory) + &limit.unwrap_or_default()),
            node.load.map_or("-".to_owned(), |load| format!("{:.0}%", load * 100.0)),
            if node.role == "master" { "-".to_owned() } else { figure(bytes(node.lag_bytes)) },
            node.problem.clone().unwrap_or("ok".to_owned()) + &upstream.unwrap_or_default(),
        ]
    };
    let share = if has_slots { ">SLOTS" } else { ">WEIGHT" };
    Table::new(
        ["SHARD", "NODE", "ROLE", share, ">KEYS", ">MEMORY", ">LOAD", ">LAG", "HEALTH"],
        nodes.iter().map(row),
    )
}

/// The lines that `keyway check --nodes` would print, less those that the table has.
fn flaws(nodes: &[NodeStatus]) -> String {
    let lines = nodes.iter().flat_map(|node| {
        node.flaws.iter().filter(|flaw| node.problem.as_ref() != Some(&flaw.message)).map(|flaw| {
            let (shard, address) = (node.shard.clone(), node.address.parse().ok());
            one_line(&Finding { shard, node: address, flaw: flaw.clone() }.to_string()) + "\n"
        })
    });
    lines.collect()
}

fn refusals(
    Refusals { last_minute, usual_per_minute, rising, kinds, latest, .. }: &Refusals,
) -> Option<String> {
    let kinds: Vec<_> =
        kinds.iter().map(|(kind, number)| format!("{} {}", count(*number), one_line(kind))).collect();
    (*last_minute > 0).then(|| {
        format!(
            "{} refused in the last minute ({}), {} {usual_per_minute:.0} a minute before\n{}",
            several(*last_minute, "request"),
            kinds.join(", "),
            if *rising { "RISING from" } else { "against" },
            latest.iter().map(|text| format!("the latest: {}\n", one_line(text))).collect::<String>(),
        )
    })
}

fn loss(LossNotice { shard, time, message, .. }: &LossNotice) -> String {
    format!("DATA LOSS on shard {shard} at {time}: {message}. `keyway dismiss {shard}` removes this notice\n")
}

fn proxies(proxies: &[ProxyInfo]) -> Table<4> {
    let row = |proxy: &ProxyInfo| {
        let role = if proxy.leader { "leader" } else { "member" };
        [proxy.id.clone(), proxy.admin.clone(), role.to_owned(), proxy.epoch.to_string()]
    };
    Table::new(["PROXY", "ADMIN", "ROLE", ">EPOCH"], proxies.iter().map(row))
}

pub fn operations(operations: &[Operation]) -> Table<5> {
    let row = |operation: &Operation| {
        let running = operation.is_running().then(|| follow::describe(&operation.progress));
        [
            operation.id.to_string(),
            operation.started.clone(),
            word(&operation.state),
            operation.summary.clone(),
            running.or(operation.error.clone()).unwrap_or_default(),
        ]
    };
    Table::new([">OPERATION", "STARTED", "STATE", "WHAT", "DETAIL"], operations.iter().map(row))
}
