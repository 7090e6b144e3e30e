//! `RENAME`, `RENAMENX`, `COPY` and `MOVE`. The key is copied to the other shard under a scratch name, and the
//! node there gives it its new one.

use bytes::Bytes;

use super::stage::{copy_name, measure, stage};
use super::{Call, OK, ONE, ZERO, first_error};
use crate::hub::LARGE_KEY;
use crate::proxy::cross_shard::run::{Flow, Op, Run, to_bytes};
use crate::proxy::rules::reply;
use crate::resp::{integer, is_error};

pub(super) async fn execute(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    let Call { db, args, keys, .. } = call;
    let (name, source, target) = (call.command.name.as_str(), keys[0], keys[1]);
    let (from, to) = (run.shard_of(db, source.name), run.shard_of(target.db, target.name));
    let (mut options, databases) = (3..args.len(), run.view().facts.databases);
    let mut replaces = name == "rename";
    while let Some(at) = options.next() {
        replaces |= args.is(at, "replace");
        let is_db = |at| integer(args.get(at)).is_some_and(|db| (0..databases.into()).contains(&db));
        let names_db = args.is(at, "db") && options.next().is_some_and(is_db);
        if !args.is(at, "replace") && !names_db {
            return refuse(run, call).await;
        }
    }
    if target.db >= databases {
        return Ok(to_bytes(reply::error("ERR DB index is out of range")));
    }

    let found = run
        .read(&[
            Op::new(from, db, &[b"EXISTS", source.name]),
            Op::new(to, target.db, &[b"EXISTS", target.name]),
        ])
        .await?;
    let missing = if name.starts_with("rename") { to_bytes(reply::error("ERR no such key")) } else { ZERO };
    if found[0] != ONE || is_error(&found[1]) {
        return Ok(first_error(&found).unwrap_or(missing));
    } else if found[1] == ONE && !replaces {
        return Ok(ZERO);
    }
    let original = measure(run, vec![(from, db, call.frame.slice_ref(source.name))]).await?;
    let prefix = run.scratch_prefix();
    let staged = stage(run, call, &original, to, &prefix).await?;
    if is_error(&staged) {
        return Ok(staged);
    }

    let (scratch, target_db) = (copy_name(&prefix, source.name), target.db.to_string());
    let mut ops = Vec::new();
    // `COPY` has its own keyspace event, and would stall the node on a large key.
    if name == "copy" && original[0].size <= LARGE_KEY {
        ops.push(Op::new(
            to,
            db,
            &[&b"COPY"[..], &scratch, target.name, b"DB", target_db.as_bytes(), b"REPLACE"],
        ));
    } else {
        ops.extend(
            (target.db != db).then(|| Op::new(to, db, &[&b"MOVE"[..], &scratch, target_db.as_bytes()])),
        );
        ops.push(Op::new(to, target.db, &[&b"RENAME"[..], &scratch, target.name]));
    }
    let placed = ops.len() - 1;
    if name != "copy" {
        // `RENAME` has the right event, and `UNLINK` frees a large key in the background.
        ops.push(Op::new(from, db, &[&b"RENAME"[..], source.name, &scratch]));
        ops.push(Op::new(from, db, &[&b"UNLINK"[..], &scratch]));
    }
    let replies = run.write_last(&ops).await?;
    // The key has expired on its way.
    let is_gone = replies[placed] == ZERO || replies[placed].starts_with(b"-ERR no such key");
    Ok(match name {
        _ if is_gone => missing,
        "rename" => OK,
        _ => ONE,
    })
}

/// Gets Redis's own error for wrong options, by running the command on keys that do not exist.
async fn refuse(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    let (mut words, names) = (call.words(), [run.scratch_prefix(), run.scratch_prefix()]);
    (words[1], words[2]) = (&names[0], &names[1]);
    run.read_one(Op::new(run.shard_of(call.db, call.args.get(1)), call.db, &words)).await
}
