//! Commands without keys that go to every shard, or to any one.

use bytes::Bytes;

use super::context::{Call, Context};
use super::job::Next;
use super::parts::{Fanout, Merging, Target};
use super::script_ref::ScriptRef;
use super::{connection, fanout, script_bodies, scripts, settings, verdicts};
use crate::command::{Action, Channel, Effect, Merge, Source};
use crate::hub::{Sha, View};
use crate::journal::JOURNAL_KEY;
use crate::proxy::backend::MASTER;
use crate::proxy::cross_shard::covers_all_keys;
use crate::proxy::handle::LinkHandle;
use crate::proxy::rules::{Attempt, Reply, Stop, info, merge, reply};
use crate::proxy::time::Timestamp;
use crate::resp::{Args, Info, Value, bulk, elements, number, write};

pub(super) fn send(cx: &mut Context, call: Call, merge: Merge) -> Attempt {
    match merge {
        Merge::ConfigSet => {
            settings::permit(cx, call)?;
            cx.run_alone()?
        }
        // These change the scripts that keyway has cached, which the client's later requests rely on.
        Merge::ScriptLoad | Merge::ScriptFlush => cx.run_alone()?,
        Merge::Same if changes_functions(call.args) => {
            cx.run_alone().map(|()| cx.hub.scripts.note_library_change())?
        }
        Merge::ScriptExists => verdicts::await_texts(cx, call.args)?,
        Merge::Kill => {
            cx.run_alone()?;
            if let Some(dispatch) = scripts::kill(cx, call) {
                return Ok(dispatch);
            }
        }
        Merge::ResetStats => cx.run_alone()?,
        // It may have to be sent again.
        Merge::RandomKey => cx.run_alone().and(cx.routing.pass_wide_locks())?,
        _ if !covers_all_keys(call.command) => {}
        Merge::Same if cx.routing.is_atomic() && cx.routing.shards() > 1 => return Err(Stop::CrossShard),
        _ => cx.routing.pass_all_locks()?,
    }
    let counts_keys = matches!(merge, Merge::Sum | Merge::Info) && cx.db() == cx.config().backend.db;
    fanout::with(cx, |cx, fanout| {
        match &fanout.merging {
            Merging::Nodes { view, .. } if fanout.has_begun() && fanout.items() > 1 => {
                fanout::check_targets(cx, view)?
            }
            _ => fanout
                .aim(Merging::Nodes { merge, view: cx.routing.view().clone() }, targets(cx, call, merge)),
        }
        let send = |cx: &mut Context, link, part| {
            if merge == Merge::ScriptExists {
                call.args.from(2).filter_map(Sha::from_hex).for_each(|sha| cx.preload(link, sha));
            }
            if counts_keys && cx.hub.locks.has_been_used() && cx.view().router.is_owner(cx.link_shard(link)) {
                cx.ask_ahead(link, part, &[b"EXISTS", JOURNAL_KEY.as_bytes()]);
            }
            match merge {
                // Whichever sections are asked for, these are the ones that they are made from.
                Merge::Info => cx.send_command(link, part, &["INFO"]),
                // The nodes keep their counts, which a move and other proxies rely on.
                Merge::ResetStats => cx.send_command(link, part, &["INFO"]),
                _ => cx.send_request_as(link, part),
            }
        };
        fanout::send_to_each(cx, fanout, |cx, target| link_to(cx, call, merge, target), send)
    })
}

fn changes_functions(args: Args) -> bool {
    args.is(0, "function") && ["delete", "flush", "load", "restore"].iter().any(|verb| args.is(1, verb))
}

