//! `MONITOR` on one shard's master, for a while and at a bounded cost to the node.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::evidence::Evidence;
use super::transcript::Transcript;
use crate::control::nodes::NodeDialer;
use crate::control::state::Records;
use crate::hub::Hub;
use crate::net::{Connection, NodeError};
use crate::resp::{Info, Protocol};
use crate::topology::ShardId;

/// A node buffers all that its monitor has not read, and a full node would evict keys to do so. So
/// a link that stays this far behind, for this many bytes, is closed, and the node gets a rest.
const MAX_LAG: Duration = Duration::from_millis(200);
const MAX_LATE_BYTES: usize = 1 << 20;
const REST: Duration = Duration::from_millis(200);

pub struct Watch {
    records: Records,
    dialer: NodeDialer,
    shard: ShardId,
    link: Result<Connection, NodeError>,
    /// The master's `INFO commandstats` at the start.
    stats: Info,
}

/// Why not all of a shard's traffic was seen.
#[derive(Debug)]
pub enum Gap {
    TooBusy,
    Failed(NodeError),
}

impl Watch {
    /// Every request that the master runs after this returns is seen.
    pub async fn begin(records: Records, dialer: NodeDialer, shard: ShardId) -> Watch {
        let (link, stats) =
            tokio::join!(monitor(&records, &dialer, shard), command_stats(&records, &dialer, shard));
        Watch { link, stats, records, dialer, shard }
    }

    /// Gathers evidence until `deadline`, following the shard to a new master.
    pub async fn run(self, hub: &Hub, deadline: Instant, evidence: &Mutex<Evidence>) -> Option<Gap> {
        let Watch { records, dialer, shard, mut link, stats } = self;
        let mut gap = None;
        let facts = hub.view().map(|view| view.facts.clone()).unwrap_or_default();
        let mut transcript = Transcript::new(&facts.commands);
        let watching = async {
            loop {
                gap = Some(match link {
                    Ok(link) => follow(link, &mut transcript, evidence).await,
                    Err(error) => Gap::Failed(error),
                });
                transcript.end_script(&mut evidence.lock());
                transcript.restart();
                sleep(REST).await;
                link = monitor(&records, &dialer, shard).await;
            }
        };
        let _ = timeout_at(deadline, watching).await;
        transcript.end_script(&mut evidence.lock());
        let timed = transcript.timings.weigh(&stats, &command_stats(&records, &dialer, shard).await);
        evidence.lock().timed.extend(timed);
        gap
    }
}

async fn connect(records: &Records, dialer: &NodeDialer, shard: ShardId) -> Result<Connection, NodeError> {
    let record = records.latest();
    let master = &record.topology.shard(shard).ok_or(NodeError::Closed)?.master;
    Ok(dialer.connect(master, "advise", Protocol::Resp2).await?.0)
}

async fn monitor(records: &Records, dialer: &NodeDialer, shard: ShardId) -> Result<Connection, NodeError> {
    let mut link = connect(records, dialer, shard).await?;
    link.call(&["MONITOR"]).await?;
    Ok(link)
}

/// Empty if the master does not tell.
async fn command_stats(records: &Records, dialer: &NodeDialer, shard: ShardId) -> Info {
    let reply = async { connect(records, dialer, shard).await?.call(&["INFO", "commandstats"]).await };
    reply.await.map(|reply| Info::parse(&reply)).unwrap_or_default()
}

async fn follow(mut link: Connection, transcript: &mut Transcript<'_>, evidence: &Mutex<Evidence>) -> Gap {
    let mut lag = Lag::default();
    let start = Instant::now();
    loop {
        let bytes = match link.raw().await {
            Ok(bytes) => bytes,
            Err(error) => return Gap::Failed(error),
        };
        transcript.read(&bytes, &mut evidence.lock());
        if !lag.keeps_up(start.elapsed(), transcript.time, bytes.len()) {
            return Gap::TooBusy;
        }
        // The last copies of a move, for which requests are held, share this thread.
        tokio::task::yield_now().await;
    }
}

/// Tells from the lines' timestamps how far behind the reader is, whatever the node's clock says.
#[derive(Default)]
struct Lag {
    /// The least that the reader's clock has been ahead of a line's, in seconds.
    best_offset: Option<f64>,
    late_bytes: usize,
}

impl Lag {
    fn keeps_up(&mut self, now: Duration, line_time: Option<Duration>, bytes: usize) -> bool {
        let Some(line_time) = line_time else { return true };
        let offset = now.as_secs_f64() - line_time.as_secs_f64();
        let best = self.best_offset.map_or(offset, |best| best.min(offset));
        self.best_offset = Some(best);
        self.late_bytes = if offset - best > MAX_LAG.as_secs_f64() { self.late_bytes + bytes } else { 0 };
        self.late_bytes <= MAX_LATE_BYTES
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::{Lag, MAX_LATE_BYTES};

    #[test]
    fn only_a_large_backlog_ends_a_link() {
        let mut lag = Lag::default();
        let mut read = |now: u64, written: u64, bytes| {
            lag.keeps_up(Duration::from_secs(now), Some(Duration::from_secs(1_700_000_000 + written)), bytes)
        };
        assert!(read(0, 0, 2 * MAX_LATE_BYTES), "much, but on time");
        assert!(read(5, 1, MAX_LATE_BYTES), "late, but little");
        assert!(read(6, 6, 1), "caught up");
        assert!(read(8, 7, MAX_LATE_BYTES));
        assert!(!read(9, 7, 1));
    }
}
