//! `XREAD` and `XREADGROUP`: one command for each stream, and the replies in the order of the keys.

use bytes::Bytes;

use super::{Call, first_error};
use crate::proxy::cross_shard::run::{Flow, Op, Run, frame, to_bytes};
use crate::proxy::rules::blocking::{last_entry_request, last_id};
use crate::proxy::rules::reply;
use crate::resp::{Protocol, elements, integer, is_error, write};

pub(super) async fn execute(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    let Call { db, args, keys, .. } = call;
    let (first, is_group) = (keys[0].position, call.command.name == "xreadgroup");
    let (mut options, mut group, mut at, mut is_valid) =
        (vec![args.get(0)], None, 1, args.len() == first + 2 * keys.len());
    while at < first - 1 {
        let size = if args.is(at, "group") { 3 } else { 2 - usize::from(args.is(at, "noack")) };
        match size {
            _ if args.is(at, "block") => is_valid &= integer(args.get(at + 1)).is_some_and(|time| time >= 0),
            3 => (_, group) = (options.extend(args.from(at).take(size)), Some(args.get(at + 1))),
            _ => options.extend(args.from(at).take(size)),
        }
        at += size;
    }
    if !is_valid || at != first - 1 || group.is_some() != is_group {
        // The node has the right error for it.
        return Ok(run.write_last(&[call.op(run.shard_of(db, keys[0].name))]).await?.swap_remove(0));
    }
    let id = |position: usize| args.get(first + keys.len() + position);
    let one = |position: usize| {
        run.op(
            db,
            keys[position].name,
            &[&options[..], &[b"STREAMS", keys[position].name, id(position)]].concat(),
        )
    };
    let mut ops: Vec<Op> = (0..keys.len()).map(one).collect();
    let replies = match group {
        None => run.read(&ops).await?,
        Some(group) => {
            // Redis checks every stream before it delivers from one.
            let questions: Vec<_> = keys
                .iter()
                .map(|key| run.op(db, key.name, &[b"XPENDING", key.name, group, b"-", b"+", b"0"]))
                .collect();
            let found = run.read(&questions).await?;
            if let Some(wrong) =
                (0..keys.len()).find(|&position| is_error(&found[position]) || !is_group_id(id(position)))
            {
                ops = vec![ops.swap_remove(wrong)];
            }
            run.write_last(&ops).await?
        }
    };
    Ok(first_error(&replies).unwrap_or_else(|| merge(run.protocol, &replies)))
}

fn is_group_id(id: &[u8]) -> bool {
    let is_number = |part: &[u8]| str::from_utf8(part).is_ok_and(|part| part.parse::<u64>().is_ok());
    id == b">" || id.splitn(2, |&byte| byte == b'-').all(is_number)
}

fn merge(protocol: Protocol, replies: &[Bytes]) -> Bytes {
    let items: Vec<_> = replies.iter().filter_map(|reply| elements(reply)).flatten().collect();
    to_bytes(reply::build(|out| {
        match protocol {
            _ if items.is_empty() => write::null_array(out, protocol),
            Protocol::Resp2 => write::array(out, items.len()),
            Protocol::Resp3 => write::map(out, protocol, items.len() / 2),
        }
        items.iter().for_each(|item| out.extend_from_slice(item));
    }))
}

/// The request with the last entry's id for each `$`, which means "from now" only at the first attempt.
pub async fn with_last_ids(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    let is_open = |key: &&crate::command::Key| call.args.get(key.position + call.keys.len()) == b"$";
    let open: Vec<_> = call.keys.iter().filter(is_open).filter(|_| call.command.name == "xread").collect();
    let questions: Vec<_> =
        open.iter().map(|key| run.op(call.db, key.name, &last_entry_request(key.name))).collect();
    let (found, mut words) = (run.peek(&questions).await?, call.words());
    for (key, reply) in open.iter().zip(&found) {
        words[key.position + call.keys.len()] = last_id(reply).unwrap_or(b"0-0");
    }
    Ok(frame(&words))
}
