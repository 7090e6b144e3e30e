//! A run's writes, in rounds. A round has one step on each of its shards, and each step is applied once.

use std::mem;

use bytes::Bytes;

use super::apply::{Times, cause, distribute, group, name_of, queued, unqueue};
use super::part::{Part, Parts};
use super::{Flow, Halt, LOST, Op, Run};
use crate::command::Effect;
use crate::journal::{Record, Step};
use crate::proxy::cross_shard::task::{Body, Message, Route};
use crate::proxy::rules::{Mode, reply};
use crate::topology::{INTERNAL_PREFIX, ShardId};

impl Run {
    /// Writes, with more of the same command to follow.
    pub async fn write(&mut self, ops: &[Op]) -> Flow<Vec<Bytes>> {
        self.write_round(ops, false).await
    }

    /// A command's last write.
    pub async fn write_last(&mut self, ops: &[Op]) -> Flow<Vec<Bytes>> {
        self.write_round(ops, !self.has_more && !self.is_in_script).await
    }

    async fn write_round(&mut self, ops: &[Op], is_last: bool) -> Flow<Vec<Bytes>> {
        if self.may_stop() && self.task.is_interrupted() {
            return Err(Halt::Fail(reply::error("CLUSTERDOWN the client no longer waits")));
        }
        let (mut parts, mut replies) = (group(ops), vec![LOST; ops.len()]);
        let last_of = if is_last { parts.len() as u32 } else { 0 };
        let step = Step { round: self.journal.round, last_of, reads: mem::take(&mut self.journal.reads) };
        self.journal.knows_end = is_last;
        self.journal.round += 1;
        if let Some(recorded) = self.journal.replay.pop_front() {
            for (shard, stored) in &recorded.steps {
                parts
                    .remove(shard)
                    .zip(stored.as_ref())
                    .inspect(|(part, stored)| _ = distribute(part, stored, &mut replies));
            }
            if self.journal.is_replaying() || parts.is_empty() {
                return Ok(replies);
            }
        } else if is_last && !self.has_begun() && parts.len() == 1 {
            // One step is atomic by itself.
            self.check_reads(&step)?;
            return self.apply(ops, parts, Times::Once, replies).await;
        }
        self.check_journal_size()?;
        let mut intents = self.intents(&Vec::from_iter(parts.keys().copied()));
        let is_lone = parts.len() == 1;
        for (&shard, part) in &mut parts {
            // Nothing depends on a lone step yet, so its shard's intent can go with it.
            let intent = if is_lone { intents.remove(&shard).unwrap_or_default() } else { Record::default() };
            part.record = Some(self.add_record(shard, Record { step: Some(step.clone()), ..intent }));
            part.by_script = self.is_in_script;
            part.shift = self.is_in_script.then(|| self.suspension_on(shard));
        }
        let intents: Parts =
            intents.into_iter().map(|(shard, record)| (shard, self.part_for(shard, record))).collect();
        self.apply(ops, intents, Times::Any, Vec::new()).await?;
        self.check_reads(&step)?;
        for (shard, part) in &mut parts {
            if part.ops.iter().any(|&op| name_of(&ops[op]).starts_with("flush")) {
                part.record.iter_mut().for_each(|(_, fields)| fields.clone_from(&self.journal.fields[shard]));
            }
        }
        self.apply(ops, parts, Times::Once, replies).await
    }

    /// A new master may lack what the run has read or staged on the old one. `LMOVE` would then push one
    /// element and pop another. Under "replicated" the intents confirm it all for the steps that follow.
    fn check_reads(&self, step: &Step) -> Flow<()> {
        match (!self.has_begun() && !step.reads.is_empty()).then(|| self.shard_with_new_master()).flatten() {
            None => Ok(()),
            Some(shard) if self.may_restart => Err(Halt::Restart(shard)),
            Some(_) => Err(Halt::Fail(reply::error(
                "CLUSTERDOWN a master changed during the request; the request was not applied",
            ))),
        }
    }

    pub(super) fn part_for(&mut self, shard: ShardId, record: Record) -> Part {
        Part { record: Some(self.add_record(shard, record)), ..Part::default() }
    }

    /// A start for the names of scratch keys. A replay gets the same ones.
    pub fn scratch_prefix(&mut self) -> Bytes {
        self.journal.scratch_names += 1;
        format!("{INTERNAL_PREFIX}scratch:{}:{}:", self.id, self.journal.scratch_names).into()
    }

    /// Runs commands on one shard that write only scratch keys, and may be repeated. Those that they leave behind
    /// are `scratch`. They are recorded, so that a crash leaves none.
    pub async fn write_scratch(
        &mut self,
        shard: ShardId,
        ops: &[Op],
        scratch: &[(u32, Bytes)],
    ) -> Flow<Vec<Bytes>> {
        self.journal.scratch.extend(scratch.iter().map(|(db, name)| (shard, *db, name.clone())));
        let record = (!scratch.is_empty())
            .then(|| self.add_record(shard, Record { keys: scratch.to_vec(), ..Record::default() }));
        let part = Part { ops: (0..ops.len()).collect(), record, ..Part::default() };
        self.apply(ops, [(shard, part)].into(), Times::Any, vec![LOST; ops.len()]).await
    }

    /// Reads, with each shard's commands at one moment of its clock. The replies decide no write.
    pub async fn peek_together(&mut self, ops: &[Op]) -> Flow<Vec<Bytes>> {
        let mut replies = vec![LOST; ops.len()];
        if self.journal.is_replaying() {
            return Ok(replies);
        } else if self.has_begun() {
            // A full node refuses any transaction, and by now nothing may be refused.
            return self.peek(ops).await;
        }
        let (parts, protocol) = (Vec::from_iter(group(ops)), self.protocol);
        let message = |position: usize| {
            let (shard, part) = &parts[position];
            let (db, frames) = queued(part.ops.iter().map(|&op| (ops[op].db, ops[op].frame.clone())));
            let route = Route::Steps(Mode { db, protocol });
            Message { shard: *shard, route, effect: Effect::Read, body: Body::Transaction(frames) }
        };
        for ((_, part), reply) in parts.iter().zip(self.ask(parts.len(), message).await?) {
            unqueue(ops, part, &reply, &mut replies).ok_or_else(|| Halt::Fail(cause(&reply)))?;
        }
        Ok(replies)
    }
}
