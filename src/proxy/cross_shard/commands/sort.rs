//! `SORT` with `BY` or `GET` patterns. The values that the patterns name are read from their shards and set under
//! scratch names beside the sorted key, for the length of one transaction, in which the node sorts.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::borrow::copy_back;
use super::stage::copy_name;
use super::{Call, OK, WRONG_TYPE};
use crate::proxy::cross_shard::run::{Flow, Op, Run, frame, to_bytes};
use crate::proxy::rules::{cross_slot, reply};
use crate::resp::{bulk, elements, is_error};

/// The reads of one round trip.
const LOAD: usize = 1000;

/// A key that a pattern names, and the field of it.
type Lookup<'a> = (Bytes, Option<&'a [u8]>);

pub(super) async fn execute(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    let (db, source) = (call.db, call.args.get(1));
    let (home, prefix, result) = (run.shard_of(db, source), run.scratch_prefix(), run.scratch_prefix());
    let members = run.read_one(Op::new(home, db, &[&b"SORT"[..], source, b"BY", b"nosort"])).await?;
    let (patterns, size) = (|| call.keys.iter().filter(|key| key.pattern), members.len());
    // For a key of the wrong type the node has the right error, which may be about an option.
    let Some(members) = elements(&members).or((members == WRONG_TYPE).then(Default::default)) else {
        return Ok(members);
    };
    let (limit, count) = (run.task.settings().config.clients.max_copy, members.clone().count());
    if patterns().map(|key| size + count * key.name.len()).sum::<usize>() > limit {
        return Ok(too_large(run, call));
    }
    let lookups: BTreeSet<Lookup> = members
        .filter_map(bulk)
        .flat_map(|member| patterns().map(move |key| substitute(key.name, member)))
        .collect();
    run.lock_more(lookups.iter().map(|(name, _)| (db, name.clone()))).await?;

    let mut words: Vec<Bytes> = call.args.from(0).map(|word| call.frame.slice_ref(word)).collect();
    patterns().for_each(|key| words[key.position] = copy_name(&prefix, key.name));
    let target = call.keys[1..].iter().rfind(|key| !key.pattern);
    target.iter().for_each(|key| words[key.position] = result.clone());
    let reply = run.record(async |run| {
        let (mut ops, mut names, mut bytes) =
            (Vec::new(), vec![Bytes::from_static(b"UNLINK"), prefix.clone()], 0);
        for load in Vec::from_iter(&lookups).chunks(LOAD) {
            let ask = |(name, field): &&Lookup| match field {
                None => run.op(db, name, &[b"GET", name]),
                Some(field) => run.op(db, name, &[b"HGET", name, field]),
            };
            let values = run.read(&Vec::from_iter(load.iter().map(ask))).await?;
            // Redis takes a key of the wrong type for a missing one.
            for ((name, field), value) in
                load.iter().zip(&values).filter_map(|(lookup, value)| Some((lookup, bulk(value)?)))
            {
                let copy = copy_name(&prefix, name);
                ops.push(match field {
                    None => Op::new(home, db, &[&b"SET"[..], &copy, value]),
                    Some(field) => Op::new(home, db, &[&b"HSET"[..], &copy, field, value]),
                });
                bytes += copy.len() + value.len();
                names.push(copy);
            }
            if bytes > limit {
                return Ok(too_large(run, call));
            }
        }
        let sorted = ops.len();
        ops.extend([Op::new(home, db, &words), Op::new(home, db, &names)]);
        let kept = Vec::from_iter(target.map(|_| (db, result.clone())));
        Ok(run.write_scratch(home, &ops, &kept).await?.swap_remove(sorted))
    });
    let reply = reply.await?;
    match target.filter(|_| !is_error(&reply)) {
        None => Ok(reply),
        Some(key) if run.shard_of(db, key.name) == home => {
            let store = Op::new(home, db, &[&b"SORT"[..], &result, b"BY", b"nosort", b"STORE", key.name]);
            run.write_last(&[store]).await.map(|_| reply)
        }
        Some(key) => {
            let copied = copy_back(run, call, OK, home, vec![(result, key.name)]).await?;
            Ok(if is_error(&copied) { copied } else { reply })
        }
    }
}

/// Within a script, Redis sorts a set alphabetically where `BY` asks for no order. Returns the command for that.
pub(super) async fn for_script(run: &mut Run, call: Call<'_>) -> Flow<Option<Bytes>> {
    let (args, source) = (call.args, call.args.get(1));
    let (mut words, mut is_unordered, mut at) = (vec![args.get(0), source, b"ALPHA"], false, 2);
    while at < args.len() {
        let size = match &args.get(at).to_ascii_lowercase()[..] {
            b"limit" => 3,
            b"by" | b"get" | b"store" => 2,
            _ => 1,
        };
        if args.is(at, "by") && at + 1 < args.len() {
            is_unordered |= !args.get(at + 1).contains(&b'*');
        } else {
            words.extend(args.from(at).take(size));
        }
        at += size;
    }
    let kind = [run.op(call.db, source, &[b"TYPE", source])];
    let is_set = is_unordered && run.read_with_clock_stopped(&kind).await?[0] == b"+set\r\n"[..];
    Ok(is_set.then(|| frame(&words)))
}

fn too_large(run: &Run, call: Call) -> Bytes {
    let pin = cross_slot::pin_command(&run.view(), call.keys);
    to_bytes(reply::error(format!(
        "ERR the request would copy more than max_copy between shards. Keep its keys on one shard with: {pin}"
    )))
}

/// Puts `member` for the pattern's first star. An arrow behind that starts the name of a field.
fn substitute<'a>(pattern: &'a [u8], member: &[u8]) -> Lookup<'a> {
    let star = memchr::memchr(b'*', pattern).unwrap_or(0);
    let rest = &pattern[star + 1..];
    let arrow = memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len());
    (
        [&pattern[..star], member, &rest[..arrow.unwrap_or(rest.len())]].concat().into(),
        arrow.map(|arrow| &rest[arrow + 2..]),
    )
}
