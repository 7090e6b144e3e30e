//! What the tasks that watch one node share.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::{Notify, watch};

use super::latest::Health;
use super::observation::SLOW;
use super::snapshot::ShardSnapshot;
use crate::control::state::Roster;
use crate::hub::Hub;
use crate::net::{Connection, NodeError};
use crate::resp::{Info, Protocol};
use crate::topology::{Address, ShardId};

pub struct Probe {
    pub hub: Arc<Hub>,
    pub roster: Roster,
    pub health: Health,
    pub shard: ShardId,
    pub address: Address,
    /// Wakes every probe of the shard.
    pub alarm: watch::Sender<()>,
    /// Notified when the node's rights have changed, so that it is inspected again.
    pub changed: Notify,
}

impl Probe {
    pub(super) async fn open(
        &self,
        sockets: &[SocketAddr],
        purpose: &str,
    ) -> Result<(Connection, Info), NodeError> {
        if sockets.is_empty() {
            return Err(NodeError::Resolve(ErrorKind::NotFound.into()));
        }
        let settings = self.hub.settings();
        let timeout = settings.config.failover.down_after.max(2 * SLOW);
        let mut link = Connection::connect(&settings.dialer, &self.address.host, sockets, timeout).await?;
        let handshake = link.handshake(&settings.dialer, purpose, Protocol::Resp2).await?;
        Ok((link, handshake.info))
    }

    pub(super) fn look<T>(&self, look: impl FnOnce(&ShardSnapshot) -> T) -> Option<T> {
        self.health.look_up(self.shard, look)
    }
}
