//! Hands a request to [`cross_shard`], which serves it as a program.

use bytes::Bytes;

use super::context::{Call, Context};
use super::job::Job;
use super::script_ref::ScriptRef;
use super::{blocking, exec};
use crate::command::{Action, Keys, Merge};
use crate::journal::Request;
use crate::proxy::cross_shard::{self, ClientRequest};
use crate::proxy::rules::{Attempt, Dispatch};

/// For a request that has stopped with [`crate::proxy::rules::Stop::CrossShard`].
#[inline(never)]
pub fn start(cx: &mut Context) -> Attempt {
    // The client's later requests may be for the same keys, and must not get to them first.
    cx.run_alone()?;
    for shard in 0..cx.routing.shards() {
        if !cx.routing.is_clear(shard) {
            cx.await_subscriptions(shard)?;
        }
    }
    let frame = Bytes::copy_from_slice(&cx.request().bytes().frame());
    let (mut commands, mut watched) = (vec![(cx.db(), frame.clone())], Vec::new());
    let job = match cx
        .with_call_of(&frame, |cx, call| (call.command.action, blocking::in_keyway(cx, call, &frame)))
    {
        Some((_, Some(blocked))) => {
            cx.block_in_keyway(blocked);
            return Ok(Dispatch::Sent);
        }
        Some((Action::Exec, _)) => {
            let keys = cx.session().watch.iter().flat_map(|watch| &watch.keys);
            watched.extend(keys.map(|(db, name)| (*db, Bytes::copy_from_slice(name))));
            let (transaction, own) = exec::for_program(cx);
            commands = own;
            Some(Job::Transaction(transaction))
        }
        _ => None,
    };
    let request = Request { commands, protocol: cx.protocol(), is_transaction: job.is_some() };
    *cx.job() = job;
    let sender = cx.hub.monitors.is_on().then(|| cx.sender());
    cx.start_program(ClientRequest { request, account: cx.session().account.clone(), sender, watched });
    Ok(Dispatch::Sent)
}

/// Whether a request that later locks keep overtaking can run as a program, and so queue for the locks
/// itself. One with a single key never needs to, since it is attempted between any two locks on that key.
pub fn may_start(cx: &mut Context) -> bool {
    let suits = |cx: &Context, Call { command, args }: Call| match command.action {
        Action::Script(source) => {
            cx.routing.is_atomic() && !ScriptRef::new(source, args.get(1)).is_unknown_sha(&cx.hub.scripts)
        }
        Action::Forward => !matches!(command.keys, Keys::At(_) | Keys::Unnamed),
        Action::Split(_) | Action::Exec | Action::AllShards(Merge::Keys | Merge::Sum) => true,
        _ => cross_shard::covers_all_keys(command) || cross_shard::kind_of_wait(command).is_some(),
    };
    let has_begun = matches!(&cx.request().job, Some(Job::Fanout(fanout)) if fanout.has_begun());
    let frame = cx.request().bytes().clone();
    !has_begun
        && cx.with_call_of(&frame.frame(), |cx, call| call.command.action != Action::Scan && suits(cx, call))
            == Some(true)
}
