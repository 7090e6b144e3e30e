//! Commands that compute from whole keys, such as `SUNIONSTORE`, `BITOP` and those of modules. One node borrows
//! copies of the others' keys and runs the command itself, so the result is exact.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::Call;
use super::stage::{Original, copy_name, measure, stage};
use crate::command::{Effect, Key, Keys};
use crate::hub::LARGE_KEY;
use crate::proxy::cross_shard::run::{Flow, Op, Run};
use crate::resp::is_error;
use crate::topology::ShardId;

/// What a command writes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Written<'a> {
    Nothing,
    /// It replaces this key, whatever that held.
    Result(Key<'a>),
    /// It adds to its first key.
    First,
    /// It is a module's, and may change any of its keys.
    Any,
}

fn written<'a>(call: Call<'a>) -> Written<'a> {
    match call.command.name.as_str() {
        _ if call.command.effect == Effect::Read => Written::Nothing,
        // Of several `STORE` options the last counts.
        name if matches!(call.command.keys, Keys::Sort) || name.starts_with("georadius") => call
            .keys
            .iter()
            .max_by_key(|key| key.position)
            .map_or(Written::Nothing, |key| Written::Result(*key)),
        name if name == "bitop" || (name.ends_with("store") && !name.contains('.')) => {
            Written::Result(call.keys[0])
        }
        "pfmerge" | "cms.merge" | "tdigest.merge" => Written::First,
        _ => Written::Any,
    }
}

pub(super) async fn execute(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    let (db, written) = (call.db, written(call));
    let inputs: Vec<_> = call.keys.iter().filter(|key| written != Written::Result(**key)).collect();
    let mut names: Vec<_> = inputs.iter().map(|key| call.frame.slice_ref(key.name)).collect();
    names.sort_unstable();
    names.dedup();
    let located = names.into_iter().map(|name| (run.shard_of(db, &name), db, name)).collect();
    let mut originals = measure(run, located).await?;
    let home = match written {
        Written::Nothing => fullest(&originals, None),
        Written::Result(key) => fullest(&originals, Some(run.shard_of(db, key.name))),
        Written::First | Written::Any => run.shard_of(db, call.keys[0].name),
    };
    originals.retain(|key| key.shard != home);

    let (prefix, result) = (run.scratch_prefix(), run.scratch_prefix());
    let mut words: Vec<Bytes> = call.args.from(0).map(|word| call.frame.slice_ref(word)).collect();
    for key in inputs.iter().filter(|key| run.shard_of(db, key.name) != home) {
        words[key.position] = copy_name(&prefix, key.name);
    }
    let staged = stage(run, call, &originals, home, &prefix).await?;
    if is_error(&staged) {
        return Ok(staged);
    }
    let op = |words: &[Bytes]| Op { may_block: call.op(home).may_block, ..Op::new(home, db, words) };
    match written {
        Written::Nothing if !call.writes() => run.read_one(op(&words)).await,
        Written::Result(key) if run.shard_of(db, key.name) != home => {
            words[key.position] = result.clone();
            let compute = async |run: &mut Run| {
                Ok(run.write_scratch(home, &[op(&words)], &[(db, result.clone())]).await?.swap_remove(0))
            };
            let reply = run.record(compute).await?;
            copy_back(run, call, reply, home, vec![(result, key.name)]).await
        }
        Written::Any => {
            let copies: Vec<_> =
                originals.iter().map(|key| (copy_name(&prefix, &key.name), &key.name[..])).collect();
            let names: Vec<_> = copies.iter().map(|(copy, _)| (db, copy.clone())).collect();
            run.record(async |run| run.write_scratch(home, &[], &names).await.map(|_| Bytes::new())).await?;
            let reply = run.write(&[op(&words)]).await?.swap_remove(0);
            // Whether it failed is not known to a replay, so the copies go back in any case.
            let copied = copy_back(run, call, super::OK, home, copies).await?;
            Ok(if is_error(&copied) { copied } else { reply })
        }
        _ => Ok(run.write_last(&[op(&words)]).await?.swap_remove(0)),
    }
}

/// The shard that has most of the bytes. `preferred` wins unless that would copy much more.
fn fullest(originals: &[Original], preferred: Option<ShardId>) -> ShardId {
    let mut bytes = BTreeMap::from_iter(preferred.map(|shard| (shard, LARGE_KEY / 4)));
    originals.iter().for_each(|key| *bytes.entry(key.shard).or_default() += key.size);
    bytes.into_iter().max_by_key(|&(_, bytes)| bytes).map_or(originals[0].shard, |(shard, _)| shard)
}

/// Gives keys the values of scratch keys on `home`, unless `reply` is an error. Each pair is a scratch key and its key.
pub(super) async fn copy_back(
    run: &mut Run,
    call: Call<'_>,
    reply: Bytes,
    home: ShardId,
    results: Vec<(Bytes, &[u8])>,
) -> Flow<Bytes> {
    if is_error(&reply) {
        return Ok(reply);
    }
    let (db, prefix, mut ops) = (call.db, run.scratch_prefix(), Vec::new());
    let originals =
        measure(run, results.iter().map(|(scratch, _)| (home, db, scratch.clone())).collect()).await?;
    for (original, (_, key)) in originals.into_iter().zip(results) {
        let (to, scratch, exists) =
            (run.shard_of(db, key), copy_name(&prefix, &original.name), original.size > 0);
        let staged = stage(run, call, &[original], to, &prefix).await?;
        if is_error(&staged) {
            return Ok(staged);
        }
        // Where the node did not tell the size, the copy may be missing after all.
        ops.push(Op::new(to, db, &[b"UNLINK", key]));
        ops.extend(exists.then(|| Op::new(to, db, &[&b"RENAME"[..], &scratch, key])));
    }
    run.write_last(&ops).await?;
    Ok(reply)
}
