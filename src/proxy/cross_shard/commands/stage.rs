//! Copies keys to another shard under scratch names, with their TTLs.
//!
//! A small key goes as a `DUMP`. Control's copier takes a large one in pieces, so that no node stalls, and one
//! whose payload the other server cannot read.

use std::time::Duration;

use bytes::Bytes;

use super::{Call, OK, first_error};
use crate::command::Key;
use crate::hub::{CopyOrder, LARGE_KEY};
use crate::proxy::cross_shard::run::{Flow, Halt, Op, Run, to_bytes};
use crate::proxy::rules::{cross_slot, reply};
use crate::resp::{bulk, elements, integer, is_error, number};
use crate::topology::ShardId;

/// The bytes of the keys that one round trip takes.
const LOAD: u64 = 512 * 1024;
/// Milliseconds. Two clocks that seem closer than this may only have been read at different times.
const SAME_CLOCK: i64 = 500;
const RETRY: Duration = Duration::from_millis(100);

/// A key that is to be copied.
#[derive(Clone)]
pub(super) struct Original {
    pub shard: ShardId,
    pub db: u32,
    pub name: Bytes,
    /// In its node's memory; 0 if it does not exist.
    pub size: u64,
}

/// The scratch name of the copy of `name`.
pub(super) fn copy_name(prefix: &[u8], name: &[u8]) -> Bytes {
    [prefix, name].concat().into()
}

/// Finds the size of each key, given as its shard, database and name.
pub(super) async fn measure(run: &mut Run, keys: Vec<(ShardId, u32, Bytes)>) -> Flow<Vec<Original>> {
    let questions: Vec<_> = keys
        .iter()
        .map(|(shard, db, name)| Op::new(*shard, *db, &[&b"MEMORY"[..], b"USAGE", name]))
        .collect();
    let sizes = run.read(&questions).await?;
    // Where a node will not tell, the key counts as small.
    let size = |reply: &Bytes| if is_error(reply) { 1 } else { number(reply).map_or(0, i64::unsigned_abs) };
    Ok(keys
        .into_iter()
        .zip(&sizes)
        .map(|((shard, db, name), reply)| Original { shard, db, name, size: size(reply) })
        .collect())
}

/// Gives each of `originals` a copy on `to`, in its own database, named by `prefix` and its own name.
/// Returns `OK`, or the command's error.
pub(super) async fn stage(
    run: &mut Run,
    call: Call<'_>,
    originals: &[Original],
    to: ShardId,
    prefix: &Bytes,
) -> Flow<Bytes> {
    let (bytes, limit) =
        (originals.iter().map(|key| key.size).sum::<u64>(), run.task.settings().config.clients.max_copy);
    run.record(async |run| {
        if bytes > limit as u64 {
            return Ok(too_large(run, call.keys, bytes, limit));
        }
        run.task.environment.hub.metrics.cross_shard.copied_bytes.inc_by(bytes);
        let (mut in_pieces, small): (Vec<_>, Vec<_>) =
            originals.iter().filter(|key| key.size > 0).partition(|key| key.size > LARGE_KEY);
        let mut loaded = 0;
        for load in small.split_inclusive(|key| {
            loaded = if loaded >= LOAD { key.size } else { loaded + key.size };
            loaded >= LOAD
        }) {
            in_pieces.extend(restore(run, load, to, prefix).await?);
        }
        for original in in_pieces {
            if let Err(error) = copy_in_pieces(run, original, to, prefix).await? {
                return Ok(error);
            }
        }
        Ok(OK)
    })
    .await
}

fn too_large(run: &Run, keys: &[Key], bytes: u64, limit: usize) -> Bytes {
    to_bytes(reply::error(format!(
        "ERR the request would copy {bytes} bytes between shards, and max_copy is {limit}. \
         Keep its keys on one shard with: {}",
        cross_slot::pin_command(&run.view(), keys)
    )))
}