fn targets(cx: &Context, call: Call, merge: Merge) -> Vec<Target> {
    if let Action::AnyShard(_) = call.command.action {
        return vec![Target { shard: cx.any_shard(), node: MASTER }];
    }
    let nodes = |shard: usize| if merge == Merge::ConfigSet { cx.nodes(shard) } else { 1 };
    // A shard that owns nothing may have copies, which must not be counted.
    let counts = |&shard: &usize| merge != Merge::Sum || cx.view().router.is_owner(shard);
    (0..cx.routing.shards())
        .filter(counts)
        .flat_map(|shard| (0..nodes(shard)).map(move |node| Target { shard, node }))
        .collect()
}

fn link_to(
    cx: &mut Context,
    call: Call,
    merge: Merge,
    Target { shard, node }: Target,
) -> Attempt<Option<LinkHandle>> {
    let effect = call.command.effect;
    // Clients ask for these when they connect, which a shard that is down must not prevent.
    let is_optional = matches!(merge, Merge::Info | Merge::Kill | Merge::ScriptLoad | Merge::ScriptExists);
    if node >= cx.nodes(shard) || (is_optional && !cx.is_reachable(shard) && cx.is_reachable(cx.any_shard()))
    {
        return Ok(None);
    }
    Ok(Some(match merge {
        // The shared link is behind the script that is to be killed.
        Merge::Kill => cx.rescue_link(shard)?,
        Merge::Info if !cx.is_reachable(shard) => return Ok(None),
        _ if node != MASTER => cx.node_link(shard, node)?,
        _ if is_optional || matches!(call.command.action, Action::AnyShard(_)) => {
            cx.routing.pass_master(shard)?;
            cx.master_link(shard, effect)?
        }
        _ => {
            cx.routing.pass_gate(cx.routing.whole(shard)?, effect)?;
            cx.master_link(shard, effect)?
        }
    }))
}

pub(super) fn conclude(cx: &mut Context, args: Args, how: Merge, view: &View, fanout: &Fanout) -> Next {
    if how == Merge::RandomKey && must_draw_again(cx, view, fanout) {
        return Next::Again;
    }
    let writes = cx.request().effect == Effect::Write || matches!(how, Merge::ConfigSet | Merge::ScriptFlush);
    Next::Reply(match (how, fanout.hidden_keys()) {
        (Merge::Info, hidden) => info(cx, args, view, fanout.replies_by_shard(), hidden),
        (Merge::Sum, hidden @ 1..) if merge::failure(fanout.replies(), writes).is_none() => {
            reply::integer((merge::sum(fanout.replies()) - hidden as i64).max(0))
        }
        _ => merge(cx, how, args, writes, view, fanout.replies()),
    })
}

/// Whether every key that `RANDOMKEY` drew is a copy of a moving key, or one that the user may not see.
fn must_draw_again(cx: &mut Context, view: &View, fanout: &Fanout) -> bool {
    const DRAWS: u8 = 32;
    let request = cx.request_mut();
    request.failures = request.failures.saturating_add(1);
    let mut drawn =
        fanout.replies().enumerate().filter_map(|(shard, key)| Some((shard, bulk(key)?))).peekable();
    request.failures < DRAWS
        && drawn.peek().is_some()
        && !drawn.any(|(shard, key)| cx.session().lists(view, shard, key))
}

