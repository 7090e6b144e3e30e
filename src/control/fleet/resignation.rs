//! Makes a leader that reaches etcd but not a shard resign, since only the leader can fail that shard over.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::control::health::{Health, ShardSnapshot};
use crate::control::state::{Records, Roster, Tally};
use crate::hub::Hub;
use crate::store::Record;

const ROUND: Duration = Duration::from_millis(250);
/// The other proxies' votes, and a failover that is merely slow, get this long.
const UNREACHABLE_TIMEOUT: Duration = Duration::from_secs(3);
const ABSTAIN: Duration = Duration::from_secs(3);
/// A shard that is gone for every proxy would pass the lead around for ever, so the time from one
/// resignation to the next doubles between these two.
const MIN_BACKOFF: Duration = Duration::from_secs(30);
const MAX_BACKOFF: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Resignation {
    /// When this proxy last resigned, and for how long it will not again.
    last: Option<(Instant, Duration)>,
}

impl Resignation {
    /// Returns when this proxy should stop leading.
    pub async fn due(&mut self, hub: &Hub, records: &Records, roster: &Roster, health: &Health) {
        if let Some((at, backoff)) = self.last {
            tokio::time::sleep_until(at + backoff).await;
        }
        let mut unreachable_for = Duration::ZERO;
        let shard = loop {
            sleep(ROUND).await;
            match unreached(hub, &records.latest(), roster, health) {
                Some(shard) if unreachable_for >= UNREACHABLE_TIMEOUT => break shard,
                Some(_) => unreachable_for += ROUND,
                None => (unreachable_for, self.last) = (Duration::ZERO, None),
            }
        };
        let backoff = self.last.map_or(MIN_BACKOFF, |(_, backoff)| MAX_BACKOFF.min(2 * backoff));
        self.last = Some((Instant::now(), backoff));
        let message = format!("proxy {} gives up the lead: it cannot reach this shard", hub.proxy_id);
        hub.events.warn("fleet", Some(&shard), message);
    }
}

/// Stays out of the election for long enough that another wins it.
pub async fn abstain(roster: &Roster) {
    roster.set_abstains(true);
    sleep(ABSTAIN).await;
    roster.set_abstains(false);
}

/// The name of a shard that this proxy cannot reach, though another may.
fn unreached(hub: &Hub, record: &Record, roster: &Roster, health: &Health) -> Option<String> {
    let down_after = hub.settings().config.failover.down_after;
    let shard = record.topology.shards.iter().find(|shard| {
        let tally = roster.tally(shard);
        health.look(record, shard, |snapshot| is_unreachable(snapshot, tally, down_after))
    });
    shard.map(|shard| shard.name.clone())
}

fn is_unreachable(snapshot: &ShardSnapshot, tally: Tally, down_after: Duration) -> bool {
    let misses_replicas = !snapshot.shard.replicas.is_empty() && snapshot.answering().next().is_none();
    tally.live > 1 && if tally.majority_says_down() { misses_replicas } else { snapshot.is_down(down_after) }
}
