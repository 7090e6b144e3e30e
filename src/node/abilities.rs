//! What a node can do, as far as its settings say.

use crate::net::{Connection, NodeError};

/// What a node withholds is left at its default.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Abilities {
    pub ports: Ports,
}

impl Abilities {
    pub async fn ask(link: &mut Connection) -> Result<Abilities, NodeError> {
        let port = |text: Option<String>| text?.parse().ok().filter(|&port| port != 0);
        let ports = Ports {
            plain: port(link.setting("port").await?),
            tls: port(link.setting("tls-port").await?),
            replicates_over_tls: link.setting("tls-replication").await?.map(|value| value == "yes"),
            reached_over_tls: link.is_tls(),
        };
        Ok(Abilities { ports })
    }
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

#[allow(dead_code)]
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