/// `replies` are in the order of the shards of `view`, for commands that list keys.
pub(super) fn merge<'a>(
    cx: &mut Context,
    merge: Merge,
    args: Args,
    writes: bool,
    view: &View,
    replies: impl Iterator<Item = &'a [u8]> + Clone,
) -> Reply {
    if changes_functions(args) {
        cx.hub.scripts.note_library_change();
    }
    let (session, protocol) = (cx.session(), cx.protocol());
    match (merge, merge::failure(replies.clone(), writes)) {
        (Merge::Info, _) => return info(cx, args, view, replies.enumerate(), 0),
        (Merge::Kill, failure) => return merge::killed(replies).or(failure).unwrap_or(reply::OK),
        (_, Some(error)) => return error,
        (_, None) => {}
    }
    let counts = |shard, key: &[u8]| bulk(key).is_some_and(|key| session.lists(view, shard, key));
    let first = replies.clone().next().unwrap_or(write::OK);
    match merge {
        Merge::Sum => return reply::integer(merge::sum(replies)),
        Merge::Least => return reply::integer(replies.filter_map(number).min().unwrap_or(0)),
        Merge::ResetStats => {
            *cx.shared.nodes_at_reset.lock() = parse_info(replies);
            cx.hub.metrics.traffic.reset_stats();
            return reply::OK;
        }
        Merge::Keys => {
            let own =
                |(shard, reply)| elements(reply).into_iter().flatten().filter(move |key| counts(shard, key));
            return merge::array(replies.enumerate().flat_map(own).collect());
        }
        Merge::RandomKey => {
            let keys: Vec<_> = replies.enumerate().filter(|(shard, key)| counts(*shard, key)).collect();
            return fastrand::choice(keys).map_or(reply::null(protocol), |(_, key)| key.to_vec().into());
        }
        Merge::ConfigGet => return merge::without_secrets(first, protocol),
        Merge::ScriptExists => {
            // A client that is told 1 may use the script in a transaction, where it cannot recover from a
            // `NOSCRIPT`.
            let needs_text = verdicts::may_run_in_keyway(cx);
            let has_text = args
                .from(2)
                .map(|sha| !needs_text || !ScriptRef::new(Source::Sha, sha).is_unknown_sha(&cx.hub.scripts));
            return merge::scripts_exist(replies, has_text.collect());
        }
        Merge::ScriptLoad => {
            let sha = Sha::of(args.get(2));
            script_bodies::remember(cx, sha, args.get(2));
            verdicts::analyse_early(cx, sha);
        }
        Merge::ScriptFlush => cx.hub.scripts.flush(),
        Merge::ConfigSet => settings::remember(cx, args, view),
        Merge::Same | Merge::Info | Merge::Kill => {}
    }
    first.to_vec().into()
}

fn parse_info<'a>(replies: impl Iterator<Item = &'a [u8]>) -> Vec<Info> {
    let values = replies.filter_map(|reply| Value::parse(&Bytes::copy_from_slice(reply)).ok());
    values.filter(|value| value.as_bytes().is_some()).map(|value| Info::parse(&value)).collect()
}

/// Each reply comes with the position of its shard in `view`.
fn info<'a>(
    cx: &Context,
    args: Args,
    view: &View,
    replies: impl Iterator<Item = (usize, &'a [u8])> + Clone,
    hidden_keys: usize,
) -> Reply {
    let read = |is_owner| {
        parse_info(
            replies
                .clone()
                .filter(|&(shard, _)| view.router.is_owner(shard) == is_owner)
                .map(|(_, reply)| reply),
        )
    };
    let mut nodes = read(true);
    let owners = nodes.len();
    nodes.extend(read(false));
    let identity = connection::identity(cx);
    let sources = info::Sources {
        nodes: &nodes,
        owners: &nodes[..owners],
        nodes_at_reset: &cx.shared.nodes_at_reset.lock(),
        shards: cx.routing.shards(),
        hidden_keys: (cx.config().backend.db, hidden_keys),
        version: &cx.view().facts.version,
        run_id: &identity.id,
        port: identity.address.port,
        uptime: cx.now - Timestamp::START,
        unix_time: (cx.shared.wall_clock)(),
        clients: cx.shared.clients(),
        max_clients: cx.config().clients.max_clients,
        channels: cx.shared.subscribers.count(Channel::Plain),
        patterns: cx.shared.subscribers.count(Channel::Pattern),
        shard_channels: cx.shared.subscribers.count(Channel::Sharded),
        scripts: cx.hub.scripts.count(),
        traffic: &cx.hub.metrics.traffic,
        stats: cx.hub.metrics.traffic.stats(),
    };
    reply::text(identity.protocol, &info::render(&sources, args))
}
