//! `MSETNX` and `MSETEX`, which set all their keys or none.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Call, ONE, ZERO, first_error};
use crate::proxy::cross_shard::run::{Flow, Op, Run};

pub(super) async fn set_all(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    let Call { db, command, args, keys, .. } = call;
    let (is_counted, end) = (command.name == "msetex", keys[keys.len() - 1].position + 2);
    if end > args.len() {
        // The node has the right error for a key without a value.
        return Ok(run.write_last(&[call.op(run.shard_of(db, keys[0].name))]).await?.swap_remove(0));
    }
    let mut pairs: BTreeMap<_, Vec<&[u8]>> = BTreeMap::new();
    keys.iter().for_each(|key| {
        pairs.entry(run.shard_of(db, key.name)).or_default().extend(args.from(key.position).take(2))
    });
    let has = |option| (end..args.len()).any(|at| args.is(at, option));
    let wanted = if has("xx") { Some(ONE) } else { (!is_counted || has("nx")).then_some(ZERO) };
    if let Some(wanted) = wanted {
        let questions: Vec<_> = keys.iter().map(|key| run.op(db, key.name, &[b"EXISTS", key.name])).collect();
        let found = run.read(&questions).await?;
        if let Some(unmet) = found.iter().position(|found| *found != wanted) {
            // That node sets nothing, and answers 0 unless the options are wrong.
            pairs.retain(|shard, _| *shard == questions[unmet].shard);
            if !is_counted {
                return Ok(first_error(&found).unwrap_or(ZERO));
            }
        }
    }
    let one = |(shard, pairs): (_, Vec<&[u8]>)| {
        let count = (pairs.len() / 2).to_string();
        let start = [args.get(0)].into_iter().chain(is_counted.then_some(count.as_bytes()));
        Op::new(shard, db, &Vec::from_iter(start.chain(pairs).chain(args.from(end))))
    };
    let mut replies = run.write_last(&Vec::from_iter(pairs.into_iter().map(one))).await?;
    Ok(first_error(&replies).unwrap_or_else(|| replies.swap_remove(0)))
}
