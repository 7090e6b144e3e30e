//! Finds the record to start from: the stored one, or a first one from the config or an export.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail};
use tokio::time::{Instant, sleep};

use super::cluster;
use super::nodes::{Nodes, Objection};
use super::reclaim::Reclaimed;
use super::sample::Sample;
use crate::config::{Config, State};
use crate::control::nodes::fence;
use crate::control::state::export::TopologyDocument;
use crate::hub::Hub;
use crate::store::{Record, Store, StoreError};
use crate::topology::{Address, CrossShard, Epoch, Layout, Replica, Shard, ShardId, Share, Topology};

/// For etcd, which may be starting too.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);
/// For the links of a dead machine to fall idle.
const RIVAL_TIMEOUT: Duration = Duration::from_millis(2500);
const RETRY: Duration = Duration::from_millis(250);

/// How this process starts.
pub struct Start {
    /// Where the other proxies reach this one's admin API.
    pub admin: Address,
    /// `--accept-misplaced`: seed even if the masters hold keys that the placement puts elsewhere.
    pub accept_misplaced: bool,
    /// `--reclaim-nodes`: start even if the nodes' fences tell of another or a newer topology.
    pub reclaim_nodes: bool,
    /// `--restore FILE`: with no stored state, seed from this export and not from the config.
    pub restore: Option<PathBuf>,
    /// The state file's lock, from the process that this one replaces.
    pub lock: Option<OwnedFd>,
    /// Another process is in charge for now: follow the state and change nothing.
    pub paused: bool,
    /// A socket to the process that this one replaces, for their locks.
    pub predecessor: Option<OwnedFd>,
}

/// Only a leader can change a stored record, so what was reclaimed for one is returned beside it.
pub async fn open(hub: &Hub, store: &dyn Store, start: &Start) -> Result<(Record, Reclaimed)> {
    let settings = hub.settings();
    let proposed = match load(store).await? {
        Some(record) if start.paused => return Ok((record, Reclaimed::default())),
        Some(record) => record.topology,
        None => match &start.restore {
            Some(path) => restored(path)?,
            None => seeded(&settings.config),
        },
    };
    let deadline = Instant::now() + RIVAL_TIMEOUT;
    let (mut nodes, stored) = loop {
        let mut nodes = Nodes::visit(&settings.dialer, &proposed).await;
        // Read again: a fence is set after its record is stored, so this one is at least as new.
        let stored = load(store).await?;
        stored.iter().for_each(|record| nodes.disregard(&record.reclaimed));
        let topology = stored.as_ref().map_or(&proposed, |record| &record.topology);
        let objection = nodes.objection(topology, stored.is_none());
        if let Some(objection) = objection.filter(|_| !start.reclaim_nodes) {
            bail!(refusal(&objection, nodes.rival(&[]), store, stored.as_ref(), topology));
        }
        let joins_a_fleet = stored.is_some() && matches!(settings.config.state, State::Etcd(_));
        match nodes.rival(&[]).filter(|_| !joins_a_fleet) {
            None => break (nodes, stored),
            Some(rival) if Instant::now() >= deadline => bail!("{rival}. {ONE_STATE}"),
            Some(_) => sleep(RETRY).await,
        }
    };
    warn_of_gaps(hub, &nodes);
    match stored {
        Some(record) => {
            if start.restore.is_some() {
                tracing::warn!("--restore is ignored, since {store} holds a topology");
            }
            let mut reclaimed = Reclaimed::default();
            if start.reclaim_nodes && nodes.objection(&record.topology, false).is_some() {
                check_keys(hub, &mut nodes, &record.topology, start).await?;
                nodes.reclaim(&record.topology).await?;
                reclaimed = Reclaimed::of(&nodes, &record.topology, true);
            }
            Ok((record, reclaimed))
        }
        None => Ok((seed(hub, store, nodes, proposed, start).await?, Reclaimed::default())),
    }
}

/// Old fences go before the record is stored and the new ones come after, so that a plain start
/// works after a crash at any point.
async fn seed(
    hub: &Hub,
    store: &dyn Store,
    mut nodes: Nodes,
    mut topology: Topology,
    start: &Start,
) -> Result<Record> {
    if start.restore.is_none() {
        cluster::recognize(hub, &mut nodes, &mut topology).await?;
    }
    let may_have_strays = check_keys(hub, &mut nodes, &topology, start).await?;
    if may_have_strays && start.restore.is_none() && hub.settings().config.cross_shard.is_none() {
        topology.cross_shard = CrossShard::Refuse;
    }
    nodes.reclaim(&topology).await?;
    nodes.identify_masters(&mut topology);
    let mut record = Record::first(topology);
    Reclaimed::of(&nodes, &record.topology, start.reclaim_nodes && start.restore.is_some())
        .apply(&mut record);
    match store.save(&record).await {
        Ok(()) => hub.events.info("topology", None, format!("seeded {store}")),
        // Another proxy of the fleet started at the same moment, and won.
        Err(StoreError::Conflict) => return load(store).await?.ok_or(StoreError::Conflict.into()),
        Err(error) => return Err(error.into()),
    }
    for node in &mut nodes.reached {
        // The leader tries again, and reports a node that forbids it.
        let _ = fence::raise(&mut node.link, &record.topology).await;
    }
    Ok(record)
}

