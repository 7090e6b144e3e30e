//! The operation behind `POST /advice`: watch the masters, sample their keys, then work out the pins.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::Instant;
use utoipa::ToSchema;

use super::evidence::{Evidence, Stored};
use super::report::Advice;
use super::sample;
use super::timing::Timed;
use super::watch::{Gap, Watch};
use crate::control::bulk;
use crate::control::error::ControlError;
use crate::control::fleet::Settler;
use crate::control::nodes::NodeDialer;
use crate::control::state::{Operations, Records, State, tasks};
use crate::hub::{CrossSlotRequest, Hub};
use crate::store::{Operation, OperationId};
use crate::topology::Topology;

/// `MONITOR` slows a node, so one that was asked for by mistake must end.
const MAX_SECONDS: f64 = 3600.0;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AdviceRequest {
    /// How long to watch the traffic, up to an hour.
    pub seconds: f64,
}

impl Default for AdviceRequest {
    fn default() -> Self {
        AdviceRequest { seconds: 60.0 }
    }
}

#[derive(Clone)]
pub struct Adviser {
    pub hub: Arc<Hub>,
    pub records: Records,
    pub operations: Operations,
    pub dialer: NodeDialer,
    pub settler: Arc<Settler>,
}

impl Adviser {
    /// Returns once the watch has begun. The operation's result is an [`Advice`].
    pub async fn start(self, state: &Arc<State>, request: AdviceRequest) -> Result<Operation, ControlError> {
        let AdviceRequest { seconds } = request;
        if !(0.0..=MAX_SECONDS).contains(&seconds) {
            return Err(ControlError::Malformed(format!(
                "\"seconds\" is {seconds}; it must be from 0 to {MAX_SECONDS}"
            )));
        }
        let topology = self.records.latest().topology.clone();
        if topology.transition.is_some() {
            return Err(ControlError::Conflict(
                "keys are moving, which would pass for the applications' traffic; ask when that has ended"
                    .to_owned(),
            ));
        }
        let watches =
            bulk::run(begin_watches(self.records.clone(), self.dialer.clone(), topology.clone())).await?;
        let operations = self.operations.clone();
        let work = move |id| self.advise(id, topology, watches, Duration::from_secs_f64(seconds));
        tasks::start(state, &operations, "advice", format!("watch the traffic for {seconds} s"), work).await
    }

    async fn advise(
        self,
        id: OperationId,
        topology: Topology,
        watches: Vec<Watch>,
        period: Duration,
    ) -> Result<Value, ControlError> {
        let (mut evidence, mut notes) =
            bulk::run(watch(self.hub.clone(), self.operations.clone(), id, topology, watches, period))
                .await?;

        // Workers cannot see into scripts, and the checks before a change must know of their keys too.
        for usage in evidence.usages.iter().filter(|usage| usage.script.is_some()) {
            let together = !usage.crosses(&evidence.layout);
            let pin = usage.pin(&evidence.layout).filter(|_| together).map(|pin| pin.name.clone());
            for request in usage.cross_slot_requests() {
                self.hub.cross_slot.record(CrossSlotRequest { together, pin: pin.clone(), ..request });
            }
        }
        self.settler
            .cross_slot_requests()
            .await?
            .into_iter()
            .for_each(|request| evidence.add_recorded(request));

        self.operations.report_phase(id, "sampling");
        let record = self.records.latest();
        let (stored, failures) = bulk::run(sample_all(self.dialer.clone(), record.topology.clone())).await?;
        evidence.stored.extend(stored);
        notes.extend(failures);
        // The pins may have changed meanwhile, and the advice replaces them.
        evidence.layout = record.topology.layout.clone();

        // This never yields, so it would stall a move on the bulk thread, or failover on this one.
        let advice =
            tokio::task::spawn_blocking(move || serde_json::to_value(Advice::from(&evidence, notes))).await;
        advice
            .ok()
            .and_then(Result::ok)
            .ok_or_else(|| ControlError::Unavailable("this proxy is stopping".to_owned()))
    }
}

