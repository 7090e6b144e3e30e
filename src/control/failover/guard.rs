//! Keeps replicas from syncing with a master that has restarted, while no leader does.
//!
//! It is the one change that every proxy makes, and without storing it first: an election or an
//! outage of etcd can outlast the few seconds that there are, and detaching loses nothing.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::step::{Command, Order, Situation, manages, unix_time};
use super::{election, orders};
use crate::control::health::{Health, Master, ShardSnapshot};
use crate::control::nodes::NodeDialer;
use crate::control::state::{Records, Roster};
use crate::hub::Hub;

/// A replica must be in danger for a whole round, which lets a leader go first.
const ROUND: Duration = Duration::from_millis(250);

/// Runs on every proxy, for as long as it lives.
pub async fn guard(hub: Arc<Hub>, records: Records, roster: Roster, health: Health, dialer: NodeDialer) {
    let (mut earlier, mut sent) = (HashSet::new(), HashSet::new());
    loop {
        tokio::time::sleep(ROUND).await;
        let record = records.latest();
        let settings = hub.settings();
        let settings = &settings.config.failover;
        let mut due = HashSet::new();
        for shard in record.topology.shards.iter().filter(|shard| manages(settings) && !shard.in_cluster) {
            let (now, unix_time, tally) = (Instant::now(), unix_time(), roster.tally(shard));
            let look = |snapshot: &ShardSnapshot| {
                detachments(&Situation { now, unix_time, snapshot: *snapshot, settings, tally, named: None })
            };
            due.extend(health.look(&record, shard, look));
        }
        let outcomes = join_all(due.intersection(&earlier).filter(|command| !sent.contains(*command)).map(
            async |command| {
                orders::send(&hub, &health, &dialer, command).await.ok()?;
                let message =
                    format!("{} is detached, since the shard's master has restarted", command.address);
                hub.events.warn("replica", None, message);
                Some(command.clone())
            },
        ))
        .await;
        // A master is detached only once: a leader that this proxy cannot hear may promote it again.
        sent.extend(outcomes.into_iter().flatten().filter(|command| command.order == Order::Detach));
        sent.retain(|sent| record.topology.shards.iter().any(|shard| shard.master == sent.address));
        earlier = due;
    }
}

fn detachments(situation: &Situation) -> Vec<Command> {
    let snapshot = &situation.snapshot;
    let Master::Replaced(master) = snapshot.master() else { return Vec::new() };
    let is_empty = master.is_master() && master.keys == 0 && !master.loading;
    let of_master = (is_empty && election::must_not_feed(situation, master))
        .then(|| Command::new(&snapshot.shard.master, master, Order::Detach));
    let is_threat = election::is_threat(snapshot, master);
    let endangered = snapshot.answering().filter(|_| is_threat).filter_map(|(replica, report)| {
        let link = report
            .link
            .as_ref()
            .filter(|link| !link.up && snapshot.is_at(&link.upstream, &snapshot.shard.master))?;
        Some(Command::new(&replica.address, report, Order::Leave(link.upstream.clone())))
    });
    endangered.chain(of_master).collect()
}
