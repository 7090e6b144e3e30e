//! What a node can do, as far as its settings say.

use super::{Inspection, Version};
use crate::net::{Connection, Mode, NodeError};
use crate::resp::Value;

const SETTINGS: [&str; 10] = [
    "port",
    "tls-port",
    "tls-replication",
    "proto-max-bulk-len",
    "client-query-buffer-limit",
    "client-output-buffer-limit",
    "stop-writes-on-bgsave-error",
    "save",
    "min-replicas-to-write",
    "replica-read-only",
];

/// What a node withholds is left at its default.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Capabilities {
    /// Also known of a server that gives no report.
    pub mode: Mode,
    pub ports: Ports,
    pub limits: Limits,
    pub writes: WriteRules,
    /// Whether its `save` setting makes it write snapshots by itself.
    pub has_save_points: bool,
    pub inspection: Inspection,
}

impl Capabilities {
    /// Queues the questions that [`Capabilities::receive_settings`] sends.
    pub fn request_settings(link: &mut Connection, version: &Version) {
        batches(version).for_each(|names| link.queue(&[&["CONFIG", "GET"], names].concat()));
    }

    /// Takes in the node's settings, in one round trip. False if it does not tell them.
    pub async fn receive_settings(
        &mut self,
        link: &mut Connection,
        version: &Version,
    ) -> Result<bool, NodeError> {
        link.flush().await?;
        let mut replies = Vec::new();
        for _ in batches(version) {
            replies.push(link.reply().await?);
        }
        let pairs = replies.iter().flat_map(|reply| reply.items().chunks_exact(2));
        let pairs: Vec<_> = pairs.filter_map(|pair| pair[0].as_str().zip(pair[1].as_str())).collect();
        if pairs.is_empty()
            || replies.iter().any(|reply| matches!(reply, Value::Error(e) if e.starts_with("BUSY")))
        {
            return Ok(false);
        }
        self.take_settings(&pairs, link.is_tls());
        Ok(true)
    }

    fn take_settings(&mut self, pairs: &[(&str, &str)], reached_over_tls: bool) {
        let text = |name: &str| pairs.iter().find(|(key, _)| *key == name).map(|&(_, value)| value);
        let number = |name| text(name)?.parse::<u64>().ok().filter(|&number| number != 0);
        let port = |name| number(name)?.try_into().ok();
        // Each class is followed by its hard limit, its soft limit and the seconds for that.
        let output = |class| {
            let words = text("client-output-buffer-limit")?.split(' ');
            words.skip_while(|word| *word != class).nth(1)?.parse().ok().filter(|&limit| limit != 0)
        };
        self.ports = Ports {
            plain: port("port"),
            tls: port("tls-port"),
            replicates_over_tls: text("tls-replication").map(|value| value == "yes"),
            reached_over_tls,
        };
        self.limits = Limits {
            max_bulk: number("proto-max-bulk-len"),
            max_request: number("client-query-buffer-limit"),
            max_output: output("normal"),
            max_pubsub_output: output("pubsub"),
        };
        self.has_save_points = text("save").is_some_and(|points| !points.is_empty());
        self.writes = WriteRules {
            ignores_failed_snapshot: text("stop-writes-on-bgsave-error") == Some("no")
                || text("save") == Some(""),
            min_replicas: number("min-replicas-to-write").unwrap_or(0),
            writable_replica: text("replica-read-only") == Some("no"),
        };
    }
}

/// Before Redis 7, `CONFIG GET` takes one name.
fn batches(version: &Version) -> impl Iterator<Item = &'static [&'static str]> {
    SETTINGS.chunks(if version.is_at_least((7, 0)) { SETTINGS.len() } else { 1 })
}

/// The sizes in bytes beyond which a node closes a link; `None` for no known limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    /// `proto-max-bulk-len`
    pub max_bulk: Option<u64>,
    /// `client-query-buffer-limit`
    pub max_request: Option<u64>,
    /// The hard `client-output-buffer-limit` for normal clients.
    pub max_output: Option<u64>,
    /// The same for subscribers.
    pub max_pubsub_output: Option<u64>,
}

impl Limits {
    /// What both nodes allow.
    pub fn tightest(self, other: Limits) -> Limits {
        let least = |one: Option<u64>, other| one.into_iter().chain(other).min();
        Limits {
            max_bulk: least(self.max_bulk, other.max_bulk),
            max_request: least(self.max_request, other.max_request),
            max_output: least(self.max_output, other.max_output),
            max_pubsub_output: least(self.max_pubsub_output, other.max_pubsub_output),
        }
    }
}

/// The settings that decide when a node takes writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WriteRules {
    pub ignores_failed_snapshot: bool,
    pub min_replicas: u64,
    pub writable_replica: bool,
}

/// Where a node listens, and how it dials a master.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ports {
    pub plain: Option<u16>,
    pub tls: Option<u16>,
    /// Its `tls-replication`.
    pub replicates_over_tls: Option<bool>,
    /// Whether keyway's own links to it use TLS.
    pub reached_over_tls: bool,
}

impl Ports {
    /// The port to name in `follower`'s `REPLICAOF` for this node, which keyway reaches on `listed`.
    /// `None` if it has no port that speaks what the follower dials with.
    pub fn for_follower(&self, follower: &Ports, listed: u16) -> Option<u16> {
        let withheld = self.plain.is_none() && self.tls.is_none();
        match follower.replicates_over_tls {
            Some(tls) if tls != self.reached_over_tls && !withheld => self.other(),
            _ => Some(listed),
        }
    }

    /// The port that keyway does not use, by which a follower may know the node.
    pub fn other(&self) -> Option<u16> {
        if self.reached_over_tls { self.plain } else { self.tls }
    }
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(reply: &Value) {
    let pairs = reply.items().chunks_exact(2).filter_map(|pair| pair[0].as_str().zip(pair[1].as_str()));
    Capabilities::default().take_settings(&Vec::from_iter(pairs), false);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limits_ignore_what_is_unlimited_or_withheld() {
        let limits = |pairs: &[(&str, &str)]| {
            let mut capabilities = Capabilities::default();
            capabilities.take_settings(pairs, false);
            capabilities.limits
        };
        let output = |value| ("client-output-buffer-limit", value);
        let one =
            limits(&[("proto-max-bulk-len", "100"), output("normal 0 5 5 slave 1 1 1 pubsub 300 8 60")]);
        let other =
            limits(&[("proto-max-bulk-len", "200"), output("normal 400 0 0 slave 1 1 1 pubsub 0 0 0")]);
        assert_eq!(
            one.tightest(other).tightest(limits(&[])),
            Limits {
                max_bulk: Some(100),
                max_request: None,
                max_output: Some(400),
                max_pubsub_output: Some(300)
            }
        );
    }
}
