//! `keyway check --nodes`: what about the nodes would spoil serving, a failover or a move.

use std::net::IpAddr;
use std::{fmt, fs};

use futures_util::future::join_all;
use serde::Serialize;

use super::sentinels;
use super::step::manages;
use crate::config::ShardSeed;
use crate::control::context::NODE_TIMEOUT;
use crate::control::health::Report;
use crate::hub::Settings;
use crate::net::{Connection, NodeError};
use crate::resp::{Info, Protocol, Value};
use crate::topology::Address;

/// Each command, with arguments that `ACL DRYRUN` accepts, and what is lost without it.
const COMMANDS: [(&str, Severity, &str); 14] = [
    ("REPLICAOF NO ONE", Severity::Error, "keyway cannot change its role"),
    ("CLIENT SETNAME a", Severity::Warning, "links cannot be named, and so not fenced"),
    ("CLIENT KILL ID 1", Severity::Warning, "stale links cannot be ended, nor a silent master tested"),
    ("CLIENT PAUSE 1", Severity::Warning, "a switchover cannot stop writers that bypass keyway"),
    ("CLIENT UNBLOCK 1", Severity::Warning, "blocked commands hold up switchovers and moves"),
    ("CLIENT TRACKING ON", Severity::Warning, "slots cannot move off it"),
    ("CONFIG REWRITE", Severity::Warning, "failover works, but the node forgets its role at a restart"),
    ("ACL SETUSER a", Severity::Warning, "it cannot be fenced against a proxy that is out of date"),
    (
        "PUBLISH __keyway__:heartbeat a",
        Severity::Warning,
        "there is no heartbeat, which \"replicated\" needs",
    ),
    ("WAIT 0 0", Severity::Warning, "\"replicated\" cannot acknowledge a write"),
    ("SCAN 0", Severity::Warning, "slots cannot move off it"),
    ("DUMP a", Severity::Warning, "slots cannot move off it"),
    ("RESTORE a 0 a", Severity::Warning, "slots cannot move onto it"),
    ("MONITOR", Severity::Warning, "`keyway advise` cannot see its traffic"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Serving or failover would not work.
    Error,
    Warning,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub severity: Severity,
    pub shard: String,
    pub node: Option<Address>,
    pub message: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let severity = if self.severity == Severity::Error { "error" } else { "warning" };
        write!(f, "{severity}: shard {:?}: ", self.shard)?;
        self.node.iter().try_for_each(|node| write!(f, "{node} "))?;
        f.write_str(&self.message)
    }
}

/// What is wrong with one node, each worded to follow its address.
pub type Flaws = Vec<(Severity, String)>;

/// What one node has told.
pub struct Inspection {
    pub report: Report,
    pub flaws: Flaws,
    host: IpAddr,
}

/// Checks the nodes and the Sentinels that the config lists. It changes nothing.
pub async fn check_nodes(settings: &Settings) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut processes: Vec<(String, &Address)> = Vec::new();
    let shards = &settings.config.shards;
    let inspected = join_all(shards.iter().map(|shard| {
        join_all(nodes(shard).map(|address| inspect(settings, address, !shard.replicas.is_empty())))
    }));
    for (shard, inspected) in shards.iter().zip(inspected.await) {
        let mut find = |severity, node: Option<&Address>, message| {
            findings.push(Finding { severity, shard: shard.name.clone(), node: node.cloned(), message });
        };
        for (address, inspection) in nodes(shard).zip(&inspected) {
            let Inspection { report, flaws, .. } = match inspection {
                Ok(inspection) => inspection,
                Err(error) => {
                    find(Severity::Error, Some(address), format!("cannot be checked: {error}"));
                    continue;
                }
            };
            flaws.iter().for_each(|(severity, flaw)| find(*severity, Some(address), flaw.clone()));
            if let Some((_, first)) = processes.iter().find(|(run_id, _)| *run_id == report.run_id) {
                find(Severity::Error, Some(address), format!("is {first} under another name"));
            }
            processes.push((report.run_id.clone(), address));
        }
        if let [Ok(master), replicas @ ..] = inspected.as_slice() {
            let answering =
                || shard.replicas.iter().zip(replicas).filter_map(|(at, r)| Some((at, r.as_ref().ok()?)));
            for (address, replica) in answering() {
                let (own, other) = (&replica.report.version, &master.report.version);
                if !own.can_follow(other) {
                    find(
                        Severity::Error,
                        Some(address),
                        format!("runs {own}, and cannot follow a master that runs {other}"),
                    );
                }
            }
            let is_beside = |replica: &Inspection| {
                replica.host == master.host || (replica.host.is_loopback() && master.host.is_loopback())
            };
            if !replicas.is_empty() && replicas.iter().all(|replica| replica.as_ref().is_ok_and(is_beside)) {
                let message = "has all its replicas on the same host, whose loss would take the shard's data";
                find(Severity::Warning, Some(&shard.master), message.to_owned());
            }
        }
        for sentinel in &settings.config.failover.sentinels {
            let asking = async {
                sentinels::ask(&mut sentinels::connect(settings, sentinel).await?, &shard.name).await
            };
            match asking.await {
                Ok(Some(_)) => {}
                Ok(None) => find(
                    Severity::Error,
                    None,
                    format!("the Sentinel {sentinel} knows no master of this name"),
                ),
                Err(error) => {
                    find(Severity::Error, None, format!("the Sentinel {sentinel} cannot be asked: {error}"))
                }
            }
        }
    }
    findings
}

