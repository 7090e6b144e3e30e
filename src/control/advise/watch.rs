//! `MONITOR` on one shard's master, for a while and at a bounded cost to the node.

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::evidence::Evidence;
use super::timing::Timings;
use super::transcript::Transcript;
use crate::control::nodes::NodeDialer;
pub use crate::control::nodes::monitor::Gap;
use crate::control::nodes::monitor::{self, REST};
use crate::control::state::Records;
use crate::hub::Hub;
use crate::net::{Connection, NodeError};
use crate::resp::{Info, Protocol};
use crate::topology::ShardId;

pub struct Watch {
    records: Records,
    dialer: NodeDialer,
    shard: ShardId,
    link: Result<Connection, NodeError>,
    /// The master's `INFO commandstats` at the start.
    stats: Info,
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
        let mut transcript = Transcript::new(&facts.commands, Timings::new(&evidence.lock().layout));
        let watching = async {
            loop {
                gap = Some(match link {
                    Ok(link) => {
                        let read = |bytes: &[u8]| {
                            transcript.read(bytes, &mut evidence.lock());
                            transcript.time
                        };
                        monitor::follow(link, read).await
                    }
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
    monitor::start(connect(records, dialer, shard).await?).await
}

/// Empty if the master does not tell.
async fn command_stats(records: &Records, dialer: &NodeDialer, shard: ShardId) -> Info {
    let reply = async { connect(records, dialer, shard).await?.call(&["INFO", "commandstats"]).await };
    reply.await.map(|reply| Info::parse(&reply)).unwrap_or_default()
}
