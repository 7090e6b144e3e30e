//! `EXPIRE` and its kin with `GT` or `LT`. The run may have postponed the key's deadline (see
//! `run/expiry.rs`), so keyway compares with the true one.

use bytes::Bytes;

use super::Call;
use crate::proxy::cross_shard::run::{Flow, Run};
use crate::resp::{integer, number};

/// Whether the command compares a new deadline with its key's.
pub(super) fn compares(Call { command, args, .. }: Call) -> bool {
    let has = |option| (3..args.len()).any(|at| args.is(at, option));
    matches!(command.name.as_str(), "expire" | "pexpire" | "expireat" | "pexpireat") && has("gt") != has("lt")
}

pub(super) async fn execute(run: &mut Run, call: Call<'_>) -> Flow<Bytes> {
    let Call { db, command, args, .. } = call;
    let (key, question) = (args.get(1), if command.name.ends_with("at") { "pexpiretime" } else { "pttl" });
    let if_put_off = async |run: &mut Run| {
        let told = run.read_one(run.op(db, key, &[question.as_bytes(), key])).await?;
        Ok(Some(run.true_deadline(question, told.clone())).filter(|own| *own != told).unwrap_or_default())
    };
    let (own, mut words) = (run.record(if_put_off).await?, call.words());
    if let (Some(own), Some(new)) = (number(&own), integer(args.get(2))) {
        let new = new.saturating_mul(if command.name.starts_with('p') { 1 } else { 1000 });
        for at in (3..args.len()).filter(|&at| args.is(at, "gt") || args.is(at, "lt")) {
            let holds = if args.is(at, "gt") { new > own } else { new < own };
            // On the node, any new deadline is less than one that was put off.
            words[at] = if holds { b"LT" } else { b"GT" };
        }
    }
    Ok(run.write_last(&[run.op(db, key, &words)]).await?.swap_remove(0))
}
