//! `PUBLISH`, `SUBSCRIBE` and their kin.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use memchr::memmem::Finder;

use super::context::{Call, Context};
use super::job::Job;
use super::script_ref::ScriptRef;
use crate::command::{Action, Channel, Effect, Source};
use crate::hub::Sha;
use crate::proxy::pubsub::{keyspace_event, write_confirmation};
use crate::proxy::rules::{Attempt, Dispatch, Wait, reply};

/// Even with no `hold`, a worker's first subscription has to wait for its links to open.
const LEAST_HOLD: Duration = Duration::from_secs(1);

pub(super) fn publish(cx: &mut Context, call: Call, kind: Channel) -> Attempt {
    cx.await_poll()?;
    // A subscriber that gets the message must be able to read the client's earlier writes, on any shard.
    if cx.has_writes_in_flight() && cx.routing.shards() > 1 {
        return Err(Wait::Turn.into());
    }
    let (channel, message) = (call.args.get(1), call.args.get(2));
    let shard = match keyspace_event(channel, message) {
        Some((db, key)) => cx.view().router.shard(db, key),
        // A cluster's master takes only the sharded channels of its own slots.
        None if kind == Channel::Sharded && cx.routing.has_cluster() => cx.view().router.shard(0, channel),
        None => cx.any_shard(),
    };
    cx.routing.pass_master(shard)?;
    cx.await_subscriptions(shard)?;
    let link = cx.master_link(shard, Effect::Publish)?;
    *cx.job() = Some(Job::Publish { receivers: cx.shared.subscribers.receivers(kind, channel) });
    cx.send_request(link);
    Ok(Dispatch::Sent)
}

/// Whether a script may publish, and so has to wait as `PUBLISH` does. Most do not, and must not pay for it.
pub(super) fn script_publishes(cx: &mut Context, call: Call, script: &ScriptRef) -> bool {
    if cx.shared.workers() == 1 {
        return false;
    }
    let by_text = match script.source {
        Source::Body => Some(mentions_publish(script.argument)),
        Source::Sha => script.sha().and_then(|sha| known_script_publishes(cx, sha)),
        Source::Function => None,
    };
    let names_it = |arg: &[u8]| arg.eq_ignore_ascii_case(b"publish") || arg.eq_ignore_ascii_case(b"spublish");
    by_text.unwrap_or_else(|| !cx.shared.subscribers.is_empty()) || call.args.from(3).any(names_it)
}

/// `None` if this proxy lacks the script's text.
fn known_script_publishes(cx: &mut Context, sha: Sha) -> Option<bool> {
    /// Bounds the map when an application generates its scripts.
    const REMEMBERED: usize = 4096;
    let known = &mut cx.spares.publishing_scripts;
    if let Some(&publishes) = known.get(&sha) {
        return Some(publishes);
    }
    let publishes = mentions_publish(&cx.hub.scripts.body(sha)?);
    if known.len() >= REMEMBERED {
        known.clear();
    }
    known.insert(sha, publishes);
    Some(publishes)
}

fn mentions_publish(text: &[u8]) -> bool {
    static WORDS: LazyLock<[Finder; 2]> = LazyLock::new(|| ["ublish", "UBLISH"].map(Finder::new));
    WORDS.iter().any(|word| word.find(text).is_some())
}

/// Holds a new request behind its client's subscriptions, since those decide which commands it may send.
pub(super) fn await_changes(cx: &mut Context, call: Call) -> Result<(), Wait> {
    let is_change = matches!(call.command.action, Action::Subscribe(_) | Action::Unsubscribe(_));
    if cx.session().subscribed && !is_change && cx.subscriber().is_changing() {
        cx.admit_later();
        return Err(Wait::Turn);
    }
    Ok(())
}

/// Subscribes or unsubscribes. Several of these can be under way at once, but no other request with them.
pub(super) fn change(cx: &mut Context, call: Call, kind: Channel, joins: bool) -> Attempt {
    if !cx.is_first() && !cx.subscriber().is_changing() {
        return Err(Wait::Turn.into());
    }
    let (limit, hold) = (cx.config().clients.max_request, cx.config().failover.hold.max(LEAST_HOLD));
    if joins && cx.subscriber().cost(call.args.from(1)) > limit {
        let error = format!("ERR the subscriptions are larger than max_request, {limit} bytes");
        return Err(reply::error(error).into());
    }
    if !joins && !cx.session().subscribed {
        // `CLIENT REPLY` silences no confirmation.
        cx.request_mut().silent = false;
        let names = call.args.from(1).map(Some).chain((call.args.len() == 1).then_some(None));
        return Ok(Dispatch::Reply(reply::build(|out| {
            names.for_each(|name| write_confirmation(out, cx.protocol(), (kind, joins), name, [0; 3]));
        })));
    }
    cx.session_mut().subscribed = true;
    let (ticket, names) = (cx.ticket(), call.args.from(1).map(Bytes::copy_from_slice).collect());
    cx.subscriber().change(ticket, kind, joins, names, hold);
    cx.divert_requests();
    Ok(Dispatch::Sent)
}
