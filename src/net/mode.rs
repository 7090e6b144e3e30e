//! What kind of server answers at a node's address.

use crate::resp::Info;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// A plain data node, or one that withholds `INFO`.
    #[default]
    Standalone,
    Cluster,
    Sentinel,
    /// Another keyway, or this one.
    Proxy,
    /// A server that answers in another protocol.
    Foreign,
}

impl Mode {
    pub fn read(info: &Info) -> Mode {
        // Valkey has its own name for the field.
        match info.get("redis_mode").or_else(|| info.get("server_mode")) {
            Some("cluster") => Mode::Cluster,
            Some("sentinel") => Mode::Sentinel,
            _ if info.get("cluster_enabled") == Some("1") => Mode::Cluster,
            _ if info.get("keyway_version").is_some() => Mode::Proxy,
            _ => Mode::Standalone,
        }
    }

    /// Whether it answers for any key itself. A cluster's node redirects, and a Sentinel has no keys.
    pub fn serves_keys(self) -> bool {
        !matches!(self, Mode::Cluster | Mode::Sentinel | Mode::Foreign)
    }

    /// As [`Mode::problem`], for a node of a shard that may be known to be a cluster's.
    pub fn problem_in(self, in_cluster: bool) -> Option<&'static str> {
        self.problem().filter(|_| !(in_cluster && self == Mode::Cluster))
    }

    /// Why it is no plain data node, worded to follow its address.
    pub fn problem(self) -> Option<&'static str> {
        match self {
            Mode::Standalone => None,
            Mode::Cluster => Some(
                "is in cluster mode; keyway needs nodes with `cluster-enabled no`, or a config from `keyway import-cluster`",
            ),
            Mode::Sentinel => Some("is a Sentinel, not a data node; list it in [failover] sentinels"),
            Mode::Proxy => Some("is a keyway proxy, not a data node; list the nodes behind it"),
            Mode::Foreign => Some("does not speak Redis's protocol; check its address and [backend.tls]"),
        }
    }
}
