//! What a run records on the nodes, and what a replay takes from those records.
//!
//! Redis has no rollback, so a run that has written is always finished. Two rules make that possible:
//!
//! - A step's record is written in one transaction with the step, so the step is applied once.
//! - Before a step, every shard has a record of the keys that the run holds there. So each shard shows by itself
//!   which keys must wait for the recovery, even while the others are down.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use bytes::Bytes;

use super::{Flow, Halt, Run};
use crate::journal::{Entry, Record, replies_field};
use crate::proxy::rules::{Reply, reply};
use crate::topology::{ShardId, is_internal_key};

/// The most that a script's recorded replies, the names of its keys and its messages may take.
const MOST_KEPT: usize = 256 << 20;
/// About what the tables take for one name or message.
const OVERHEAD: usize = 200;

/// A field of the journal, with its value.
pub(super) type Field = (Bytes, Bytes);

#[derive(Default)]
pub(super) struct Journal {
    pub has_begun: bool,
    /// It finishes what another run began.
    pub is_resumed: bool,
    /// Its records tell which round is its last.
    pub knows_end: bool,
    /// The shards where one of its writes may have been applied.
    pub reached: Vec<ShardId>,
    /// All that is left is to clean up.
    pub is_ending: bool,
    /// How many calls of [`Run::record`] are under way.
    pub depth: usize,
    /// What was read since the last round.
    pub reads: Vec<Bytes>,
    pub round: u64,
    /// Locked keys that no record names yet.
    pub unannounced: Vec<(u32, Bytes)>,
    has_announced_everything: bool,
    /// See [`Record::required`]. The first has the request.
    pub required: Vec<ShardId>,
    /// A flush would delete them, and writes them again.
    pub fields: BTreeMap<ShardId, Vec<Field>>,
    /// Scratch keys that may exist, each with its database.
    pub scratch: Vec<(ShardId, u32, Bytes)>,
    pub scratch_names: u64,
    next_number: u64,
    bytes: usize,
    kept: usize,
    /// It has read too much to record, so it must not write.
    has_gap: bool,
    pub replay: VecDeque<RecordedRound>,
}

#[derive(Default)]
pub(super) struct RecordedRound {
    reads: VecDeque<Bytes>,
    last_of: u32,
    /// The shards that have taken their step, each with its replies if those were recorded.
    pub steps: BTreeMap<ShardId, Option<Bytes>>,
}

impl Journal {
    pub fn is_replaying(&self) -> bool {
        !self.replay.is_empty()
    }

    pub fn reach(&mut self, shard: ShardId) {
        if !self.reached.contains(&shard) {
            self.reached.push(shard);
        }
    }

    /// Whether the shard may have something of the program's to clean up.
    pub fn has_reached(&self, shard: ShardId) -> bool {
        self.is_resumed || self.reached.contains(&shard)
    }

    pub fn next_recorded(&mut self) -> Flow<Bytes> {
        let read = self.replay.front_mut().and_then(|round| round.reads.pop_front());
        read.ok_or_else(|| Halt::Fail(reply::error("ERR its journal does not match its request")))
    }
}

fn too_much() -> Reply {
    reply::error(format!(
        "ERR a script in keyway may hold {} MiB of replies, keys and messages; pin its keys, so that it runs on a node",
        MOST_KEPT >> 20
    ))
}

impl Run {
    pub(super) fn note_read(&mut self, reply: &Bytes) {
        let journal = &mut self.journal;
        if journal.depth > 0 {
            return;
        }
        journal.bytes += reply.len() + size_of::<Bytes>();
        // It may yet end without a write.
        journal.has_gap |= self.is_in_script && journal.bytes > MOST_KEPT && !journal.has_begun;
        if journal.has_gap {
            journal.reads = Vec::new();
        } else {
            journal.reads.push(reply.clone());
        }
    }

    /// Counts what a script holds until its end, beside its records.
    pub fn note_kept(&mut self, item: &[u8]) {
        self.journal.kept += item.len() + OVERHEAD;
    }

    /// The error that ends a script which has taken too much of the proxy's memory.
    pub fn memory_error(&self) -> Option<Reply> {
        let recorded = if self.has_begun() { self.journal.bytes } else { 0 };
        (recorded + self.journal.kept > MOST_KEPT).then(too_much)
    }

