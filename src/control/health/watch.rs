//! Keeps one probe running for each node of the topology, and passes on what they find.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::flaws::Told;
use super::observation::Contact;
use super::probe::Probe;
use super::{rhythm, status};
use crate::control::context::Context;
use crate::store::{Record, Vote};
use crate::topology::{Address, ShardId};

/// How often the view and the votes are worked out without any news.
const REPUBLISH: Duration = Duration::from_millis(250);
/// How often the nodes are judged for flaws that have not been told yet.
const REVIEW: Duration = Duration::from_secs(1);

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
    let (mut ticked, mut passed_on, mut reviewed) = (Instant::now(), Instant::now(), Instant::now());
    let mut tick = std::pin::pin!(tokio::time::sleep_until(rhythm::tick()));
    let mut told = Told::default();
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
            () = &mut tick => {
                tick.as_mut().reset(rhythm::tick());
                let now = Instant::now();
                count_silence(&context, &record, now, now - std::mem::replace(&mut ticked, now));
                if now - reviewed >= REVIEW {
                    reviewed = now;
                    review(&context, &record, &mut told, now);
                }
                if now - passed_on < REPUBLISH {
                    continue;
                }
            }
        }
        passed_on = Instant::now();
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
        let kept = addresses.map(|at| (at.clone(), nodes.remove(at).unwrap_or_default())).collect();
        let departed = std::mem::replace(nodes, kept);
        !departed.is_empty()
    });
    for shard in &topology.shards {
        let Probes { alarm, tasks } = shards.entry(shard.id).or_default();
        tasks.retain(|address, _| shard.nodes().any(|node| node == address));
        for address in shard.nodes() {
            tasks.entry(address.clone()).or_insert_with(|| {
                let (context, address, alarm) = (context.clone(), address.clone(), alarm.clone());
                let probe = Probe { context, shard: shard.id, address, alarm, changed: Default::default() };
                AbortOnDropHandle::new(tokio::spawn(probe.run()))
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
    let longest = settings.config.failover.down_after.max(settings.config.backend.timeout) + REPUBLISH;
    context.health.update_all(|nodes| {
        let mut news = false;
        // While all is well, no answer has been owed for as long as a tick.
        if !nodes.values().any(|node| node.asked_at.is_some_and(|asked_at| asked_at + elapsed <= now)) {
            return news;
        }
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

/// Brings the workers' view and this proxy's votes up to date.
fn pass_on(context: &Context, record: &Record) {
    context.publish();
    if context.hub.view().is_none_or(|view| view.topology.epoch != record.topology.epoch) {
        return;
    }
    let down_after = context.hub.settings().config.failover.down_after;
    let votes = record.topology.shards.iter().filter_map(|shard| {
        let verdict = context.health.look(record, shard, |sight| sight.verdict(down_after))?;
        Some(Vote { shard: shard.id, master_since: shard.master_since, verdict })
    });
    context.roster.vote(votes.collect());
}

fn review(context: &Context, record: &Record, told: &mut Told, now: Instant) {
    let (failover, events) = (&context.hub.settings().config.failover, &context.hub.events);
    for shard in &record.topology.shards {
        context.health.look(record, shard, |sight| told.review(sight, failover, events, now));
    }
    told.forget_mended(now);
}
