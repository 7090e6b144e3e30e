//! Keeps replicas from syncing with a master that has restarted, while no leader does.
//!
//! It is the one change that every proxy makes, and without storing it first: an election or an
//! outage of etcd can outlast the few seconds that there are, and detaching loses nothing.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::step::{Command, Order, manages};
use super::{election, orders};
use crate::control::context::Context;
use crate::control::health::{Master, Sight};

/// A replica must be in danger for a whole round, which lets a leader go first.
const ROUND: Duration = Duration::from_millis(250);

/// Runs on every proxy, for as long as it lives.
pub async fn guard(context: Arc<Context>) {
    let mut earlier = HashSet::new();
    loop {
        tokio::time::sleep(ROUND).await;
        let record = context.record();
        let is_managed = manages(&context.hub.settings().config.failover);
        let shards = record.topology.shards.iter().filter(|_| is_managed);
        let due: HashSet<_> = shards.flat_map(|shard| context.health.look(&record, shard, rescues)).collect();
        join_all(due.intersection(&earlier).map(async |command| {
            if orders::send(&context, command).await.is_ok() {
                let message = format!("{} is detached, since its master has restarted", command.address);
                context.hub.events.warn("replica", None, message);
            }
        }))
        .await;
        earlier = due;
    }
}

fn rescues(sight: &Sight) -> Vec<Command> {
    let Master::Replaced(master) = sight.master() else { return Vec::new() };
    if !election::is_threat(sight, master) {
        return Vec::new();
    }
    let endangered = sight.answering().filter_map(|(replica, report)| {
        let link = report
            .link
            .as_ref()
            .filter(|link| !link.up && sight.is_at(&link.upstream, &sight.shard.master))?;
        Some(Command::new(&replica.address, report, Order::Leave(link.upstream.clone())))
    });
    endangered.collect()
}
