//! Fences on the nodes, which keep a proxy with an old topology from writing.
//!
//! A proxy names each link and then reads the fence, before it sends anything. So once the fence is
//! raised and that proxy's links are killed, in this order, it has no way left to the node.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::net::{Connection, Fence, NodeError};
use crate::resp::Value;
use crate::topology::{Address, Topology};

/// The purpose of the link that a leader keeps to each node, and how often it is used.
pub const KEEPER: &str = "fence";
pub const KEEPER_PING: Duration = Duration::from_secs(1);

/// Marks the node with the topology's epoch and removes its older marks.
pub async fn raise(link: &mut Connection, topology: &Topology) -> Result<(), NodeError> {
    let fence = Fence { topology_id: topology.id.clone(), epoch: topology.epoch };
    link.call(&["ACL", "SETUSER", &fence.user(), "off"]).await?;
    remove(link, |other| other.topology_id == fence.topology_id && other.epoch < fence.epoch).await
}

pub async fn remove(link: &mut Connection, unwanted: impl Fn(&Fence) -> bool) -> Result<(), NodeError> {
    let fences = Fence::among(&link.call(&["ACL", "USERS"]).await?);
    for fence in fences.iter().filter(|fence| unwanted(fence)) {
        link.call(&["ACL", "DELUSER", &fence.user()]).await?;
    }
    Ok(())
}

/// Whether the node will never allow what was asked, as hosted ones often do not.
pub fn is_forbidden(error: &NodeError) -> bool {
    matches!(error, NodeError::Refused(reply) if reply.starts_with("NOPERM") || reply.starts_with("ERR unknown"))
}

pub fn unless_forbidden<T: Default>(result: Result<T, NodeError>) -> Result<T, NodeError> {
    result.or_else(|error| if is_forbidden(&error) { Ok(T::default()) } else { Err(error) })
}

/// The warning for nodes that cannot be fenced.
pub fn forbidden_on(nodes: &[&Address]) -> String {
    let nodes: Vec<_> = nodes.iter().map(ToString::to_string).collect();
    format!(
        "ACL is forbidden on {}, so there is no fence: a lost or outdated state is not noticed at the start, \
         and a proxy of a fleet that slept through a move can write to a key's former owner. Allow ACL USERS, \
         SETUSER and DELUSER to keyway's user",
        nodes.join(", ")
    )
}

/// A link of some keyway process, as the node lists it.
#[derive(Debug, PartialEq)]
pub struct ProxyLink {
    pub id: String,
    pub proxy: String,
    pub purpose: String,
    pub from: String,
    idle_seconds: u64,
}

impl ProxyLink {
    /// The links of a machine that died stay listed for minutes, but fall idle.
    pub fn is_live_keeper(&self) -> bool {
        self.purpose == KEEPER && self.idle_seconds <= 2 * KEEPER_PING.as_secs()
    }
}

pub async fn proxy_links(link: &mut Connection) -> Result<Vec<ProxyLink>, NodeError> {
    Ok(parse_links(&link.call(&["CLIENT", "LIST"]).await?))
}

fn parse_links(reply: &Value) -> Vec<ProxyLink> {
    let parse = |line: &str| {
        let field = |name| line.split(' ').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        let (proxy, purpose) = field("name")?.strip_prefix("keyway:")?.split_once(':')?;
        Some(ProxyLink {
            id: field("id")?.to_owned(),
            proxy: proxy.to_owned(),
            purpose: purpose.to_owned(),
            from: field("addr")?.to_owned(),
            idle_seconds: field("idle")?.parse().ok()?,
        })
    };
    String::from_utf8_lossy(reply.as_bytes().map_or(&[], |bytes| bytes)).lines().filter_map(parse).collect()
}

/// Which nodes may still have links of a proxy that is behind.
///
/// Each reason to think so starts a round. A node is clean once it was swept in the latest round.
#[derive(Default)]
pub struct Sweeps(Mutex<Rounds>);

#[derive(Default)]
struct Rounds {
    latest: u64,
    /// The fleet's count of departures when the latest round began.
    departures: Option<u64>,
    /// The version that a proxy must have settled on to keep its links.
    version: u64,
    swept: HashMap<Address, u64>,
}

/// A sweep that a node is owed.
#[derive(Clone, Copy)]
pub struct Sweep {
    round: u64,
    pub version: u64,
}

impl Sweeps {
    /// Starts a round if a live proxy is `silent` on `version`, or one has left since the last.
    pub fn consider(&self, version: u64, silent: bool, departures: u64) {
        let rounds = &mut *self.0.lock();
        if rounds.departures.replace(departures) != Some(departures) || silent {
            rounds.latest += 1;
            rounds.version = version;
            rounds.swept.clear();
        }
    }

    /// A proxy that has not settled on this version is fenced, or about to be.
    pub fn required_version(&self) -> u64 {
        self.0.lock().version
    }

    pub fn owed(&self, node: &Address) -> Option<Sweep> {
        let rounds = self.0.lock();
        let sweep = Sweep { round: rounds.latest, version: rounds.version };
        (rounds.swept.get(node).copied().unwrap_or(0) < sweep.round).then_some(sweep)
    }

    pub fn done(&self, node: &Address, sweep: Sweep) {
        self.0.lock().swept.insert(node.clone(), sweep.round);
    }
}
