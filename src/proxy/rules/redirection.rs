//! Keeps a cluster's redirections from clients, which would follow them past the proxy.
//!
//! A node in cluster mode is not refused outright, since one that owns all slots serves like any other.

use super::reply::{self, Reply};
use crate::hub::{Endpoint, View};
use crate::net::Mode;
use crate::resp::is_error;

/// The error that a client gets in place of `error`, if that is a redirection by `node`.
pub fn explain(view: &View, shard: usize, node: Option<&Endpoint>, error: &[u8]) -> Option<Reply> {
    is_redirection(error)
        .then(|| reply::not_applied(&view.topology.shards[shard].name, not_a_data_node(node, Mode::Cluster)))
}

/// Names the node, and says what it is.
pub fn not_a_data_node(node: Option<&Endpoint>, mode: Mode) -> String {
    let address = node.map_or_else(|| "its node".to_owned(), |node| node.address.to_string());
    format!("{address} {}", mode.problem().unwrap_or_default())
}

/// Also as the cause of an aborted transaction.
fn is_redirection(error: &[u8]) -> bool {
    let cause = reply::cause_of_abort(error);
    let text = cause.strip_prefix(b"-").unwrap_or(cause);
    is_error(error) && (text.starts_with(b"MOVED ") || text.starts_with(b"ASK "))
}
