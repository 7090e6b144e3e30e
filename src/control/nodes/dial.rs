//! Opens control's links to nodes. Each obeys the node's fence, so an outdated proxy changes nothing.

use std::sync::Arc;
use std::time::Duration;

use crate::control::health::Health;
use crate::control::state::Records;
use crate::hub::Hub;
use crate::net::{Connection, Handshake, NodeError};
use crate::resp::Protocol;
use crate::topology::Address;

/// How long a node gets for each step of a conversation, unless the caller sets another timeout.
pub const NODE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct NodeDialer {
    hub: Arc<Hub>,
    records: Records,
    health: Health,
}

impl NodeDialer {
    pub fn new(hub: Arc<Hub>, records: Records, health: Health) -> NodeDialer {
        NodeDialer { hub, records, health }
    }

    /// Opens a link to a node, unless the node's fence says that this proxy is out of date.
    pub async fn connect(
        &self,
        address: &Address,
        purpose: &str,
        protocol: Protocol,
    ) -> Result<(Connection, Handshake), NodeError> {
        self.connect_within(address, purpose, protocol, NODE_TIMEOUT).await
    }

    /// As [`NodeDialer::connect`], with `timeout` for each step and each later reply.
    pub async fn connect_within(
        &self,
        address: &Address,
        purpose: &str,
        protocol: Protocol,
        timeout: Duration,
    ) -> Result<(Connection, Handshake), NodeError> {
        let dialer = &self.hub.settings().dialer;
        let (link, handshake) = match self.health.socket(address) {
            // A resolver that hangs must not hold up a failover.
            Some(socket) => {
                let mut link = Connection::connect(dialer, &address.host, &[socket], timeout).await?;
                let handshake = link.handshake(dialer, purpose, protocol).await?;
                (link, handshake)
            }
            None => Connection::open(dialer, address, purpose, protocol, timeout).await?,
        };
        let topology = &self.records.latest().topology;
        match handshake.fence(&topology.id).filter(|&fence| fence > topology.epoch) {
            Some(fence) => Err(NodeError::Refused(format!(
                "with the fence of epoch {fence}, and this proxy knows only epoch {}",
                topology.epoch
            ))),
            None => Ok((link, handshake)),
        }
    }
}
