//! Keeps one probe running for each node of the topology, and passes on what they find.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::MissedTickBehavior;
use tokio_util::task::AbortOnDropHandle;

use super::observation::Contact;
use super::probe::Probe;
use super::status;
use crate::control::context::Context;
use crate::store::{Record, Vote};
use crate::topology::{Address, ShardId};

/// The step in which silence is counted.
const TICK: Duration = Duration::from_millis(20);
/// How old the figures in the metrics may be.
const MEASURE: Duration = Duration::from_millis(250);

/// One shard's probes.
#[derive(Default)]
struct Probes {
    alarm: watch::Sender<()>,
    tasks: HashMap<Address, AbortOnDropHandle<()>>,
}

/// Runs on every proxy, for as long as it lives.
pub async fn run(context: Arc<Context>) {
    let (mut records, mut changes) = (context.records(), context.health.changes());
    let mut shards = HashMap::new();
    let mut record = context.record();
    follow(&context, &mut shards, &record, &record);
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut ticked, mut measured) = (Instant::now(), Instant::now());
    pass_on(&context, &record);
    loop {
        tokio::select! {
            _ = records.changed() => {
                let previous = std::mem::replace(&mut record, context.record());
                follow(&context, &mut shards, &previous, &record);
            }
            _ = changes.changed() => {}
            suspects = context.hub.suspects() => {
                let suspects = suspects.iter().filter_map(|shard| shards.get(shard));
                suspects.for_each(|probes| probes.alarm.send_replace(()));
                continue;
            }
            _ = ticks.tick() => {
                let now = Instant::now();
                count_silence(&context, &record, now, now - std::mem::replace(&mut ticked, now));
                if now - measured < MEASURE {
                    continue;
                }
            }
        }
        measured = Instant::now();
        pass_on(&context, &record);
    }
}

/// Returns once every node has been asked once, or soon if one keeps silent.
pub async fn first_round(context: &Context) {
    let record = context.record();
    let mut changes = context.health.changes();
    let asked = changes.wait_for(|nodes| {
        let mut addresses = record.topology.shards.iter().flat_map(|shard| shard.nodes());
        addresses.all(|address| nodes.get(address).is_some_and(|node| node.contact != Contact::Untried))
    });
    let _ = tokio::time::timeout(Duration::from_secs(1), asked).await;
    pass_on(context, &record);
}

/// Starts and stops probes to match `record`, and wakes those of the shards that have changed.
fn follow(context: &Arc<Context>, shards: &mut HashMap<ShardId, Probes>, previous: &Record, record: &Record) {
    let topology = &record.topology;
    status::forget(&context.hub.metrics.control, &previous.topology, topology);
    shards.retain(|&id, _| topology.shard(id).is_some());
    context.health.update_all(|nodes| {
        let addresses = topology.shards.iter().flat_map(|shard| shard.nodes());
        *nodes = addresses.map(|at| (at.clone(), nodes.remove(at).unwrap_or_default())).collect();
        false
    });
    for shard in &topology.shards {
        let Probes { alarm, tasks } = shards.entry(shard.id).or_default();
        tasks.retain(|address, _| shard.nodes().any(|node| node == address));
        for address in shard.nodes() {
            tasks.entry(address.clone()).or_insert_with(|| {
                let (context, address, alarm) = (context.clone(), address.clone(), alarm.clone());
                AbortOnDropHandle::new(tokio::spawn(Probe { context, shard: shard.id, address, alarm }.run()))
            });
        }
        if previous.topology.shard(shard.id) != Some(shard)
            || previous.failover.standing(shard.id) != record.failover.standing(shard.id)
        {
            alarm.send_replace(());
        }
    }
}

fn count_silence(context: &Context, record: &Record, now: Instant, elapsed: Duration) {
    // Past every limit that silence is held against, more of it is no news.
    let settings = context.hub.settings();
    let longest = settings.config.failover.down_after.max(settings.config.backend.timeout) + MEASURE;
    context.health.update_all(|nodes| {
        let mut news = false;
        for shard in &record.topology.shards {
            for address in shard.nodes() {
                let script_is_running =
                    || *address == shard.master && context.hub.script_is_running(shard.id);
                if let Some(node) = nodes.get_mut(address) {
                    news |= node.wait(now, elapsed, script_is_running) && node.silence <= longest;
                }
            }
        }
        news
    });
}

/// Brings the workers' view, this proxy's votes and the metrics up to date.
fn pass_on(context: &Context, record: &Record) {
    context.publish();
    let Some(view) = context.hub.view().filter(|view| view.topology.epoch == record.topology.epoch) else {
        return;
    };
    let down_after = context.hub.settings().config.failover.down_after;
    let mut votes = Vec::new();
    for (shard, view) in record.topology.shards.iter().zip(&view.shards) {
        context.health.look(record, shard, |sight| {
            status::measure(&context.hub.metrics.control, sight, view);
            let vote = |verdict| Vote { shard: shard.id, master_since: shard.master_since, verdict };
            votes.extend(sight.verdict(down_after).map(vote));
        });
    }
    context.roster.vote(votes);
}