/// The errors of those of `nodes` that answer. The probes tell of those that do not.
pub async fn hazards(settings: &Settings, nodes: impl Iterator<Item = &Address>) -> Vec<String> {
    let inspected = join_all(nodes.map(async |address| (address, inspect(settings, address, true).await)));
    let mut hazards = Vec::new();
    for (address, inspection) in inspected.await {
        let errors =
            inspection.into_iter().flat_map(|node| node.flaws).filter(|(s, _)| *s == Severity::Error);
        hazards.extend(errors.map(|(_, flaw)| format!("{address} {flaw}")));
    }
    hazards
}

/// `replicates`: its shard has replicas, so that it may have to follow another node.
pub async fn inspect(
    settings: &Settings,
    address: &Address,
    replicates: bool,
) -> Result<Inspection, NodeError> {
    let (mut link, greeting) =
        Connection::open(&settings.dialer, address, "check", Protocol::Resp2, NODE_TIMEOUT).await?;
    let report =
        Report::read(&greeting.info).ok_or_else(|| NodeError::refused("no INFO, which keyway needs"))?;
    let changes_roles = replicates && manages(&settings.config.failover);
    let user = settings.dialer.credentials.as_ref().and_then(|login| login.username.as_deref());
    let mut flaws = Flaws::new();
    if greeting.info.get("cluster_enabled") == Some("1") {
        let flaw = "is in cluster mode; keyway needs nodes with `cluster-enabled no`";
        flaws.push((Severity::Error, flaw.to_owned()));
    }
    for (command, severity, loss) in COMMANDS {
        let words: Vec<_> = command.split(' ').collect();
        if (changes_roles || words[0] != "REPLICAOF")
            && !allows(&mut link, user.unwrap_or("default"), &words).await?
        {
            let has_subcommand = matches!(words[0], "CLIENT" | "CONFIG" | "ACL");
            let name = words[..1 + usize::from(has_subcommand)].join(" ");
            flaws.push((severity, format!("is missing the command {name}: {loss}")));
        }
    }
    if changes_roles && let Some(lack) = unsaved(&greeting.info, link.peer().ip()) {
        let flaw = format!("has {lack}: failover works, but the node forgets its role at a restart");
        flaws.push((Severity::Warning, flaw));
    }
    let masterauth = optional(link.call(&["CONFIG", "GET", "masterauth"]).await)?;
    let lacks_masterauth =
        masterauth.field("masterauth").and_then(Value::as_bytes).is_some_and(|a| a.is_empty());
    if replicates && lacks_masterauth && needs_login(settings, address, &link).await? {
        let flaw = "needs a password but has no masterauth, so as a replica it cannot sync";
        flaws.push((Severity::Error, flaw.to_owned()));
    }
    Ok(Inspection { report, flaws, host: link.peer().ip() })
}

/// What keeps `CONFIG REWRITE` from working. Short of trying it, only a file on this host shows its mode.
fn unsaved(info: &Info, host: IpAddr) -> Option<&'static str> {
    let file = info.get("config_file")?;
    let is_read_only = || fs::metadata(file).is_ok_and(|file| file.permissions().readonly());
    match file {
        "" => Some("no config file"),
        _ => (host.is_loopback() && is_read_only()).then_some("a read-only config file"),
    }
}

fn nodes(shard: &ShardSeed) -> impl Iterator<Item = &Address> {
    std::iter::once(&shard.master).chain(&shard.replicas)
}

/// Whether the command exists and `user` may run it, as far as the node will say.
async fn allows(link: &mut Connection, user: &str, words: &[&str]) -> Result<bool, NodeError> {
    let known = optional(link.call(&["COMMAND", "INFO", words[0]]).await)?;
    let verdict = optional(link.call(&[&["ACL", "DRYRUN", user], words].concat()).await)?;
    Ok(known.items() != [Value::Null] && verdict.as_str().is_none_or(|verdict| verdict == "OK"))
}

async fn needs_login(settings: &Settings, address: &Address, link: &Connection) -> Result<bool, NodeError> {
    let mut anonymous =
        Connection::connect(&settings.dialer, &address.host, &[link.peer()], NODE_TIMEOUT).await?;
    Ok(optional(anonymous.call(&["PING"]).await)? == Value::Null)
}

/// An error reply as no reply.
fn optional(reply: Result<Value, NodeError>) -> Result<Value, NodeError> {
    if let Err(NodeError::Refused(_)) = reply { Ok(Value::Null) } else { reply }
}