/// Returns the keys that could not go that way.
async fn restore<'a>(
    run: &mut Run,
    load: &[&'a Original],
    to: ShardId,
    prefix: &Bytes,
) -> Flow<Vec<&'a Original>> {
    let ask = |key: &&Original| {
        ["DUMP", "PTTL", "PEXPIRETIME"]
            .map(|command| Op::new(key.shard, key.db, &[command.as_bytes(), &key.name]))
    };
    let questions = load.iter().flat_map(ask).chain([Op::new(to, load[0].db, &["TIME"])]);
    let mut found = run.read(&Vec::from_iter(questions)).await?;
    let there = found.pop().and_then(|time| millis(&time));
    let max_bulk = run.view().facts.limits.max_bulk.unwrap_or(u64::MAX);
    let (mut ops, mut sent, mut left) = (Vec::new(), Vec::new(), Vec::new());
    for (&key, found) in load.iter().zip(found.chunks_exact(3)) {
        let (Some(payload), Some(life @ -1..)) = (bulk(&found[0]), number(&found[1])) else {
            left.extend(first_error(&found[..2]).map(|_| key));
            continue;
        };
        if payload.len() as u64 > max_bulk {
            left.push(key);
            continue;
        }
        // The same deadline where the clocks agree, and otherwise the same time to live.
        let deadline = number(&found[2])
            .filter(|end| life >= 0 && there.is_some_and(|now| (end - life - now).abs() < SAME_CLOCK));
        let (name, ttl) = (
            copy_name(prefix, &key.name),
            deadline.unwrap_or(if life < 0 { 0 } else { life.max(1) }).to_string(),
        );
        let words = [&b"RESTORE"[..], &name, ttl.as_bytes(), payload, b"REPLACE", b"ABSTTL"];
        ops.push(Op::new(to, key.db, &words[..words.len() - usize::from(deadline.is_none())]));
        sent.push((key, (key.db, name)));
    }
    if !ops.is_empty() {
        let (keys, names): (Vec<_>, Vec<_>) = sent.into_iter().unzip();
        let replies = run.write_scratch(to, &ops, &names).await?;
        left.extend(keys.into_iter().zip(replies).filter(|(_, reply)| is_error(reply)).map(|(key, _)| key));
    }
    Ok(left)
}

fn millis(time: &[u8]) -> Option<i64> {
    let mut parts = elements(time)?.filter_map(bulk).map(integer);
    parts.next()??.checked_mul(1000)?.checked_add(parts.next()?? / 1000)
}

async fn copy_in_pieces(
    run: &mut Run,
    key: &Original,
    to: ShardId,
    prefix: &Bytes,
) -> Flow<Result<(), Bytes>> {
    let (scratch, task, began) = ([(key.db, copy_name(prefix, &key.name))], run.task.clone(), run.task.now());
    let master = || task.view().topology.shard(to).map(|shard| shard.master_since);
    loop {
        run.write_scratch(to, &[], &scratch).await?;
        let before = master();
        let order =
            CopyOrder { from: key.shard, to, db: key.db, key: key.name.clone(), prefix: prefix.clone() };
        let mut copied = task.environment.hub.copies.order(order);
        let outcome = loop {
            task.await_change().await;
            if let Some(outcome) = copied.outcome() {
                break outcome;
            }
        };
        // A write behind the pieces confirms them. A new master may lack some.
        run.write_scratch(to, &[], &scratch).await?;
        match outcome {
            Ok(()) if master() == before => return Ok(Ok(())),
            Err(failure)
                if failure.is_final
                    || (!run.has_begun() && task.now() - began >= task.settings().config.failover.hold) =>
            {
                let error = reply::error(format!("ERR cannot copy a key between shards: {}", failure.reason));
                return if run.has_begun() { Ok(Err(to_bytes(error))) } else { Err(Halt::Fail(error)) };
            }
            _ => _ = task.until(Some(task.now() + RETRY), || false).await,
        }
    }
}
