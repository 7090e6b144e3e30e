//! Keeps a key from expiring between two steps.
//!
//! Redis stops its clock within a script or a transaction, and a lock does not: `GET k`, an expiry and `INCR k`
//! would leave a counter without a TTL. So a deadline that is near is put off by a fixed, very long time, and
//! brought back at the end. Such a TTL can be told by its size, so a recovery needs only the keys' names.

use std::mem;

use bytes::Bytes;
use foldhash::HashSet;

use super::apply::Times;
use super::part::{Part, Parts, Shift};
use super::{Flow, Op, Run, to_bytes};
use crate::journal::Record;
use crate::proxy::rules::reply;
use crate::resp::number;
use crate::topology::ShardId;

/// In milliseconds. Nearly every run is over long before, and keys with longer TTLs cost nothing.
const NEAR: i64 = 5000;
/// About 5,127 years, in whole seconds. A longer TTL counts down through it and would then be taken for one that
/// was put off, so it lies centuries below any round number that an application uses for "never".
const DELAY: i64 = 161_803_398_875_000;
/// A recovery may come this late.
const MONTH: i64 = 30 * 86_400_000;

#[derive(Default)]
pub(super) struct Expiries {
    /// The keys of the command that runs.
    touched: Vec<(u32, Bytes)>,
    /// Those whose deadlines have been looked at.
    checked: HashSet<(u32, Bytes)>,
    /// Those whose deadlines may have been put off.
    pub suspended: Vec<(u32, Bytes)>,
}

impl Run {
    /// Notes the keys of a script's command. A step that writes them looks at their deadlines by itself.
    pub fn touch(&mut self, keys: Vec<(u32, Bytes)>) {
        // The lock's own copy of a name is the only one that need be kept.
        let held = |key| self.held.keys.get(&key).cloned().unwrap_or(key);
        self.expiries.touched = keys.into_iter().map(held).collect();
    }

    pub(super) fn suspension_on(&mut self, shard: ShardId) -> Shift {
        let keys = self.expiries.touched.iter().filter(|(db, name)| self.shard_of(*db, name) == shard);
        let keys: Vec<_> = keys.cloned().collect();
        self.expiries.checked.extend(keys.iter().cloned());
        Shift { keys, range: 0..NEAR, by: DELAY }
    }

    /// Puts off the near deadlines of `keys`, also of those that were looked at before.
    pub async fn stop_clock(&mut self, keys: Vec<(u32, Bytes)>) -> Flow<()> {
        keys.iter().for_each(|key| _ = self.expiries.checked.remove(key));
        self.touch(keys);
        self.read_with_clock_stopped(&[]).await.map(drop)
    }

    /// Reads, once none of the keys that were [touched](Run::touch) can expire. It takes one round unless one might have.
    pub async fn read_with_clock_stopped(&mut self, ops: &[Op]) -> Flow<Vec<Bytes>> {
        if self.journal.is_replaying() {
            return self.read(ops).await;
        }
        let Expiries { touched, checked, .. } = &mut self.expiries;
        let keys: Vec<_> = touched.iter().filter(|&key| checked.insert(key.clone())).cloned().collect();
        let questions = keys.iter().map(|(db, name)| self.op(*db, name, &[b"PTTL", name]));
        let mut lives = self.peek(&Vec::from_iter(questions.chain(ops.iter().cloned()))).await?;
        let mut replies = lives.split_off(keys.len());
        let is_near = |(_, left): &(_, Bytes)| number(left).is_some_and(|left| (0..NEAR).contains(&left));
        let near: Vec<_> = keys.into_iter().zip(lives).filter(is_near).map(|(key, _)| key).collect();
        if !near.is_empty() {
            self.expiries.suspended.extend_from_slice(&near);
            let mut parts = self.shifts(near, 0..NEAR, DELAY);
            for (&shard, part) in &mut parts {
                let keys = part.shift.iter().flat_map(|shift| shift.keys.clone()).collect();
                part.record = Some(self.add_record(shard, Record { keys, ..Record::default() }));
            }
            self.apply(&[], parts, Times::Any, Vec::new()).await?;
            replies = self.peek(ops).await?;
        }
        replies.iter().for_each(|reply| self.note_read(reply));
        Ok(replies)
    }

    /// What a command that tells a deadline would have answered had it not been put off.
    pub fn true_deadline(&self, command: &str, reply: Bytes) -> Bytes {
        let (unit, is_absolute) = match command {
            _ if self.expiries.suspended.is_empty() => return reply,
            "ttl" => (1000, false),
            "pttl" => (1, false),
            "expiretime" => (1000, true),
            "pexpiretime" => (1, true),
            _ => return reply,
        };
        let now =
            if is_absolute { (self.task.environment.shared.wall_clock)().as_millis() as i64 } else { 0 };
        let is_shifted = |told: &i64| told.saturating_mul(unit).abs_diff(now + DELAY) < MONTH as u64;
        match number(&reply).filter(is_shifted) {
            Some(told) => to_bytes(reply::integer((told - DELAY / unit).max(0))),
            None => reply,
        }
    }

    pub(super) async fn restore_deadlines(&mut self) -> Flow<()> {
        let mut keys = mem::take(&mut self.expiries.suspended);
        if keys.is_empty() {
            return Ok(());
        }
        // `RENAME` and `COPY` pass a deadline on.
        keys.extend(self.held.keys.iter().cloned());
        let mut parts = self.shifts(keys, DELAY - MONTH..DELAY + NEAR, -DELAY);
        parts.retain(|&shard, _| self.journal.has_reached(shard));
        self.apply(&[], parts, Times::Any, Vec::new()).await.map(drop)
    }

    fn shifts(&self, keys: Vec<(u32, Bytes)>, range: std::ops::Range<i64>, by: i64) -> Parts {
        let mut parts = Parts::new();
        for (db, name) in keys {
            let part: &mut Part = parts.entry(self.shard_of(db, &name)).or_default();
            part.by_script = true;
            part.shift
                .get_or_insert_with(|| Shift { keys: Vec::new(), range: range.clone(), by })
                .keys
                .push((db, name));
        }
        parts
    }
}
