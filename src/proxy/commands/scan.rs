//! `SCAN`, one shard after another.

use super::context::{Call, Context};
use super::job::{Job, Next, Scan};
use crate::command::Effect;
use crate::proxy::rules::{Attempt, Cursor, Dispatch, Reply, blocking, reply};
use crate::resp::{Args, bulk};

pub(super) fn send(cx: &mut Context, call: Call) -> Attempt {
    cx.run_alone()?;
    let mut scan = match cx.job().take() {
        Some(Job::Scan(scan)) => scan,
        _ => Box::new(begin(cx, call.args)?),
    };
    scan.cursor.renew(&cx.view().topology);
    let cursor = scan.cursor;
    if cursor.shard >= cx.routing.shards() {
        return Ok(Dispatch::Reply(page(cx, &scan)));
    }
    *cx.job() = Some(Job::Scan(scan));
    cx.routing.pass_wide_locks()?;
    cx.routing.pass_gate(cx.routing.whole(cursor.shard)?, Effect::Read)?;
    let link = cx.master_link(cursor.shard, Effect::Read)?;
    blocking::rewrite(cx.send(link, 0).tail(), call.args, &[(1, cursor.node.to_string().into())]);
    Ok(Dispatch::Sent)
}

pub(super) fn resume(cx: &mut Context, reply: &[u8]) -> Next {
    let Some(Job::Scan(mut scan)) = cx.job().take() else { return Next::Relay };
    // The page's position may be another shard's by now, or past the last, which would end the scan.
    if scan.cursor.is_void(&cx.view().topology) {
        *cx.job() = Some(Job::Scan(scan));
        return Next::Again;
    }
    match add_page(cx, &mut scan, reply) {
        Ok(())
            if scan.cursor.node == 0
                && scan.cursor.shard < cx.routing.shards()
                && scan.count < Cursor::ENOUGH_KEYS =>
        {
            *cx.job() = Some(Job::Scan(scan));
            Next::Again
        }
        Ok(()) => Next::Reply(page(cx, &scan)),
        Err(error) => Next::Reply(error),
    }
}

pub(super) fn begin(cx: &Context, args: Args) -> Result<Scan, Reply> {
    let topology = &cx.view().topology;
    let mut cursor =
        Cursor::parse(args.get(1), topology).ok_or_else(|| reply::error("ERR invalid cursor"))?;
    cursor.renew(topology);
    Ok(Scan { cursor, keys: Vec::new(), count: 0 })
}

pub(super) fn add_page(cx: &Context, scan: &mut Scan, reply: &[u8]) -> Result<(), Reply> {
    let (next, keys) = Cursor::split_page(reply)
        .ok_or_else(|| reply::error("ERR a node answered SCAN with a cursor beyond 32 bits"))?;
    let counts = |key: &[u8]| cx.session().lists(cx.view(), scan.cursor.shard, key);
    for key in keys.filter(|key| bulk(key).is_some_and(counts)) {
        scan.keys.extend_from_slice(key);
        scan.count += 1;
    }
    scan.cursor.advance(next);
    Ok(())
}

pub(super) fn page(cx: &Context, scan: &Scan) -> Reply {
    scan.cursor.page(cx.routing.shards(), scan.count, &scan.keys)
}
