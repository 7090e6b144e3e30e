//! Finds what is wrong with a node. `keyway check`, adding a node, the status and the metrics all use it, so
//! they agree.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::rights::Denial;
use super::{Capabilities, Report};
use crate::config::{Failover, RewriteConfig};
use crate::topology::Address;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Serving or failover would not work. Such a node cannot be added.
    Error,
    Warning,
}

/// Something about a node that spoils serving, a failover or a move.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub struct Flaw {
    pub severity: Severity,
    /// Worded to follow the node's address.
    pub message: String,
}

impl Flaw {
    pub fn error(message: impl Into<String>) -> Flaw {
        Flaw { severity: Severity::Error, message: message.into() }
    }

    pub fn warning(message: impl Into<String>) -> Flaw {
        Flaw { severity: Severity::Warning, message: message.into() }
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }
}

/// What keyway asks of one node.
#[derive(Clone, Copy)]
pub struct Requirements<'a> {
    pub failover: &'a Failover,
    /// Its shard has replicas, so that it may have to follow another node.
    pub replicates: bool,
    /// Its shard is a Redis Cluster's, which sets the roles.
    pub in_cluster: bool,
}

impl Requirements<'_> {
    fn changes_roles(self) -> bool {
        self.replicates && !self.in_cluster && self.failover.enabled && self.failover.sentinels.is_empty()
    }
}

#[derive(Clone, Copy)]
pub struct Description<'a> {
    pub address: &'a Address,
    pub report: &'a Report,
    pub capabilities: &'a Capabilities,
}

impl Description<'_> {
    /// Why it does not take writes, if it does not. For any but `master`, only its disk counts.
    pub fn write_refusal(self, master: &Address) -> Option<&'static str> {
        let Description { report, capabilities: Capabilities { writes, inspection, .. }, .. } = self;
        Some(if report.snapshot_failed && !writes.ignores_failed_snapshot {
            "refuses writes, since it failed to save a snapshot (MISCONF); look at its disk and its log"
        } else if report.log_failed {
            "refuses writes, since it cannot write its append-only file (MISCONF); look at its disk"
        } else if self.address != master || !report.is_master() {
            return None;
        } else if report.good_replicas.is_some_and(|good| good < writes.min_replicas.max(1)) {
            "refuses writes, since it has fewer replicas than its min-replicas-to-write (NOREPLICAS)"
        } else if report.is_full {
            "refuses writes, since it is at its maxmemory with nothing to evict (OOM)"
        } else if inspection.lacks("SET") && inspection.lacks("DEL") {
            "refuses writes from keyway's user (NOPERM); give that user +@write"
        } else {
            return None;
        })
    }

    /// All that is wrong with it. `others` are the rest of its shard, `master` among them if it is a replica.
    pub fn flaws(self, requirements: Requirements, master: &Address, others: &[Description]) -> Vec<Flaw> {
        if let Some(problem) = self.report.mode.problem_in(requirements.in_cluster) {
            return vec![Flaw::error(problem)];
        }
        let mut flaws = Vec::from_iter(self.write_refusal(master).map(Flaw::error));
        flaws.extend(self.age());
        flaws.extend(self.denials(requirements));
        if requirements.replicates {
            flaws.extend(self.as_replica(requirements));
        }
        for other in others.iter().filter(|other| other.address != self.address) {
            flaws.extend(self.as_follower_of(*other, other.address == master, requirements));
        }
        flaws.dedup();
        flaws
    }

    fn age(self) -> Option<Flaw> {
        let version = &self.report.version;
        let lost =
            "slots cannot move off it or onto it, and a switchover cannot stop writers that bypass keyway";
        let more = if version.is_at_least((6, 0)) { "" } else { "it has no fence and no RESP3, " };
        (!version.is_at_least((6, 2)))
            .then(|| Flaw::warning(format!("runs {version}, which is older than 6.2: {more}{lost}")))
    }

    fn denials(self, requirements: Requirements) -> impl Iterator<Item = Flaw> {
        let denials = self.capabilities.inspection.denials.iter();
        let (keys, others): (Vec<_>, Vec<_>) = denials.partition(|(_, denial)| *denial == Denial::Key);
        let keys = (!keys.is_empty()).then(|| {
            Flaw::warning("denies keyway's user some keys: clients cannot use them, and they stop a move")
        });
        let others = others.into_iter().filter_map(move |&(need, denial)| {
            let is_vital = need.command == "REPLICAOF";
            if is_vital && !requirements.changes_roles() {
                return None;
            }
            let message = match denial {
                Denial::Channel => format!("denies keyway's user its channels: {}; give it `&*`", need.loss),
                _ => format!("is missing the command {}: {}", need.command, need.loss),
            };
            Some(if is_vital { Flaw::error(message) } else { Flaw::warning(message) })
        });
        others.chain(keys)
    }

    fn as_replica(self, requirements: Requirements) -> Vec<Flaw> {
        let Capabilities { inspection, writes, .. } = self.capabilities;
        let mut flaws = Vec::new();
        if inspection.lacks_masterauth {
            flaws.push(Flaw::error("needs a password but has no masterauth, so as a replica it cannot sync"));
        }
        if writes.writable_replica {
            flaws.push(Flaw::warning(
                "has `replica-read-only no`: writes that reach it as a replica are lost",
            ));
        }
        let rewrite = requirements.failover.rewrite_config;
        if !requirements.changes_roles() || rewrite == RewriteConfig::Never {
            return flaws;
        }
        const FORGETS: &str = "failover works, but the node forgets its role at a restart";
        if let Some(lack) = inspection.unsaved {
            flaws.push(Flaw::warning(format!("has {lack}: {FORGETS}")));
        } else if let Some(hazard) = &inspection.rewrite_hazard {
            let loss = match rewrite {
                RewriteConfig::Always => {
                    "with rewrite_config = \"always\", it may not start after a change of role"
                }
                _ => &format!(
                    "keyway will not run CONFIG REWRITE, which could keep it from starting, so {FORGETS}"
                ),
            };
            flaws.push(Flaw::warning(format!("{hazard}: {loss}")));
        }
        flaws
    }

    /// Any node of a shard can become its master.
    fn as_follower_of(self, other: Description, is_master: bool, requirements: Requirements) -> Option<Flaw> {
        let (own, others) = (&self.report.version, &other.report.version);
        let (ports, address) = (&self.capabilities.ports, other.address);
        if is_master && !own.can_follow(others) {
            let advice = "it cannot load that server's snapshots; give both the same server";
            Some(Flaw::error(format!("runs {own}, and cannot follow a master that runs {others}: {advice}")))
        } else if requirements.changes_roles()
            && other.capabilities.ports.for_follower(ports, address.port).is_none()
        {
            let (value, port) =
                if ports.replicates_over_tls == Some(true) { ("yes", "TLS") } else { ("no", "plain") };
            Some(Flaw::error(format!(
                "has `tls-replication {value}`, so it cannot follow {address}, which has no {port} port"
            )))
        } else {
            None
        }
    }
}
