//! What a node in cluster mode says of its cluster, in `CLUSTER NODES`.

use crate::hash::Slot;
use crate::net::{Connection, NodeError};
use crate::topology::{Address, SlotSet};

/// One node of a Redis Cluster, as itself or another node sees it.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterNode {
    pub id: String,
    /// By its host name, if it announces one, and by its IP address. Empty if neither is known.
    pub addresses: Vec<Address>,
    /// It is the node that was asked.
    pub is_myself: bool,
    /// The cluster has agreed that it is down.
    pub has_failed: bool,
    /// The id of the master that it follows.
    pub master: Option<String>,
    /// Of two nodes that claim a slot, the one with the higher epoch has it.
    pub epoch: u64,
    ranges: Vec<(Slot, Slot)>,
    /// The slots whose keys are on their way to or from it. Only the node itself tells.
    pub moving: Vec<Slot>,
}

impl ClusterNode {
    /// The whole cluster, as the node at the other end of `link` sees it.
    pub async fn ask(link: &mut Connection) -> Result<Vec<ClusterNode>, NodeError> {
        let reply = link.call(&["CLUSTER", "NODES"]).await?;
        ClusterNode::read(reply.as_str().unwrap_or_default())
            .ok_or_else(|| NodeError::refused("CLUSTER NODES with something other than a list of nodes"))
    }

    /// `None` unless every line is understood, and one is the node's own.
    pub fn read(text: &str) -> Option<Vec<ClusterNode>> {
        // A node that is being met has a made-up id.
        let lines = text.lines().filter(|line| !line.trim().is_empty() && !has_flag(line, "handshake"));
        let nodes: Vec<_> = lines.map(ClusterNode::read_line).collect::<Option<_>>()?;
        nodes.iter().any(|node| node.is_myself).then_some(nodes)
    }

    fn read_line(line: &str) -> Option<ClusterNode> {
        let words: Vec<_> = line.split_whitespace().collect();
        let [id, endpoint, _flags, master, _ping, _pong, epoch, _link, slots @ ..] = &words[..] else {
            return None;
        };
        // Such as `[93->-ID]`.
        let (moving, ranges): (Vec<&str>, Vec<&str>) = slots.iter().partition(|word| word.starts_with('['));
        let moving_slot = |word: &str| Slot::try_from(word[1..].split('-').next()?.parse::<u16>().ok()?).ok();
        Some(ClusterNode {
            id: (*id).to_owned(),
            addresses: addresses(endpoint),
            is_myself: has_flag(line, "myself"),
            has_failed: has_flag(line, "fail"),
            master: (*master != "-").then(|| (*master).to_owned()),
            epoch: epoch.parse().ok()?,
            ranges: ranges
                .into_iter()
                .map(|range| SlotSet::parse_range(range).ok())
                .collect::<Option<_>>()?,
            moving: moving.into_iter().map(moving_slot).collect::<Option<_>>()?,
        })
    }

    /// The slots that it claims.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.ranges.iter().flat_map(|(first, last)| Slot::within(first.index()..last.index() + 1))
    }
}

/// What a cluster's master is called as a shard. An address would be wrong after the first failover.
pub fn cluster_shard_name(number: usize) -> String {
    format!("cluster-{number}")
}

fn has_flag(line: &str, flag: &str) -> bool {
    line.split_whitespace().nth(2).is_some_and(|flags| flags.split(',').any(|own| own == flag))
}

/// Reads `ip:port@bus-port[,hostname[,more]]`, in which an IPv6 address has no brackets.
fn addresses(endpoint: &str) -> Vec<Address> {
    let mut parts = endpoint.split(',');
    let socket = parts.next().and_then(|socket| socket.split('@').next()?.rsplit_once(':'));
    let Some((ip, port)) = socket else { return Vec::new() };
    let ip = if ip.contains(':') { format!("[{ip}]") } else { ip.to_owned() };
    let hosts = parts.next().into_iter().chain([ip.as_str()]);
    hosts.filter_map(|host| format!("{host}:{port}").parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_ipv6_and_slots_on_the_move_are_read() {
        let nodes = ClusterNode::read(
            "a ::1:7000@17000,Cache.prod,shard-id=x myself,master - 0 0 3 connected 0-2 9 [9->-b] [10-<-b]\n\
             b :0@0 slave,fail,noaddr a 0 0 3 disconnected\n\
             c 10.0.0.1:7000@17000 handshake - 0 0 0 connected\n",
        );
        let [a, b] = &nodes.unwrap()[..] else { panic!("the node that is being met counts") };
        assert_eq!(a.addresses, ["cache.prod:7000".parse().unwrap(), "[::1]:7000".parse().unwrap()]);
        assert_eq!(a.slots().map(Slot::index).collect::<Vec<_>>(), [0, 1, 2, 9]);
        assert_eq!(a.moving.iter().map(|slot| slot.index()).collect::<Vec<_>>(), [9, 10]);
        assert!(b.has_failed && b.addresses.is_empty() && b.master.as_deref() == Some("a"));
    }

    #[test]
    fn a_list_that_is_not_understood_whole_is_not_used() {
        for text in ["", "a :1 master - 0 0 1 connected", "a :1 myself - 0 0 1 connected 16384", "a myself"] {
            assert_eq!(ClusterNode::read(text), None, "{text}");
        }
    }
}
