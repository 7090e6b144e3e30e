//! Gets each shard's part of a round applied, whatever fails. A part goes as one command, as a transaction or
//! as a script on the node. If its reply is lost, its record in the journal tells whether to send it again.

use std::mem;

use bytes::Bytes;

use super::journal::Field;
use super::node_script;
use super::part::{Part, Parts};
use super::{Flow, Halt, LOST, Op, Run, frame};
use crate::command::Effect;
use crate::journal::{JOURNAL_KEY, replies_field};
use crate::net::is_forbidden;
use crate::proxy::cross_shard::task::{Body, Message, Outcome, Route};
use crate::proxy::rules::{Mode, Reply, reply};
use crate::resp::{RequestScanner, bulk, elements, is_error};
use crate::topology::ShardId;

/// The writes that a full node takes.
const FREEING: &str = "del unlink flushall flushdb getdel lpop rpop lmpop ltrim lrem spop srem hdel zrem zpopmin \
    zpopmax zmpop zremrangebyscore zremrangebyrank zremrangebylex xdel xtrim xack xreadgroup expire pexpire \
    expireat pexpireat persist getex rename renamenx move smove blpop brpop blmpop bzpopmin bzpopmax bzmpop xclaim \
    xautoclaim hgetdel hpersist publish spublish";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Times {
    Once,
    /// It changes nothing that a client can see, and may be repeated.
    Any,
}

impl Run {
    /// Sends the parts until each is applied, and puts their commands' replies into `replies`.
    pub(super) async fn apply(
        &mut self,
        ops: &[Op],
        mut parts: Parts,
        times: Times,
        mut replies: Vec<Bytes>,
    ) -> Flow<Vec<Bytes>> {
        while !parts.is_empty() {
            let messages = parts.iter().map(|(&shard, part)| self.message(ops, shard, part)).collect();
            let outcomes = self.task.exchange(messages).await;
            let (mut obstacle, mut refusals) = (None, Vec::new());
            for ((shard, mut part), outcome) in mem::take(&mut parts).into_iter().zip(outcomes) {
                if matches!(outcome, Outcome::Unknown(_)) {
                    self.journal.reach(shard);
                }
                match outcome {
                    Outcome::Reply(reply) => {
                        match self.take_reply(ops, shard, &mut part, &reply, &mut replies) {
                            Ok(true) => {
                                self.journal.reach(shard);
                                self.journal.has_begun |= times == Times::Once;
                                continue;
                            }
                            Ok(false) => {}
                            Err(error) => refusals.push((shard, error)),
                        }
                    }
                    Outcome::Refused(error) => refusals.push((shard, error)),
                    Outcome::Unknown(error) if times == Times::Once && !part.is_outcome_unknown => {
                        self.journal.has_begun = true;
                        part.record.as_ref().ok_or(Halt::Fail(error))?;
                        part.is_outcome_unknown = true;
                    }
                    Outcome::Held(error) | Outcome::Unknown(error) => obstacle = Some((shard, error)),
                }
                parts.insert(shard, part);
            }
            // Only now is it known whether another part was applied.
            for (shard, error) in refusals {
                let Some(part) = parts.get_mut(&shard) else { continue };
                obstacle =
                    self.take_refusal(ops, part, times, error)?.map(|error| (shard, error)).or(obstacle);
            }
            if let Some((shard, error)) = obstacle {
                self.wait_for(shard, error).await?;
            }
        }
        self.stalled = None;
        Ok(replies)
    }

    /// Acts on a node's refusal of a part: has a script on the node run it if that can help, or else stops the
    /// run if it may stop. Returns the error if all that is left is to wait and send it again.
    fn take_refusal(&self, ops: &[Op], part: &mut Part, times: Times, error: Reply) -> Flow<Option<Reply>> {
        let (is_full, is_final) = (error.starts_with(b"-OOM "), is_forbidden(&error));
        let may_force = !self.may_stop() || (is_full && (self.allows_oom || only_frees(ops)));
        // An older server rejects a whole transaction for one command. A script gets that command's error.
        let is_rejected = is_final || error.starts_with(b"-ERR ");
        if may_force && (is_full || is_rejected) && !part.by_script && node_script::fits(ops, part) {
            part.by_script = true;
            Ok(None)
        } else if self.may_stop() || (is_final && times == Times::Any && self.journal.is_ending) {
            Err(Halt::Fail(error))
        } else {
            Ok(Some(error))
        }
    }

    fn message(&self, ops: &[Op], shard: ShardId, part: &Part) -> Message {
        let journal_db = self.task.environment.settings.borrow().config.backend.db;
        let (db, body) = match (&part.record, &part.ops[..]) {
            (Some((number, fields)), _) if part.is_outcome_unknown => {
                let (own, stored) = (&fields[fields.len() - 1].0, replies_field(self.id, *number));
                (journal_db, Body::Command(frame(&[b"HMGET", JOURNAL_KEY.as_bytes(), own, &stored])))
            }
            _ if part.by_script => {
                // Without commands it only shifts deadlines, as for a read.
                let is_forced = !self.may_stop() || self.allows_oom || ops.is_empty() || only_frees(ops);
                (journal_db, Body::Command(node_script::request(self, journal_db, ops, part, is_forced)))
            }
            (Some((_, fields)), []) => (journal_db, Body::Command(set_fields(fields))),
            (None, &[op]) if !ops[op].may_block => (ops[op].db, Body::Command(ops[op].frame.clone())),
            (record, own) => {
                let record = record.iter().map(|(_, fields)| (journal_db, set_fields(fields)));
                let (db, frames) =
                    queued(own.iter().map(|&op| (ops[op].db, ops[op].frame.clone())).chain(record));
                (db, Body::Transaction(frames))
            }
        };
        Message {
            shard,
            route: Route::Steps(Mode { db, protocol: self.protocol }),
            effect: Effect::Write,
            body,
        }
    }

