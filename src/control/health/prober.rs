//! Keeps one probe running for each node of the topology, and passes on what they find.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::flaws::ReportedFlaws;
use super::latest::Health;
use super::observation::Contact;
use super::probe::Probe;
use super::publisher::Publisher;
use super::{schedule, status};
use crate::control::state::{Records, Roster};
use crate::hub::Hub;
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

/// Probes the nodes, and turns the results into the workers' view and this proxy's votes.
#[derive(Clone)]
pub struct Prober {
    pub hub: Arc<Hub>,
    pub records: Records,
    pub roster: Roster,
    pub health: Health,
    pub publisher: Arc<Publisher>,
}

impl Prober {
    /// Runs on every proxy, for as long as it lives.
    pub async fn run(self) {
        let (mut records, mut changes) = (self.records.subscribe(), self.health.changes());
        let mut shards = HashMap::new();
        let mut record = self.records.latest();
        self.follow(&mut shards, &record, &record);
        let (mut ticked, mut passed_on, mut reviewed) = (Instant::now(), Instant::now(), Instant::now());
        let mut tick = std::pin::pin!(tokio::time::sleep_until(schedule::tick()));
        let mut reported = ReportedFlaws::default();
        self.pass_on(&record);
        loop {
            tokio::select! {
                _ = records.changed() => {
                    let previous = std::mem::replace(&mut record, self.records.latest());
                    self.follow( &mut shards, &previous, &record);
                }
                _ = changes.changed() => {}
                suspects = self.hub.suspects() => {
                    let suspects = suspects.iter().filter_map(|shard| shards.get(shard));
                    suspects.for_each(|probes| probes.alarm.send_replace(()));
                    continue;
                }
                () = &mut tick => {
                    tick.as_mut().reset(schedule::tick());
                    let now = Instant::now();
                    count_silence(&self.hub, &self.health, &record, now, now - std::mem::replace(&mut ticked, now));
                    if now - reviewed >= REVIEW {
                        reviewed = now;
                        review(&self.hub, &self.health, &record, &mut reported, now);
                    }
                    if now - passed_on < REPUBLISH {
                        continue;
                    }
                }
            }
            passed_on = Instant::now();
            self.pass_on(&record);
        }
    }

    /// Returns once every node has been asked once, or soon if one keeps silent.
    pub async fn first_round(&self) {
        let record = self.records.latest();
        let mut changes = self.health.changes();
        let asked = changes.wait_for(|nodes| {
            let mut addresses = record.topology.shards.iter().flat_map(|shard| shard.nodes());
            addresses.all(|address| nodes.get(address).is_some_and(|node| node.contact != Contact::Untried))
        });
        let _ = tokio::time::timeout(Duration::from_secs(1), asked).await;
        self.pass_on(&record);
    }

    /// Starts and stops probes to match `record`, and wakes those of the shards that have changed.
    fn follow(&self, shards: &mut HashMap<ShardId, Probes>, previous: &Record, record: &Record) {
        let topology = &record.topology;
        status::forget(&self.hub.metrics.control, &previous.topology, topology);
        shards.retain(|&id, _| topology.shard(id).is_some());
        self.health.update_all(|nodes| {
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
                    let probe = Probe {
                        hub: self.hub.clone(),
                        roster: self.roster.clone(),
                        health: self.health.clone(),
                        shard: shard.id,
                        address: address.clone(),
                        alarm: alarm.clone(),
                        changed: Default::default(),
                    };
                    AbortOnDropHandle::new(tokio::spawn(probe.run()))
                });
            }
            if previous.topology.shard(shard.id) != Some(shard)
                || previous.failover.replication(shard.id) != record.failover.replication(shard.id)
            {
                alarm.send_replace(());
            }
        }
    }

    /// Brings the workers' view and this proxy's votes up to date.
    fn pass_on(&self, record: &Record) {
        self.publisher.publish();
        if self.hub.view().is_none_or(|view| view.topology.epoch != record.topology.epoch) {
            return;
        }
        let down_after = self.hub.settings().config.failover.down_after;
        let votes = record.topology.shards.iter().filter_map(|shard| {
            let verdict = self.health.look(record, shard, |snapshot| snapshot.verdict(down_after))?;
            Some(Vote { shard: shard.id, master_since: shard.master_since, verdict })
        });
        self.roster.vote(votes.collect());
    }
}

fn count_silence(hub: &Hub, health: &Health, record: &Record, now: Instant, elapsed: Duration) {
    // Once a silence exceeds every timeout, more of it changes no decision and wakes nobody.
    let settings = hub.settings();
    let longest = settings.config.failover.down_after.max(settings.config.backend.timeout) + REPUBLISH;
    health.update_all(|nodes| {
        let mut news = false;
        // While all is well, no probe has waited a whole tick for its reply.
        if !nodes.values().any(|node| node.asked_at.is_some_and(|asked_at| asked_at + elapsed <= now)) {
            return news;
        }
        for shard in &record.topology.shards {
            for address in shard.nodes() {
                let script_is_running = || *address == shard.master && hub.script_is_running(shard.id);
                if let Some(node) = nodes.get_mut(address) {
                    news |= node.wait(now, elapsed, script_is_running) && node.silence <= longest;
                }
            }
        }
        news
    });
}

fn review(hub: &Hub, health: &Health, record: &Record, reported: &mut ReportedFlaws, now: Instant) {
    let (failover, events) = (&hub.settings().config.failover, &hub.events);
    for shard in &record.topology.shards {
        health.look(record, shard, |snapshot| reported.review(snapshot, failover, events, now));
    }
    reported.forget_fixed(now);
}
