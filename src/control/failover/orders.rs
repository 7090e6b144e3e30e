//! Carries a command to its node.

use std::time::Instant;

use super::change::HANDOVER_TIMEOUT;
use super::step::{Command, Order};
use crate::config::RewriteConfig;
use crate::control::health::{Health, Report, SLOW};
use crate::control::nodes::NodeDialer;
use crate::hub::Hub;
use crate::net::{Connection, Handshake, NodeError};
use crate::node::rewrite_hazard;
use crate::resp::{Info, Protocol, Value};

/// Sends `command` on a link of its own, which obeys the fence, and records the node's new state.
pub async fn send(
    hub: &Hub,
    health: &Health,
    dialer: &NodeDialer,
    command: &Command,
) -> Result<(), NodeError> {
    let Command { address, run_id, order } = command;
    let (mut link, handshake) = dialer.connect_within(address, "failover", Protocol::Resp2, SLOW).await?;
    handshake.expect_process(Some(run_id))?;
    let follows = Report::read(&handshake.info).and_then(|report| report.link).map(|link| link.upstream);
    if matches!(order, Order::Leave(upstream) if follows.as_ref() != Some(upstream)) {
        return Err(NodeError::refused("that it has moved on"));
    }
    // It outlasts the handover, and ends by itself if this proxy dies.
    let pause = (2 * HANDOVER_TIMEOUT).as_millis().to_string();
    let upstream = if let Order::Follow(upstream) = order { upstream } else { address };
    let port = upstream.port.to_string();
    let request = match order {
        Order::Redial => vec!["CLIENT", "KILL", "TYPE", "master"],
        // Unlike `NO ONE`, this keeps the node read-only and its replication id as it is.
        Order::Detach | Order::Leave(_) | Order::Follow(_) => vec!["REPLICAOF", &upstream.host, &port],
        Order::Promote => vec!["REPLICAOF", "NO", "ONE"],
        Order::PauseWrites => vec!["CLIENT", "PAUSE", &pause, "WRITE"],
        Order::Unpause => vec!["CLIENT", "UNPAUSE"],
        Order::Save => return save_role(hub, &mut link, &handshake).await,
    };
    link.queue(&request);
    link.queue(&["INFO"]);
    let demotes =
        matches!(order, Order::Detach | Order::Follow(_)) && handshake.info.get("role") == Some("master");
    link.flush().await?;
    let (reply, info) = (link.reply().await?, link.reply().await?);
    if let Some(report) = Report::read(&Info::parse(&info)) {
        // Dated now, so that a probe which overtook the order cannot undo it.
        health.update(address, |node| node.answer(report, Instant::now()));
    }
    match reply {
        // The proxies have stopped writing. The pause is only for those who go around them.
        Value::Error(_) if *order == Order::PauseWrites => Ok(()),
        Value::Error(error) => Err(NodeError::refused(&error)),
        _ if demotes => {
            // A pause left from a handover would keep it from applying its master's writes.
            let _ = link.call(&["CLIENT", "UNPAUSE"]).await;
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Writes the node's role to its config file, if it has one and `rewrite_config` allows.
pub async fn save_role(hub: &Hub, link: &mut Connection, handshake: &Handshake) -> Result<(), NodeError> {
    let hazard = match hub.settings().config.failover.rewrite_config {
        _ if handshake.info.get("config_file") == Some("") => return Ok(()),
        RewriteConfig::Never => return Ok(()),
        RewriteConfig::Always => None,
        RewriteConfig::Auto => rewrite_hazard(link, &handshake.info).await?,
    };
    match hazard {
        None => link.call(&["CONFIG", "REWRITE"]).await.map(drop),
        Some(hazard) => Err(NodeError::Io(std::io::Error::other(format!(
            "it {hazard}, and would then not start from a rewritten file. After a restart it has its old role \
             until keyway corrects that; [failover] rewrite_config overrides this"
        )))),
    }
}
