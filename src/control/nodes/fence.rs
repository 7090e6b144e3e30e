//! Fences on the nodes, which keep a proxy with an old topology from writing.
//!
//! A proxy names each link and then reads the fence, before it sends anything. So once the fence is
//! raised and that proxy's links are killed, in this order, it has no way left to the node.

use std::collections::BTreeMap;

use crate::net::{Connection, Fence, NodeError};
use crate::resp::Value;
use crate::topology::{Address, Epoch, Topology};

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

/// Whether a start has overruled this fence of another deployment, which a node's files may bring back.
pub fn was_reclaimed(fence: &Fence, reclaimed: &BTreeMap<String, Epoch>) -> bool {
    reclaimed.get(&fence.topology_id).is_some_and(|&highest| fence.epoch <= highest)
}

pub fn unless_forbidden<T: Default>(result: Result<T, NodeError>) -> Result<T, NodeError> {
    result.or_else(|error| if error.is_forbidden() { Ok(T::default()) } else { Err(error) })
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
    /// Those of `keyway check` and of a proxy that is starting carry no request and change no role.
    pub fn is_harmless(&self) -> bool {
        ["check", "start"].contains(&self.purpose.as_str())
    }

    /// Has the node close it. `via` is another link to that node.
    pub async fn kill(&self, via: &mut Connection) -> Result<(), NodeError> {
        via.call(&["CLIENT", "KILL", "ID", &self.id]).await.map(drop)
    }

    /// Whether it carries clients' requests. Such a link's name ends in the number of its worker.
    pub fn belongs_to_a_worker(&self) -> bool {
        self.purpose.ends_with(|last: char| last.is_ascii_digit())
    }

    /// A running proxy probes each node many times a second. The links of a machine that died stay
    /// listed for minutes, but fall idle.
    pub fn shows_a_running_proxy(&self) -> bool {
        !self.is_harmless() && self.idle_seconds <= 1
    }
}

pub async fn proxy_links(link: &mut Connection) -> Result<Vec<ProxyLink>, NodeError> {
    Ok(parse_links(&link.call(&["CLIENT", "LIST"]).await?))
}

pub fn parse_links(reply: &Value) -> Vec<ProxyLink> {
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
