//! A script within a program, and the commands that it calls.

use bytes::Bytes;

use super::{Call, Parser, covers_all_keys, in_steps, plan};
use crate::proxy::cross_shard::run::{Flow, Run, to_bytes};
use crate::proxy::rules::reply;

pub(super) async fn execute(_run: &mut Run, _call: Call<'_>) -> Flow<Bytes> {
    Ok(to_bytes(reply::error("CROSSSLOT The script's keys lie on several shards")))
}

/// Runs one command of a script, with [`Run::is_in_script`] set. It locks the command's keys first.
pub(super) async fn call(run: &mut Run, db: u32, frame: &Bytes) -> Flow<Bytes> {
    let (mut parser, mut keys, view) = (Parser::default(), Vec::new(), run.view());
    let call = match parser.parse(&view, db, frame, &mut keys) {
        Ok(call) => call,
        Err(error) => return Ok(error),
    };
    // The node would close the link.
    if view.facts.limits.max_bulk.is_some_and(|limit| call.args.from(0).any(|arg| arg.len() as u64 > limit)) {
        return Ok(to_bytes(reply::error("ERR string exceeds maximum allowed size (proto-max-bulk-len)")));
    }
    if covers_all_keys(call.command) {
        run.lock_everything().await?;
    }
    run.lock_more(call.owned_keys()).await?;
    run.touch(call.owned_keys().collect());
    let Some(plan) = plan(run, call).await? else {
        run.read_with_clock_stopped(&[]).await?;
        return in_steps(run, call).await;
    };
    let replies = match plan.writes {
        true => run.write(&plan.ops).await?,
        false => run.read_with_clock_stopped(&plan.ops).await?,
    };
    Ok(plan.reply(run, &replies))
}
