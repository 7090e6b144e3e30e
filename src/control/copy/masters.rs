//! Connects to the shards' masters for bulk work, with errors that name the shard and say whether to retry.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::fault::Fault;
use crate::control::nodes::NodeDialer;
use crate::hub::Hub;
use crate::net::{Connection, NodeError};
use crate::node::Version;
use crate::resp::{Info, Protocol};
use crate::topology::{Address, Shard, ShardId, Topology};

/// In the names of links that write. Every attempt first kills those of earlier ones.
pub const WRITING: &str = "migrate";

/// In the names of links that only read.
pub const READING: &str = "survey";

/// Why a move off a cluster's master fails.
pub const RESHARDING: &str = "the cluster is being resharded; run the command again when that has ended";

/// Stands for the temporary server of a backup or a restore, where a shard is asked for.
pub const TEMPORARY: ShardId = ShardId(u32::MAX);

pub type Dial = Box<dyn Fn() -> BoxFuture<'static, Result<Connection, Fault>> + Send + Sync>;

/// The masters as they were at one moment. A link to any other process is refused.
#[derive(Clone)]
pub struct Masters {
    pub hub: Arc<Hub>,
    pub dialer: NodeDialer,
    pub topology: Arc<Topology>,
    purpose: &'static str,
    temporary: Option<Arc<(Shard, Dial)>>,
    /// Goes before the name of each copy.
    pub(super) staging: Option<Bytes>,
}

impl Masters {
    /// For links that only read.
    pub fn new(hub: &Arc<Hub>, dialer: &NodeDialer, topology: Topology) -> Masters {
        let (hub, dialer, topology) = (hub.clone(), dialer.clone(), Arc::new(topology));
        Masters { hub, dialer, topology, purpose: READING, temporary: None, staging: None }
    }

    /// Adds the server that `dial` reaches as [`TEMPORARY`]. It has the keys of `file`.
    pub fn with_temporary(&self, file: &str, dial: Dial) -> Masters {
        let shard = Shard {
            id: TEMPORARY,
            name: file.to_owned(),
            master: Address { host: "temporary-server".to_owned(), port: 0 },
            master_run_id: None,
            in_cluster: false,
            master_since: self.topology.epoch,
            replicas: Vec::new(),
        };
        Masters { temporary: Some(Arc::new((shard, dial))), ..self.clone() }
    }

    pub fn writing(&self) -> Masters {
        Masters { purpose: WRITING, ..self.clone() }
    }

    /// For a copier that writes its copies under names that start with `prefix`.
    pub fn staging(&self, prefix: Bytes) -> Masters {
        Masters { staging: Some(prefix), ..self.clone() }
    }

    pub fn shard(&self, id: ShardId) -> Result<&Shard, Fault> {
        let temporary = self.temporary.as_deref().filter(|_| id == TEMPORARY).map(|(shard, _)| shard);
        temporary
            .or(self.topology.shard(id))
            .ok_or_else(|| Fault::Transient("the list of shards has changed".to_owned()))
    }

    pub async fn connect(&self, shard: &Shard, protocol: Protocol) -> Result<Connection, Fault> {
        Ok(self.connect_with_version(shard, protocol).await?.0)
    }

    pub async fn connect_with_version(
        &self,
        shard: &Shard,
        protocol: Protocol,
    ) -> Result<(Connection, Version), Fault> {
        if let Some((_, dial)) = self.temporary.as_deref().filter(|_| shard.id == TEMPORARY) {
            let mut connection = dial().await?;
            let info = connection.call(&["INFO", "server"]).await.map_err(|error| lost(shard, error))?;
            return Ok((connection, Version::read(&Info::parse(&info))));
        }
        let opening = self.dialer.connect(&shard.master, self.purpose, protocol);
        let (mut connection, handshake) = opening.await.map_err(|error| lost(shard, error))?;
        if handshake.expect_process(shard.master_run_id.as_deref()).is_err() {
            return Err(Fault::Transient(about(shard, "has restarted")));
        }
        if handshake.is_replica() {
            return Err(Fault::Transient(about(shard, "is not a master")));
        }
        connection.set_timeout(self.hub.settings().config.backend.timeout);
        Ok((connection, Version::read(&handshake.info)))
    }
}

/// `shard "a"`
pub fn title(shard: &Shard) -> String {
    match shard.id {
        TEMPORARY => format!("the temporary server for {}", shard.name),
        _ => format!("shard {:?}", shard.name),
    }
}

fn node(shard: &Shard) -> String {
    if shard.id == TEMPORARY { title(shard) } else { format!("{}: {}", title(shard), shard.master) }
}

pub fn about(shard: &Shard, what: &str) -> String {
    format!("{} {what}", node(shard))
}

pub fn lost(shard: &Shard, error: NodeError) -> Fault {
    let reason = format!("{}: {error}", node(shard));
    // Asking for such a value again would only stall the node again.
    if matches!(error, NodeError::TooLarge) { Fault::Fatal(reason) } else { Fault::Transient(reason) }
}

/// Sorts the error of a request by whether a retry may succeed.
pub fn failure(shard: &Shard, error: NodeError) -> Fault {
    let NodeError::Refused(reply) = &error else { return lost(shard, error) };
    match reply.split(' ').next() {
        Some("OOM") => {
            Fault::Fatal(about(shard, "has no room left; raise its maxmemory, or move less to it"))
        }
        Some("MISCONF") => Fault::Fatal(about(shard, "refuses writes because it cannot save; see its log")),
        Some("ASK") => Fault::Fatal(about(shard, &format!("is giving up a slot: {RESHARDING}"))),
        Some("MOVED") => Fault::Transient(about(shard, "has lost a slot to another node of its cluster")),
        Some("ERR" | "NOPERM") => Fault::Fatal(lost(shard, error).to_string()),
        _ => lost(shard, error),
    }
}
