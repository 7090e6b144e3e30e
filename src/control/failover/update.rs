//! One atomic change to what is stored about a shard.

use std::time::Duration;

use serde_json::json;

use super::notes::Note;
use crate::control::health::{Report, ShardSnapshot};
use crate::store::failover::{Change, Loss, Replication, Stage, SyncState, Witness};
use crate::store::migration::Custody;
use crate::store::{Hold, OperationId, Outcome, Record};
use crate::topology::{Address, Replica, Shard};

#[derive(Clone, Debug)]
pub struct Update {
    pub shard: Shard,
    pub replication: Replication,
    pub ended: Vec<(OperationId, Outcome)>,
    /// Becomes an event once the update is stored.
    pub note: Option<Note>,
    /// It promotes a process that may lack what the last master had replicated.
    breaks_custody: bool,
    /// The shard as it was when this was decided.
    before: (Shard, Replication),
}

impl Update {
    pub fn of(snapshot: &ShardSnapshot) -> Update {
        let (shard, replication) = (snapshot.shard.clone(), snapshot.replication.clone());
        Update {
            before: (shard.clone(), replication.clone()),
            shard,
            replication,
            ended: Vec::new(),
            note: None,
            breaks_custody: false,
        }
    }

    pub fn noting(self, note: Note) -> Update {
        Update { note: Some(note), ..self }
    }

    pub fn is_empty(&self) -> bool {
        (&self.shard, &self.replication) == (&self.before.0, &self.before.1)
    }

    /// Changes `record`, and says so, unless the shard has changed since the decision.
    pub fn apply(&self, record: &mut Record) -> bool {
        let id = self.shard.id;
        let is_current = *record.failover.replication(id) == self.before.1;
        let Some(shard) =
            record.topology.shard_mut(id).filter(|shard| is_current && **shard == self.before.0)
        else {
            return false;
        };
        *shard = self.shard.clone();
        if let Some(migration) = record.migration.as_mut().filter(|_| self.breaks_custody) {
            migration.receivers.entry(id).and_modify(|custody| *custody = Custody::Broken);
        }
        record.failover.shards.insert(id, self.replication.clone());
        match self.replication.change.as_ref().map(|change| &change.stage) {
            Some(Stage::Handover { .. } | Stage::Promoted) => record.holds.shards.insert(id, Hold::Held),
            Some(Stage::Electing | Stage::Promoting) => record.holds.shards.insert(id, Hold::Down),
            None => record.holds.shards.remove(&id),
        };
        for (operation, outcome) in &self.ended {
            record.finish_operation(*operation, outcome.clone());
        }
        true
    }

    /// Marks the master down, which starts an election. `last` is its last report, if that is recent.
    pub fn mark_down(&mut self, reason: String, last: Option<&Report>) {
        self.replication.change = Some(Change {
            stage: Stage::Electing,
            reason,
            reached: last.map(|last| last.offset),
            old_master_run_id: self.shard.master_run_id.clone(),
            request: None,
        });
    }

    pub fn enter(&mut self, stage: Stage) {
        if let Some(change) = &mut self.replication.change {
            change.stage = stage;
        }
    }

    /// Records the process at `address` as the master, and the last master as a replica.
    pub fn set_master(&mut self, address: &Address, report: &Report, unix_time: Duration) {
        let is_other = self.shard.master_run_id.as_ref().is_some_and(|last| *last != report.run_id);
        let breaks_custody = is_other && !self.has_kept_the_data(address, report);
        self.breaks_custody |= breaks_custody;
        // A mere restart does not replace the notice of an earlier loss, which may have been worse.
        let is_first_restart = *address == self.shard.master && self.replication.loss.is_none();
        if breaks_custody && (report.keys == 0 || is_first_restart) {
            let seen_ms = unix_time.as_millis() as u64;
            self.replication.loss = Some(Loss { node: address.clone(), keys: report.keys, seen_ms });
        }
        self.shard.master_run_id = Some(report.run_id.clone());
        self.replication.continue_as(&report.replid);
        if report.keys == 0 {
            // The shard starts afresh, and what a replica may still have is given up.
            self.replication.holdings.clear();
        }
        if *address == self.shard.master {
            return;
        }
        let former = std::mem::replace(&mut self.shard.master, address.clone());
        for replica in &mut self.shard.replicas {
            replica.upstream.take_if(|upstream| upstream == address);
            if replica.address == *address {
                *replica = Replica { address: former.clone(), upstream: None };
            }
        }
        self.replication.replicas.remove(address);
        self.replication.witnesses.remove(address);
        self.replication.replicas.insert(former, SyncState::OutOfSync);
        self.replication.failovers += 1;
        self.end_joining(address, Outcome::Done(json!({ "address": address })));
    }

    /// Whether the node is, or was until its promotion, a replica that kept up with the master.
    fn has_kept_the_data(&self, address: &Address, report: &Report) -> bool {
        let replication = &self.replication;
        let change = replication.change.as_ref();
        let is_forced =
            change.and_then(|change| change.request.as_ref()).is_some_and(|request| request.force);
        let has_kept_up = match replication.sync_state(address) {
            Some(SyncState::InSync) => true,
            Some(SyncState::OutOfSync) => {
                !is_forced && change.is_some_and(|change| matches!(change.stage, Stage::Handover { .. }))
            }
            None => !is_forced,
        };
        let has_the_data = match &report.link {
            Some(link) => link.has_synced && replication.descends_from(&report.replid),
            None => replication.descends_from(&report.former_replid),
        };
        *address != self.shard.master && has_kept_up && has_the_data
    }

    /// Marks each replica as out of sync, unless `keeps_up` holds for it.
    pub fn mark_out_of_sync_unless(&mut self, keeps_up: impl Fn(&Address) -> bool) {
        for (_, sync_state) in self.replication.replicas.iter_mut().filter(|(address, _)| !keeps_up(address))
        {
            *sync_state = SyncState::OutOfSync;
        }
        self.replication.witnesses.retain(|address, _| keeps_up(address));
    }

    /// Takes a replica off the list. Its followers move up to its upstream.
    pub fn drop_replica(&mut self, address: &Address) {
        let replicas = &mut self.shard.replicas;
        let Some(dropped) = replicas.extract_if(.., |replica| replica.address == *address).next() else {
            return;
        };
        for follower in replicas.iter_mut().filter(|replica| replica.upstream.as_ref() == Some(address)) {
            let witness = self.replication.witness(follower);
            follower.upstream = dropped.upstream.clone();
            if witness == Witness::Exempt {
                // It may lack writes that the dropped one has confirmed.
                self.replication
                    .replicas
                    .entry(follower.address.clone())
                    .and_modify(|c| *c = SyncState::OutOfSync);
            }
            self.replication.set_witness(follower, witness);
        }
        self.replication.replicas.remove(address);
        self.replication.witnesses.remove(address);
        self.end_joining(address, Outcome::Cancelled);
    }

    pub fn end_joining(&mut self, address: &Address, outcome: Outcome) {
        self.ended.extend(self.replication.joining.remove(address).map(|operation| (operation, outcome)));
    }

    /// Ends the operator's part in the change, if there is one.
    pub fn end_request(&mut self, outcome: Outcome) {
        let request = self.replication.change.as_mut().and_then(|change| change.request.take());
        self.ended.extend(request.map(|request| (request.operation, outcome)));
    }

    /// Ends the change, and so opens the gate.
    pub fn end_change(&mut self, outcome: Outcome) {
        self.end_request(outcome);
        self.replication.change = None;
    }
}
