//! Reads the slow logs of the nodes that were slow to answer, and enters the workers' reports.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::blame::{Blame, Execution};
use crate::config::ReadFrom;
use crate::control::nodes::NodeDialer;
use crate::control::{ControlError, bulk};
use crate::hub::{Gate, Hub, SlowRequest};
use crate::net::{Connection, Dialer};
use crate::resp::{Protocol, Value};
use crate::topology::{Address, ShardId};

/// The replies that one slow command has held up come within this time of each other.
const GATHER: Duration = Duration::from_millis(20);
/// Keeps the questions few while a node is slow for long.
const REST: Duration = Duration::from_millis(60);
/// The node may be running the next slow command.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
const KEEP_LINKS: Duration = Duration::from_secs(1);
const ENTRIES_READ: &str = "32";

pub async fn run(hub: Arc<Hub>, dialer: NodeDialer) {
    loop {
        hub.slow_log.has_reports().await;
        // It ends only if the thread cannot start.
        let _ = bulk::run(judge(hub.clone(), dialer.clone())).await;
        sleep(KEEP_LINKS).await;
    }
}

async fn judge(hub: Arc<Hub>, dialer: NodeDialer) -> Result<(), ControlError> {
    let (mut blame, mut links) = (Blame::default(), HashMap::new());
    let own_links = Dialer::name_prefix(&hub.proxy_id);
    loop {
        if timeout(KEEP_LINKS, hub.slow_log.has_reports()).await.is_err() {
            links.clear();
            hub.slow_log.has_reports().await;
        }
        sleep(GATHER).await;
        let (requests, mut executions) = (hub.slow_log.take(), Vec::new());
        let nodes = nodes_of(&hub, &requests);
        let answers = join_all(nodes.iter().map(|(_, node)| ask(&dialer, node, links.remove(node)))).await;
        links.clear();
        for ((shard, node), answer) in nodes.into_iter().zip(answers) {
            let Some((link, log)) = answer else { continue };
            let read = |entry| execution(shard, &node, entry, &own_links);
            executions.extend(log.iter().flat_map(Value::items).filter_map(read));
            links.insert(node, link);
        }
        hub.slow_log.enter(blame.judge(requests, executions), hub.node_settings.slow_log.length());
        sleep(REST).await;
    }
}

/// The nodes that may have run `requests`.
fn nodes_of(hub: &Hub, requests: &[SlowRequest]) -> Vec<(ShardId, Address)> {
    let Some(view) = hub.view() else { return Vec::new() };
    let slow: BTreeSet<_> = requests.iter().filter_map(|request| request.shard).collect();
    let replicas_serve = hub.settings().config.backend.read_from == ReadFrom::Replica;
    let shards = view.topology.shards.iter().zip(&view.shards);
    let asked = shards.filter(|(shard, state)| slow.contains(&shard.id) && state.gate != Gate::Down);
    let nodes = asked.flat_map(|(shard, state)| {
        let serving = state.master.iter().chain(state.replicas.iter().filter(|_| replicas_serve));
        serving.map(|node| (shard.id, node.address.clone()))
    });
    nodes.collect()
}

/// The link, if it still works, and the node's log, if the node shows it.
async fn ask(
    dialer: &NodeDialer,
    node: &Address,
    link: Option<Connection>,
) -> Option<(Connection, Option<Value>)> {
    let asking = async {
        let mut link = match link {
            Some(link) => link,
            None => dialer.connect(node, "slowlog", Protocol::Resp2).await.ok()?.0,
        };
        let log = link.call_if_allowed(&["SLOWLOG", "GET", ENTRIES_READ]).await.ok()?;
        Some((link, log))
    };
    timeout(ANSWER_TIMEOUT, asking).await.ok()?
}

pub fn execution(shard: ShardId, node: &Address, entry: &Value, own_links: &str) -> Option<Execution> {
    let [id, time, micros, words, _, link, ..] = entry.items() else { return None };
    let number = |value: &Value| u64::try_from(value.as_integer()?).ok();
    // A node that forbids naming links shows no name.
    link.as_str().filter(|name| name.is_empty() || name.starts_with(own_links))?;
    Some(Execution {
        shard,
        entry: (node.clone(), number(id)?, number(time)?),
        micros: number(micros)?,
        words: words.items().iter().filter_map(|word| Some(word.as_bytes()?.to_vec())).collect(),
    })
}
