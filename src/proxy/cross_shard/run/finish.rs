//! Ends a run: brings back deadlines, deletes its scratch keys and its records, and unlocks.

use std::mem;
use std::rc::Rc;

use bytes::Bytes;

use super::apply::{Times, group};
use super::{Flow, LOST, Op, Run};
use crate::journal::{JOURNAL_KEY, Request};
use crate::proxy::cross_shard::task::Task;
use crate::topology::ShardId;

impl Run {
    /// Has it finished by another task, so that this one can go on while a shard is out of service.
    pub fn finish_elsewhere(self) {
        self.task.clone().environment.unfinished.borrow_mut().push(self);
    }

    pub async fn finish_in(mut self, task: Rc<Task>) {
        self.task = task;
        self.finish().await;
    }

    /// The part of [`Run::finish`] that must be done before the client gets its reply.
    pub async fn finish_before_reply(&mut self) {
        (self.journal.is_ending, self.stalled) = (true, None);
        self.journal.replay.clear();
        // Cleaning up fails only on a shard that was removed, or that forbids what a run never did there.
        let _ = self.restore_deadlines().await;
        // What a script has read since its last write is in no record. A replay would read anew, and might write on.
        if self.held.runs_script && self.has_begun() && self.journal.reads.iter().any(|it| !it.is_empty()) {
            self.mark_as_over().await;
        }
    }

    async fn mark_as_over(&mut self) {
        let _ = self.drop_scratch().await;
        if let Some(&first) = self.journal.required.first().filter(|_| self.could_be_replayed_wrongly())
            && let Some(fields) = self.journal.fields.remove(&first)
        {
            let _ = self.delete(first, fields.into_iter().map(|(name, _)| name).collect()).await;
        }
    }

    pub async fn finish(mut self) {
        self.finish_before_reply().await;
        self.mark_as_over().await;
        self.unlock();
        let mut fields_to_delete = self.task.environment.fields_to_delete.borrow_mut();
        let fields = mem::take(&mut self.journal.fields);
        for (shard, fields) in fields.into_iter().filter(|(shard, _)| self.journal.has_reached(*shard)) {
            fields_to_delete.entry(shard).or_default().extend(fields.into_iter().map(|(name, _)| name));
        }
    }

    /// Whether the run must be marked as over before its keys are served. Otherwise its records show that
    /// its last round is complete, even after keys have moved, so they can go later, with others.
    fn could_be_replayed_wrongly(&self) -> bool {
        let journal = &self.journal;
        let is_all_required = journal.fields.keys().all(|shard| journal.required.contains(shard));
        journal.has_begun && (self.held.grows || !journal.knows_end || !is_all_required || journal.is_resumed)
    }

    /// Deletes the scratch keys, between two commands or at the end.
    pub async fn drop_scratch(&mut self) -> Flow<()> {
        if self.journal.is_resumed && !self.journal.is_ending {
            // Some may belong to a command that is yet to be replayed.
            return Ok(());
        }
        let unlink = |(shard, db, name): (ShardId, u32, Bytes)| Op::new(shard, db, &[&b"UNLINK"[..], &name]);
        let scratch = mem::take(&mut self.journal.scratch).into_iter();
        let ops: Vec<_> =
            scratch.filter(|(shard, ..)| self.journal.has_reached(*shard)).map(unlink).collect();
        self.apply(&ops, group(&ops), Times::Any, vec![LOST; ops.len()]).await.map(drop)
    }

    /// All in one command, since a recovery takes a shard's records to be whole.
    async fn delete(&mut self, shard: ShardId, fields: Vec<Bytes>) -> Flow<()> {
        let start = [Bytes::from_static(b"HDEL"), Bytes::from_static(JOURNAL_KEY.as_bytes())];
        let ops = [Op::new(shard, self.task.settings().config.backend.db, &[&start[..], &fields].concat())];
        self.apply(&ops, group(&ops), Times::Any, vec![LOST]).await.map(drop)
    }
}

pub async fn delete_fields(task: Rc<Task>, shard: ShardId, fields: Vec<Bytes>) {
    let mut run = Run::new(&task, task.environment.hub.locks.new_program(), Request::default());
    run.journal.is_ending = true;
    // It fails only if the shard was removed.
    let _ = run.delete(shard, fields).await;
}
