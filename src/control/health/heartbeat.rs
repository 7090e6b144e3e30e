//! Keeps the replicas' offsets moving while the master lives, which shows who is behind.

use std::time::Duration;

use tokio::time::sleep_until;

use super::probe::Probe;
use super::schedule;
use super::snapshot::Master;
use crate::hub::HEARTBEAT_CHANNEL;
use crate::net::{Connection, NodeError};

const HEARTBEAT: Duration = Duration::from_millis(200);

/// It has a link of its own, since `CLIENT PAUSE WRITE` blocks it.
pub async fn run(probe: &Probe) {
    let mut kept = None;
    loop {
        sleep_until(schedule::next_due(probe.shard, HEARTBEAT)).await;
        let target = probe.look(|snapshot| match snapshot.master() {
            Master::Serving(master) if snapshot.shard.master == probe.address && master.has_backlog => {
                snapshot.master_node().socket.filter(|_| !snapshot.shard.replicas.is_empty())
            }
            _ => None,
        });
        let Some(socket) = target.flatten() else {
            kept = None;
            continue;
        };
        let link = match kept.take().filter(|link: &Connection| link.peer() == socket) {
            Some(link) => Ok(link),
            None => probe.open(&[socket], "heartbeat").await.map(|(link, _)| link),
        };
        if let Ok(mut link) = link
            && let Ok(_) | Err(NodeError::Refused(_)) = link.call(&["PUBLISH", HEARTBEAT_CHANNEL, ""]).await
        {
            kept = Some(link);
        }
    }
}