    /// Refuses a write after reads that were too large to record, since no replay could reach that write.
    pub(super) fn check_journal_size(&self) -> Flow<()> {
        if self.journal.has_gap { Err(Halt::Fail(too_much())) } else { Ok(()) }
    }

    /// The *intents* to write before a round of steps on `writers`: records without a step, which name the
    /// keys that the run holds on a shard.
    pub(super) fn intents(&mut self, writers: &[ShardId]) -> BTreeMap<ShardId, Record> {
        let mut records: BTreeMap<_, Record> = BTreeMap::new();
        for (db, name) in mem::take(&mut self.journal.unannounced) {
            records.entry(self.shard_of(db, &name)).or_default().keys.push((db, name));
        }
        if self.held.everything && !mem::replace(&mut self.journal.has_announced_everything, true) {
            self.shards()
                .into_iter()
                .for_each(|shard| records.entry(shard).or_default().locks_everything = true);
        }
        if self.journal.required.is_empty() {
            writers.iter().for_each(|&shard| _ = records.entry(shard).or_default());
            records.entry(writers[0]).or_default().request = Some(self.request.clone());
            let others = records.keys().copied().filter(|&shard| shard != writers[0]);
            self.journal.required = [writers[0]].into_iter().chain(others).collect();
            records.values_mut().for_each(|record| record.required = self.journal.required.clone());
        }
        records
    }

    /// Numbers a record and notes its fields as the shard's, whether or not they come to be written.
    pub(super) fn add_record(&mut self, shard: ShardId, record: Record) -> (u64, Vec<Field>) {
        let (journal, record) = (&mut self.journal, Record { grows: self.held.grows, ..record });
        let fields = record.fields(self.id, journal.next_number);
        journal.next_number += 1;
        journal.bytes += fields.len() * 2 * size_of::<Field>();
        journal.fields.entry(shard).or_default().extend_from_slice(&fields);
        (journal.next_number - 1, fields)
    }

    pub(super) fn note_replies(&mut self, shard: ShardId, number: u64, replies: Bytes) {
        self.journal.bytes += replies.len();
        self.journal.fields.entry(shard).or_default().push((replies_field(self.id, number), replies));
    }

    /// Takes over the records of a run whose owner is gone. True if it has begun and may be unfinished: it is then
    /// to be run again. Either way it must be [finished](Run::finish).
    pub fn resume(&mut self, found: &BTreeMap<ShardId, Vec<Entry>>) -> bool {
        let (mut rounds, mut request) = (BTreeMap::<u64, RecordedRound>::new(), None);
        for (&shard, entries) in found {
            for Entry { number, record, replies } in entries {
                self.journal.fields.entry(shard).or_default().extend(record.fields(self.id, *number));
                self.journal.next_number = self.journal.next_number.max(number.saturating_add(1));
                replies.iter().for_each(|replies| self.note_replies(shard, *number, replies.clone()));
                for (db, name) in record.keys.iter().cloned() {
                    match is_internal_key(&name) {
                        true => self.journal.scratch.push((shard, db, name)),
                        false => self.expiries.suspended.push((db, name)),
                    }
                }
                request = request.or(record.request.as_ref().map(|request| (request, &record.required)));
                if let Some(step) = &record.step {
                    let round = rounds.entry(step.round).or_default();
                    round.last_of = step.last_of;
                    round.steps.insert(shard, replies.clone());
                    if round.reads.len() < step.reads.len() {
                        round.reads = step.reads.iter().cloned().collect();
                    }
                }
            }
        }
        let Some((request, required)) = request else { return false };
        (self.request, self.protocol) = (request.clone(), request.protocol);
        self.journal.required = required.clone();
        // Only a master that was lost under "async" leaves a gap, and what follows a gap cannot be replayed.
        let is_whole = rounds.keys().copied().eq(0..rounds.len() as u64) && !rounds.is_empty();
        let is_done = rounds.values().any(|round| round.steps.len() == round.last_of as usize);
        let is_live =
            is_whole && !is_done && required.iter().all(|shard| self.journal.fields.contains_key(shard));
        if is_live {
            self.journal.replay = rounds.into_values().collect();
        }
        is_live
    }

    /// Marks this run as the recovery of another's, which must never give up.
    pub fn mark_as_recovery(&mut self) {
        (self.journal.has_begun, self.journal.is_resumed) = (true, true);
    }
}