async fn load(store: &dyn Store) -> Result<Option<Record>, StoreError> {
    let deadline = Instant::now() + STORE_TIMEOUT;
    loop {
        match store.load().await {
            Err(StoreError::Unavailable(_)) if Instant::now() < deadline => sleep(RETRY).await,
            loaded => return loaded,
        }
    }
}

fn seeded(config: &Config) -> Topology {
    let epoch = Epoch::FIRST;
    let mut layout = Layout { placement: config.placement, pins: config.pins.clone(), shares: Vec::new() };
    let mut shards = Vec::new();
    for (id, seed) in (0..).map(ShardId).zip(&config.shards) {
        let replica = |address: &Address| Replica { address: address.clone(), upstream: None };
        shards.push(Shard {
            id,
            name: seed.name.clone(),
            master: seed.master.clone(),
            master_run_id: None,
            in_cluster: false,
            master_since: epoch,
            replicas: seed.replicas.iter().map(replica).collect(),
        });
        let (weight, ring_name) = (seed.weight, seed.ring_name.clone());
        layout.shares.push(Share {
            shard: id,
            weight,
            ring_name,
            slots: seed.slots.clone().unwrap_or_default(),
        });
    }
    if config.shards.iter().all(|seed| seed.slots.is_none()) {
        layout.deal_slots();
    }
    let next_shard_id = ShardId(shards.len() as u32);
    let cross_shard = config.cross_shard.unwrap_or(CrossShard::Atomic);
    Topology {
        id: new_id(),
        epoch,
        moved_at: epoch,
        shards,
        next_shard_id,
        layout,
        transition: None,
        cross_shard,
    }
}

fn restored(path: &Path) -> Result<Topology> {
    let cannot = || format!("cannot restore from {}", path.display());
    let text = crate::config::read_text(path)?;
    let document = crate::config::read_json::<TopologyDocument>(text.as_bytes());
    let document = document.map_err(|flaw| anyhow!(flaw)).with_context(cannot)?;
    let id = Some(document.id.clone()).filter(|id| !id.is_empty()).unwrap_or_else(new_id);
    document.topology(&id, None).map_err(|flaw| anyhow!(flaw)).with_context(cannot)
}

fn new_id() -> String {
    format!("{:012x}", fastrand::u64(..1 << 48))
}

/// Returns whether there are several shards that may hold keys.
async fn check_keys(hub: &Hub, nodes: &mut Nodes, topology: &Topology, start: &Start) -> Result<bool> {
    let complaint = match Sample::take(nodes, topology).await {
        Ok(sample) if sample.is_clean() => return Ok(!sample.filled.is_empty()),
        Ok(sample) if sample.is_tolerable() || start.accept_misplaced => {
            hub.events.warn("topology", None, format!("{sample}; `keyway audit` counts them all"));
            return Ok(true);
        }
        Ok(sample) => match &sample.filled[..] {
            [only] => format!(
                "{sample}, so clients would not find them. Start with {only:?} as the only [[shard]], then \
                 move keys to the others with `keyway shard add`"
            ),
            _ => format!(
                "{sample}, so clients would not find them. Give [placement], [[pin]] and the shards' order and \
                 weights as they were when the keys were written; `keyway import-twemproxy` finds them for a pool"
            ),
        },
        Err(reason) if start.accept_misplaced => {
            tracing::warn!("{reason}");
            return Ok(true);
        }
        Err(reason) => reason,
    };
    bail!("{complaint}. To start all the same, add --accept-misplaced")
}

fn warn_of_gaps(hub: &Hub, nodes: &Nodes) {
    for (address, error) in &nodes.missed {
        tracing::warn!("starting without {address}, whose fence and keys were not checked: {error}");
    }
    let unfenced = nodes.reached.iter().filter(|node| node.handshake.fences.is_none());
    let unfenced: Vec<_> = unfenced.map(|node| &node.address).collect();
    if !unfenced.is_empty() {
        hub.events.warn("fence", None, fence::forbidden_on(&unfenced));
    }
}

const ONE_STATE: &str = "Two proxies with a state each would send one key to different shards. Stop the \
    other, or let both share one state in etcd, which the other takes up with `keyway run --takeover` or \
    `keyway state move-to-etcd`";

fn refusal(
    objection: &Objection,
    rival: Option<String>,
    store: &dyn Store,
    stored: Option<&Record>,
    topology: &Topology,
) -> String {
    let epoch = topology.epoch;
    let finding = match (objection, stored) {
        (Objection::Newer(node, newer), Some(_)) => {
            format!("{store} is outdated: it has epoch {epoch}, and the fence on {node} has epoch {newer}")
        }
        (Objection::Newer(node, newer), None) => {
            format!("the export is outdated: it has epoch {epoch}, and the fence on {node} has epoch {newer}")
        }
        (Objection::Foreign(node, fence), Some(_)) => format!(
            "{store} is of the deployment {}, and the fence on {node} says that it now belongs to {}",
            topology.id, fence.topology_id
        ),
        (Objection::Foreign(node, fence), None) => format!(
            "{store} holds no topology, but the fence on {node} says that the deployment {} has used it, up to \
             epoch {}: that state is lost or elsewhere",
            fence.topology_id, fence.epoch
        ),
    };
    match rival {
        Some(rival) => format!("{finding}, and {rival}. {ONE_STATE}"),
        None => format!(
            "{finding}. Put the latest state back, or start with no state and `--restore FILE`, from the latest \
             `keyway topology export`. If what you are starting with is right, add --reclaim-nodes once"
        ),
    }
}
