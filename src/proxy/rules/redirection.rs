//! Keeps a cluster's redirections from clients, which would follow them past the proxy.
//!
//! A shard that is known to be a cluster's is asked again. Any other node in cluster mode is not refused
//! outright, since one that owns all slots serves like any other.

use super::reply::{self, Reply};
use crate::hub::{Endpoint, View};
use crate::net::Mode;
use crate::resp::is_error;

/// The error that a client gets in place of `error`, if that is one which only a cluster's `node` gives.
pub fn explain(view: &View, shard: usize, node: Option<&Endpoint>, error: &[u8]) -> Option<Reply> {
    let (shard, text) = (&view.topology.shards[shard], text_of(error)?);
    if !shard.in_cluster {
        let is_redirection = text.starts_with(b"MOVED ") || text.starts_with(b"ASK ");
        return is_redirection.then(|| reply::not_applied(&shard.name, not_a_data_node(node, Mode::Cluster)));
    }
    if text == b"CROSSSLOT Keys in request don't hash to the same slot" {
        return Some(reply::error(format!(
            "CROSSSLOT Keys in request don't hash to the same slot: shard \"{}\" is a master of a Redis Cluster. \
             Give the keys one hash tag",
            shard.name
        )));
    }
    Some(reply::not_applied(&shard.name, cause_of_refusal(error)?))
}

/// Why a cluster's node did not run a request that it, or another, may run soon.
///
/// The whole text must match, since a script can fail with any words after it has written.
pub fn cause_of_refusal(error: &[u8]) -> Option<String> {
    let text = str::from_utf8(text_of(error)?).ok()?;
    let cause = match text {
        "TRYAGAIN Multiple keys request during rehashing of slot" => {
            "its cluster is still moving the keys' slot"
        }
        "CLUSTERDOWN Hash slot not served" => "no master of its cluster has the key's slot",
        "CLUSTERDOWN The cluster is down"
        | "CLUSTERDOWN The cluster is down and only accepts read commands" => "its cluster is down",
        _ => {
            let (word, rest) = text.split_once(' ')?;
            let (slot, target) = rest.split_once(' ')?;
            let slot: u16 = slot.parse().ok()?;
            target.rsplit_once(':').filter(|(host, _)| !host.contains(' '))?.1.parse::<u16>().ok()?;
            return match word {
                "MOVED" => Some(format!("its cluster has given slot {slot} to another master")),
                "ASK" => Some(format!("its cluster is still moving slot {slot} to another master")),
                _ => None,
            };
        }
    };
    Some(cause.to_owned())
}

/// Names the node, and says what it is.
pub fn not_a_data_node(node: Option<&Endpoint>, mode: Mode) -> String {
    let address = node.map_or_else(|| "its node".to_owned(), |node| node.address.to_string());
    format!("{address} {}", mode.problem().unwrap_or_default())
}

/// The words of an error, or of the one that aborted a transaction.
fn text_of(error: &[u8]) -> Option<&[u8]> {
    let cause = reply::cause_of_abort(error);
    is_error(error).then(|| cause.strip_prefix(b"-").unwrap_or(cause).trim_ascii_end())
}
