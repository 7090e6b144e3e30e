//! `KEYS`, `SCAN`, `DBSIZE` and `RANDOMKEY`, in a run that has locked every key.

use bytes::Bytes;

use super::{Call, first_error};
use crate::journal::JOURNAL_KEY;
use crate::proxy::cross_shard::run::{Flow, Op, Run, to_bytes};
use crate::proxy::rules::{Cursor, merge, reply};
use crate::resp::{bulk, elements, number};
use crate::topology::{ShardId, is_internal_key};

/// After this many draws of keys that are not listed, `RANDOMKEY` answers nil.
const DRAWS: usize = 32;

pub(super) async fn execute(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    run.record(async |run| match call.command.name.as_str() {
        "dbsize" => count(run, call).await,
        "scan" => scan(run, call).await,
        "keys" => list(run, call).await,
        _ => draw(run, call).await,
    })
    .await
}

/// The shards that were asked, and their replies. One that owns nothing may have left since.
async fn ask_all(run: &mut Run, call: Call<'_>) -> Flow<(Vec<ShardId>, Vec<Bytes>)> {
    let shards = run.shards();
    let replies = run.read(&Vec::from_iter(shards.iter().map(|&shard| call.op(shard)))).await?;
    Ok((shards, replies))
}

/// Whether a key that was found on `shard` is listed. During a move only its owner's copy is.
fn is_listed(run: &Run, db: u32, shard: ShardId, key: &[u8]) -> bool {
    bulk(key).is_some_and(|key| {
        !is_internal_key(key)
            && run.shard_of(db, key) == shard
            && run.account.as_ref().is_none_or(|account| account.sees(key))
    })
}

async fn count(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    let ask = |shard| [call.op(shard), Op::new(shard, call.db, &["EXISTS", JOURNAL_KEY])];
    let view = run.view();
    let owners = run.shards().into_iter().enumerate().filter(|&(position, _)| view.router.is_owner(position));
    let found = run.read(&Vec::from_iter(owners.flat_map(|(_, shard)| ask(shard)))).await?;
    let own = |pair: &[Bytes]| (number(&pair[0]).unwrap_or(0) - number(&pair[1]).unwrap_or(0)).max(0);
    Ok(first_error(&found)
        .unwrap_or_else(|| to_bytes(reply::integer(found.chunks_exact(2).map(own).sum::<i64>()))))
}

async fn list(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    let ((shards, found), mut keys) = (ask_all(run, call).await?, Vec::new());
    for (shard, reply) in shards.into_iter().zip(&found) {
        keys.extend(elements(reply).into_iter().flatten().filter(|key| is_listed(run, call.db, shard, key)));
    }
    Ok(first_error(&found).unwrap_or_else(|| to_bytes(merge::array(keys))))
}

async fn draw(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    for _ in 0..DRAWS {
        let (shards, found) = ask_all(run, call).await?;
        let listed: Vec<_> = shards
            .into_iter()
            .zip(&found)
            .filter(|(shard, key)| is_listed(run, call.db, *shard, key))
            .collect();
        if let Some(reply) = first_error(&found).or_else(|| Some(fastrand::choice(listed)?.1.clone())) {
            return Ok(reply);
        } else if found.iter().all(|key| bulk(key).is_none()) {
            break;
        }
    }
    Ok(to_bytes(reply::null(run.protocol)))
}

async fn scan(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    let (view, shards, mut keys) = (run.view(), run.shards(), Vec::new());
    let Some(mut cursor) = Cursor::parse(call.args.get(1), &view.topology) else {
        return Ok(to_bytes(reply::error("ERR invalid cursor")));
    };
    cursor.renew(&view.topology);
    while let Some(&shard) = shards.get(cursor.shard) {
        let (mut words, position) = (call.words(), cursor.node.to_string());
        words[1] = position.as_bytes();
        let reply = run.read_one(Op::new(shard, call.db, &words)).await?;
        let Some((next, page)) = Cursor::split_page(&reply) else { return Ok(reply) };
        keys.extend(page.filter(|key| is_listed(run, call.db, shard, key)).map(|key| reply.slice_ref(key)));
        cursor.advance(next);
        if next != 0 || keys.len() >= Cursor::ENOUGH_KEYS {
            break;
        }
    }
    Ok(to_bytes(cursor.page(shards.len(), keys.len(), &keys.concat())))
}
