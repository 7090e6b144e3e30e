//! `LMOVE` and `SMOVE`: read what decides, then write. Their cost does not grow with the keys' sizes.

use bytes::Bytes;

use super::{Call, NO_TYPE, ONE, WRONG_TYPE, ZERO, first_error, is_other_type};
use crate::proxy::cross_shard::run::{Flow, Op, Run, to_bytes};
use crate::proxy::rules::reply;
use crate::resp::bulk;

/// `LMOVE`, `RPOPLPUSH`, and their blocking forms without the wait.
pub(super) async fn element(run: &mut Run, Call { db, command, args, .. }: Call<'_>) -> Flow<Bytes> {
    let is_left = |at| {
        [("left", true), ("right", false)].into_iter().find(|(word, _)| args.is(at, word)).map(|(_, is)| is)
    };
    let sides =
        if command.name.ends_with("lmove") { is_left(3).zip(is_left(4)) } else { Some((false, true)) };
    let Some((from_left, to_left)) = sides else { return Ok(to_bytes(reply::SYNTAX)) };
    let (source, target) = (args.get(1), args.get(2));
    let (from, to) = (run.shard_of(db, source), run.shard_of(db, target));
    if from == to {
        let side = |is_left| if is_left { &b"LEFT"[..] } else { b"RIGHT" };
        let op = Op::new(from, db, &[b"LMOVE", source, target, side(from_left), side(to_left)]);
        return Ok(run.write_last(&[op]).await?.swap_remove(0));
    }
    let end: &[u8] = if from_left { b"0" } else { b"-1" };
    let found = run
        .read(&[Op::new(from, db, &[b"LINDEX", source, end]), Op::new(to, db, &[b"TYPE", target])])
        .await?;
    let Some(element) = bulk(&found[0]) else { return Ok(found[0].clone()) };
    if is_other_type(&found[1], "list") {
        return Ok(first_error(&found).unwrap_or(WRONG_TYPE));
    }
    let pop = Op::new(from, db, &[if from_left { b"LPOP" } else { b"RPOP" }, source]);
    let push = Op::new(to, db, &[if to_left { b"LPUSH" } else { b"RPUSH" }, target, element]);
    run.write_last(&[pop, push]).await?;
    Ok(found[0].clone())
}

pub(super) async fn member(run: &mut Run, Call { db, args, .. }: Call<'_>) -> Flow<Bytes> {
    let (source, target, member) = (args.get(1), args.get(2), args.get(3));
    let questions = [
        run.op(db, source, &[b"TYPE", source]),
        run.op(db, source, &[b"SISMEMBER", source, member]),
        run.op(db, target, &[b"TYPE", target]),
    ];
    let found = run.read(&questions).await?;
    if let Some(error) = first_error(&found) {
        return Ok(error);
    } else if found[0] != NO_TYPE && is_other_type(&found[2], "set") {
        return Ok(WRONG_TYPE);
    } else if found[1] == ZERO {
        return Ok(ZERO);
    }
    run.write_last(&[
        run.op(db, source, &[b"SREM", source, member]),
        run.op(db, target, &[b"SADD", target, member]),
    ])
    .await?;
    Ok(ONE)
}
