//! `MULTI` … `EXEC`. Commands that each stay on a shard go together, as one transaction for each shard.

use std::mem;

use bytes::Bytes;

use super::{Call, Parser, Plan, deadlines, in_steps, plan};
use crate::proxy::cross_shard::run::{Flow, Op, Run};
use crate::resp::write;

pub(super) async fn execute(run: &mut Run) -> Flow<Bytes> {
    let (commands, view, mut parser) = (run.request.commands.clone(), run.view(), Parser::default());
    let (mut out, mut plans) = (Vec::new(), Vec::with_capacity(commands.len()));
    write::array(&mut out, commands.len());
    for (db, frame) in &commands {
        plans.push(match parser.parse(&view, *db, frame, &mut Vec::new()) {
            Ok(call) => plan(run, call).await?,
            Err(_) => None,
        });
    }
    if plans.iter().all(Option::is_some) {
        execute_batch(run, plans.into_iter().flatten().collect(), &mut out).await?;
        return Ok(out.into());
    } else if commands.len() > 1 {
        run.stop_clock(run.keys().map(|(db, name)| (db, Bytes::copy_from_slice(name))).collect()).await?;
    }

    // `written` has the keys that may have been given a deadline since the clock was stopped.
    let (mut batch, mut written) = (Vec::new(), Vec::new());
    for (position, ((db, frame), plan)) in commands.iter().zip(plans).enumerate() {
        let mut keys = Vec::new();
        let call = parser.parse(&view, *db, frame, &mut keys);
        let own = call.iter().filter(|call| call.writes()).flat_map(Call::owned_keys).collect::<Vec<_>>();
        let compares = call.as_ref().is_ok_and(|call| deadlines::compares(*call));
        if let Some(plan) = plan.filter(|_| !compares) {
            batch.push(plan);
            written.extend(own);
            continue;
        }
        run.has_more = true;
        execute_batch(run, mem::take(&mut batch), &mut out).await?;
        run.stop_clock(mem::replace(&mut written, if compares { own } else { Vec::new() })).await?;
        run.has_more = position + 1 < commands.len();
        out.extend_from_slice(&match call {
            Ok(call) => in_steps(run, call).await?,
            Err(error) => error,
        });
    }
    run.has_more = false;
    execute_batch(run, batch, &mut out).await?;
    Ok(out.into())
}

async fn execute_batch(run: &mut Run, batch: Vec<Plan>, out: &mut Vec<u8>) -> Flow<()> {
    let mut written: Vec<_> =
        batch.iter().filter(|plan| plan.writes).flat_map(|plan| &plan.ops).map(|op| op.shard).collect();
    written.sort_unstable();
    written.dedup();
    // A shard that is only read needs no record.
    let is_written = |op: &Op| written.binary_search(&op.shard).is_ok();
    let (writes, reads): (Vec<Op>, Vec<Op>) =
        batch.iter().flat_map(|plan| &plan.ops).cloned().partition(is_written);
    let mut reads = run.peek_together(&reads).await?.into_iter();
    let mut writes = if writes.is_empty() { Vec::new() } else { run.write_last(&writes).await? }.into_iter();
    for plan in &batch {
        let replies =
            plan.ops.iter().filter_map(|op| if is_written(op) { writes.next() } else { reads.next() });
        out.extend_from_slice(&plan.reply(run, &Vec::from_iter(replies)));
    }
    Ok(())
}