    /// Whether the part is applied. An error is the node's reason to refuse it.
    fn take_reply(
        &mut self,
        ops: &[Op],
        shard: ShardId,
        part: &mut Part,
        reply: &Bytes,
        replies: &mut [Bytes],
    ) -> Result<bool, Reply> {
        let stored = match (&part.record, &part.ops[..]) {
            (None, &[op]) if !part.by_script && !ops[op].may_block && !refuses_writes(reply) => {
                replies[op] = reply.clone();
                return Ok(true);
            }
            _ if is_error(reply) => return Err(cause(reply)),
            _ if mem::take(&mut part.is_outcome_unknown) => {
                let mut found = elements(reply).unwrap_or_default().map(bulk);
                let Some(Some(_)) = found.next() else { return Ok(false) };
                found.next().flatten()
            }
            _ if part.by_script => bulk(reply),
            (_, []) => None,
            _ => return unqueue(ops, part, reply, replies).map(|()| true).ok_or_else(|| cause(reply)),
        };
        if let Some(stored) = stored.map(|stored| reply.slice_ref(stored)) {
            if distribute(part, &stored, replies) {
                self.expiries.suspended.extend(part.shift.take().into_iter().flat_map(|shift| shift.keys));
            }
            part.record.iter().for_each(|(number, _)| self.note_replies(shard, *number, stored.clone()));
        }
        Ok(true)
    }
}

pub(super) fn group(ops: &[Op]) -> Parts {
    let mut parts = Parts::new();
    ops.iter().enumerate().for_each(|(position, op)| parts.entry(op.shard).or_default().ops.push(position));
    parts
}

/// A transaction's commands with a `SELECT` wherever the database changes, and the database that it starts and ends in.
pub(super) fn queued(commands: impl Iterator<Item = (u32, Bytes)>) -> (u32, Vec<Bytes>) {
    let mut commands = commands.peekable();
    let first = commands.peek().map_or(0, |(db, _)| *db);
    let (mut current, mut frames) = (first, Vec::new());
    for (db, command) in commands.map(|(db, command)| (db, Some(command))).chain([(first, None)]) {
        if mem::replace(&mut current, db) != db {
            frames.push(frame(&["SELECT", itoa::Buffer::new().format(db)]));
        }
        frames.extend(command);
    }
    (first, frames)
}

/// Takes the replies of a part's commands from the reply to the `EXEC` behind what [`queued`] made of them.
pub(super) fn unqueue(ops: &[Op], part: &Part, reply: &Bytes, replies: &mut [Bytes]) -> Option<()> {
    let (mut found, mut current) = (elements(reply)?, ops[*part.ops.first()?].db);
    for &op in &part.ops {
        let selects = mem::replace(&mut current, ops[op].db) != ops[op].db;
        replies[op] = found.nth(selects.into()).map_or(LOST, |own| reply.slice_ref(own));
    }
    Some(())
}

/// Takes the replies that the script on the node recorded. True if it shifted a deadline.
pub(super) fn distribute(part: &Part, stored: &Bytes, replies: &mut [Bytes]) -> bool {
    let mut found = elements(stored).unwrap_or_default();
    part.ops.iter().zip(&mut found).for_each(|(&op, own)| replies[op] = stored.slice_ref(own));
    found.next().is_some_and(|shifted| shifted != b":0\r\n")
}

fn set_fields(fields: &[Field]) -> Bytes {
    let pairs = fields.iter().flat_map(|(name, value)| [&name[..], value]);
    frame(&Vec::from_iter([&b"HSET"[..], JOURNAL_KEY.as_bytes()].into_iter().chain(pairs)))
}

pub(super) fn name_of(op: &Op) -> String {
    String::from_utf8_lossy(RequestScanner::default().split(&op.frame).get(0)).to_ascii_lowercase()
}

fn only_frees(ops: &[Op]) -> bool {
    !ops.is_empty() && ops.iter().map(name_of).all(|name| FREEING.split_whitespace().any(|own| own == name))
}

/// Whether an error is the node's answer to any write for now, and so not the command's own.
fn refuses_writes(reply: &[u8]) -> bool {
    ["-OOM ", "-MISCONF ", "-NOREPLICAS "].iter().any(|code| reply.starts_with(code.as_bytes()))
}

/// The error that made a node refuse a transaction.
pub(super) fn cause(reply: &[u8]) -> Reply {
    let cause = reply::cause_of_abort(reply);
    [b"-", cause.strip_prefix(b"-").unwrap_or(cause)].concat().into()
}