/// Watches the masters for `period`, and returns a sample of their work. It must run on the bulk thread.
pub async fn measure_load(
    hub: Arc<Hub>,
    records: Records,
    dialer: NodeDialer,
    topology: Topology,
    period: Duration,
) -> Result<Vec<Timed>, ControlError> {
    let watches = begin_watches(records, dialer, topology.clone()).await?;
    let (evidence, deadline) = (no_evidence(&hub, &topology), Instant::now() + period);
    let gaps = join_all(watches.into_iter().map(|watch| watch.run(&hub, deadline, &evidence))).await;
    for (shard, gap) in topology.shards.iter().zip(gaps) {
        // Pauses only thin the sample, but a shard that was not seen would pass for idle.
        if let Some(Gap::Failed(error)) = gap {
            return Err(ControlError::Unqualified(format!(
                "the load of shard {:?} cannot be measured with MONITOR: {error}. `keyway pin move` and `keyway move` \
                 need no measurement",
                shard.name
            )));
        }
    }
    Ok(evidence.into_inner().timed)
}

fn no_evidence(hub: &Hub, topology: &Topology) -> Mutex<Evidence> {
    let split_transactions = hub.settings().config.clients.split_transactions.to_vec();
    Mutex::new(Evidence::new(topology.layout.clone(), topology.cross_shard, split_transactions))
}

async fn begin_watches(
    records: Records,
    dialer: NodeDialer,
    topology: Topology,
) -> Result<Vec<Watch>, ControlError> {
    Ok(join_all(topology.shards.iter().map(|shard| Watch::begin(records.clone(), dialer.clone(), shard.id)))
        .await)
}

/// Returns the evidence, and a note for each shard whose traffic was not all seen.
async fn watch(
    hub: Arc<Hub>,
    operations: Operations,
    id: OperationId,
    topology: Topology,
    watches: Vec<Watch>,
    period: Duration,
) -> Result<(Evidence, Vec<String>), ControlError> {
    let evidence = no_evidence(&hub, &topology);
    let deadline = Instant::now() + period;
    let watching = join_all(watches.into_iter().map(|watch| watch.run(&hub, deadline, &evidence)));
    let (gaps, ()) = tokio::join!(watching, count_down(&operations, id, deadline));
    let notes = topology.shards.iter().zip(gaps).filter_map(|(shard, gap)| Some(describe(&shard.name, gap?)));
    Ok((evidence.into_inner(), notes.collect()))
}

/// Returns the sampled keys, and a note for each shard that could not be sampled.
async fn sample_all(
    dialer: NodeDialer,
    topology: Topology,
) -> Result<(Vec<Stored>, Vec<String>), ControlError> {
    let (mut keys, mut notes) = (Vec::new(), Vec::new());
    for shard in &topology.shards {
        match sample::stored(&dialer, &shard.master, sample::KEYS / topology.shards.len() as u64).await {
            Ok(stored) => keys.extend(stored),
            Err(error) => notes.push(format!("The data of shard {:?} is not counted: {error}.", shard.name)),
        }
    }
    Ok((keys, notes))
}

async fn count_down(operations: &Operations, id: OperationId, deadline: Instant) {
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        operations.report(id, |progress| {
            progress.phase = "watching".to_owned();
            progress.seconds_left = Some(left.as_secs_f64().round() as u64);
        });
        if left.is_zero() {
            return;
        }
        tokio::time::sleep(left.min(Duration::from_secs(1))).await;
    }
}

fn describe(shard: &str, gap: Gap) -> String {
    let cause = match gap {
        Gap::TooBusy => "was too busy to watch without pauses".to_owned(),
        Gap::Failed(error) => format!("could not be watched throughout with MONITOR: {error}"),
    };
    format!(
        "Shard {shard:?} {cause}. Keys that its scripts touch without declaring them may have been missed."
    )
}
