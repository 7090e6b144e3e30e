//! Pops from the first of several keys that has something, and the blocking forms without their wait.

use bytes::Bytes;

use super::{Call, NO_TYPE, first_error, is_other_type, moves};
use crate::command::{Action, Key};
use crate::proxy::cross_shard::run::{Flow, Run, to_bytes};
use crate::proxy::rules::blocking::Limit;
use crate::proxy::rules::reply;
use crate::resp::{bulk, elements, is_error, write};

pub(super) async fn execute(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    if !has_valid_timeout(call) {
        // The node has the right error for it.
        return Ok(run
            .write_last(&[call.op(run.shard_of(call.db, call.keys[0].name))])
            .await?
            .swap_remove(0));
    } else if is_move(call) {
        return moves::element(run, call).await;
    }
    take_first(run, call, call.keys, None).await
}

fn has_valid_timeout(call: Call) -> bool {
    let Action::Block(timeout) = call.command.action else { return true };
    Limit::of(timeout, call.args).is_none_or(|limit| limit.total(call.args).is_some())
}

fn is_move(call: Call) -> bool {
    call.command.name.ends_with("lmove") || call.command.name.ends_with("rpoplpush")
}

/// The keys that a blocking pop takes from.
pub fn sources<'a>(call: Call<'a>) -> &'a [Key<'a>] {
    if is_move(call) { &call.keys[..1] } else { call.keys }
}

/// For a command that has waited: takes from the first of `keys` that is of the type `awaited`. Redis does not
/// wake a client for a key of another type.
pub async fn after_wait(run: &mut Run, call: Call<'_>, keys: &[Key<'_>], awaited: &str) -> Flow<Bytes> {
    take_first(run, call, keys, Some(awaited)).await
}

async fn take_first(run: &mut Run, call: Call<'_>, keys: &[Key<'_>], awaited: Option<&str>) -> Flow<Bytes> {
    let questions: Vec<_> = keys.iter().map(|key| run.op(call.db, key.name, &[b"TYPE", key.name])).collect();
    let choose = async |run: &mut Run| {
        let types = run.peek(&questions).await?;
        let suits =
            |found: &Bytes| found != NO_TYPE && awaited.is_none_or(|awaited| !is_other_type(found, awaited));
        let chosen = types.iter().position(suits).map(|position| reply::bulk(keys[position].name));
        Ok(first_error(&types).unwrap_or_else(|| to_bytes(chosen.unwrap_or(reply::null_array(run.protocol)))))
    };
    // A move is replayed as the plain command, which records no choice.
    let chosen = if is_move(call) { choose(run).await? } else { run.record(choose).await? };
    match bulk(&chosen) {
        Some(_) if is_move(call) => moves::element(run, call).await,
        Some(key) => take(run, call, key).await,
        // Its options may be wrong.
        None if awaited.is_none() && call.command.name.ends_with("mpop") => {
            take(run, call, keys[0].name).await
        }
        None => Ok(chosen),
    }
}

async fn take(run: &mut Run, Call { db, command, args, keys, .. }: Call<'_>, key: &[u8]) -> Flow<Bytes> {
    let name = command.name.strip_prefix('b').unwrap_or(&command.name).as_bytes();
    if name.ends_with(b"mpop") {
        let options = keys[keys.len() - 1].position + 1;
        if options == args.len() {
            return Ok(to_bytes(reply::SYNTAX));
        }
        let options = args.from(options);
        let op = run.op(db, key, &Vec::from_iter([name, b"1", key].into_iter().chain(options)));
        return Ok(run.write_last(&[op]).await?.swap_remove(0));
    }
    let popped = run.write_last(&[run.op(db, key, &[name, key])]).await?.swap_remove(0);
    let items: Vec<_> = elements(&popped)
        .map_or_else(|| bulk(&popped).map(|_| &popped[..]).into_iter().collect(), Vec::from_iter);
    Ok(match items.len() {
        _ if is_error(&popped) => popped,
        0 => to_bytes(reply::null_array(run.protocol)),
        count => to_bytes(reply::build(|out| {
            write::array(out, 1 + count);
            write::bulk(out, key);
            items.iter().for_each(|item| out.extend_from_slice(item));
        })),
    })
}
