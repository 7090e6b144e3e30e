//! Keeps a request that could harm a shared link off it, so that no other client is affected.

use super::context::{Call, Context};
use crate::command::{Action, Effect};
use crate::config::ReadFrom;
use crate::proxy::backend::LARGE_REQUEST;
use crate::proxy::client::Transaction;
use crate::proxy::handle::LinkHandle;
use crate::proxy::rules::Attempt;

/// The least that `proto-max-bulk-len` can be.
const LEAST_MAX_BULK: u64 = 1 << 20;

/// Which of the nodes' limits an argument passes.
pub enum Oversized {
    /// A node answers with a protocol error, and closes.
    Bulk,
    /// A node closes the connection with no error.
    Request,
}

/// Checks a request against the nodes' known size limits, where that cannot be left to its node: in a
/// transaction, which is only queued; in a request for several shards, since the others would apply their
/// parts; and in a subscription, whose link all subscribers share.
pub fn oversized(cx: &Context, Call { command, args }: Call) -> Option<Oversized> {
    if args.frame().len() < LARGE_REQUEST {
        return None;
    }
    let mut limits = cx.view().facts.limits;
    match command.action {
        _ if cx.session().transaction.is_some() => {}
        Action::Split(_) | Action::AllShards(_) if cx.routing.shards() > 1 => {}
        Action::Subscribe(_) | Action::Unsubscribe(_) => _ = limits.max_bulk.get_or_insert(LEAST_MAX_BULK),
        _ => return None,
    }
    let largest = args.from(0).map(<[u8]>::len).max()? as u64;
    if limits.max_bulk.is_some_and(|limit| largest > limit) {
        Some(Oversized::Bulk)
    } else {
        limits.max_request.is_some_and(|limit| largest >= limit).then_some(Oversized::Request)
    }
}

/// A script shares a link only once it has been seen to end. What is queued behind it cannot be taken back.
pub(super) fn link_for_script(cx: &mut Context, shard: usize, call: Call) -> Attempt<LinkHandle> {
    let (effect, script) = (call.command.effect, call.args.get(1));
    let suits_replica = effect == Effect::Read && cx.config().backend.read_from == ReadFrom::Replica;
    if suits_replica || cx.is_known_to_end(script) {
        return cx.link_for(shard, effect);
    }
    cx.routing.pass_gate(shard, effect)?;
    cx.await_subscriptions(shard)?;
    let link = cx.own_link(shard)?;
    cx.begin_trial(script);
    Ok(link)
}

pub(super) fn link_for_transaction(
    cx: &mut Context,
    shard: usize,
    transaction: &Transaction,
    effect: Effect,
    may_have_scripts: bool,
) -> Attempt<LinkHandle> {
    let mut untried = Vec::new();
    for queued in transaction.queued.iter().filter(|_| may_have_scripts) {
        cx.with_call_of(&transaction.frames[queued.frame.clone()], |cx, Call { command, args }| {
            if matches!(command.action, Action::Script(_)) && !cx.is_known_to_end(args.get(1)) {
                untried.push(args.get(1).to_vec());
            }
        });
    }
    if untried.is_empty() && transaction.frames.len() < LARGE_REQUEST {
        return cx.master_link(shard, effect);
    }
    let link = cx.own_link(shard)?;
    untried.iter().for_each(|script| cx.begin_trial(script));
    Ok(link)
}
