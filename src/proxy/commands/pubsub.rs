//! `PUBLISH`, `SUBSCRIBE`, `PUBSUB` and their kin.

use super::context::{Call, Context};
use super::fanout;
use super::job::Job;
use super::parts::{Fanout, Merging, Target};
use crate::command::{Channel, Effect};
use crate::proxy::backend::MASTER;
use crate::proxy::pubsub::{keyspace_event, verb};
use crate::proxy::rules::{Attempt, Reply, Step, Wait, merge, reply};
use crate::resp::{Args, write};

pub(super) fn publish(cx: &mut Context, call: Call, kind: Channel) -> Attempt {
    // Whoever hears the message must find the writes that came before it.
    if cx.has_writes_in_flight() && cx.routing.shards() > 1 {
        return Err(Wait::Turn.into());
    }
    let (channel, message) = (call.args.get(1), call.args.get(2));
    let shard = match keyspace_event(channel, message) {
        Some((db, key)) => cx.view().router.shard(db, key),
        None => cx.any_shard(),
    };
    cx.routing.pass_master(shard)?;
    let link = cx.master_link(shard, Effect::Publish)?;
    *cx.job() = Some(Job::Publish { receivers: cx.shared.subscribers.receivers(kind, channel) });
    cx.send_request(link);
    Ok(Step::Sent)
}

/// Subscribes or unsubscribes. It is answered once every master has passed a `PING`: by then a new
/// subscription stands, and the messages published before the request have been delivered.
pub(super) fn change(cx: &mut Context, call: Call, kind: Channel, joins: bool) -> Attempt {
    cx.take_turn()?;
    if joins && !fanout::has_one(cx) {
        let limit = cx.config().clients.max_request;
        let mut subscriber = cx.subscriber();
        if subscriber.cost(call.args.from(1)) > limit {
            return Err(reply::error(format!(
                "ERR the subscriptions are larger than max_request, {limit} bytes"
            ))
            .into());
        }
        call.args.from(1).for_each(|name| subscriber.join(kind, name));
    }
    let is_needed = cx.subscriber().worker_subscribes();
    fanout::with(cx, |cx, fanout| {
        if cx.request().in_flight() > 0 {
            return Err(Wait::Turn.into());
        }
        let targets = (0..cx.routing.shards()).map(|shard| Target { shard, node: MASTER }).collect();
        fanout.aim(Merging::Subscription { kind, joins }, targets);
        let link = |cx: &mut Context, Target { shard, .. }| match is_needed && cx.is_reachable(shard) {
            true => Ok(Some(cx.subscriber().link(shard).ok_or(Wait::Shard(shard))?)),
            false => Ok(None),
        };
        fanout::send_to_each(cx, fanout, link, |cx, link, part| {
            if joins {
                cx.subscriber().repeat(link, &call.args.from(0).collect::<Vec<_>>());
            }
            cx.send_command(link, part, &["PING"]);
        })
    })
}

pub(super) fn conclude(cx: &mut Context, args: Args, kind: Channel, joins: bool, fanout: &Fanout) -> Reply {
    let Some(error) = fanout.replies().find(|reply| joins && reply.starts_with(b"-NOPERM")) else {
        return confirm(cx, args, kind, joins);
    };
    // A node's access rules have refused some name.
    let mut subscriber = cx.subscriber();
    for name in args.from(1) {
        if !subscriber.is_confirmed(kind, name) {
            subscriber.leave(kind, name);
        }
    }
    error.to_vec().into()
}

fn confirm(cx: &mut Context, args: Args, kind: Channel, joins: bool) -> Reply {
    let (protocol, verb) = (cx.protocol(), verb(kind, joins));
    let mut subscriber = cx.subscriber();
    let all = if args.len() == 1 { subscriber.names(kind) } else { Vec::new() };
    let names: Vec<_> = args.from(1).chain(all.iter().map(|name| &name[..])).map(Some).collect();
    let mut out = Vec::new();
    for name in if names.is_empty() { vec![None] } else { names } {
        write::push(&mut out, protocol, 3);
        write::bulk(&mut out, &verb);
        match name {
            Some(name) if joins => subscriber.confirm(kind, name),
            Some(name) => subscriber.leave(kind, name),
            None => {}
        }
        match name {
            Some(name) => write::bulk(&mut out, name),
            None => write::null(&mut out, protocol),
        }
        // Redis counts channels and patterns together, and sharded channels apart.
        let [channels, patterns, sharded] = subscriber.counts();
        write::integer(&mut out, if kind == Channel::Sharded { sharded } else { channels + patterns });
    }
    cx.session_mut().subscribed = subscriber.counts() != [0; 3];
    out.into()
}

/// `PUBSUB`
pub(super) fn count_subscribers(cx: &Context, args: Args) -> Reply {
    let (counts, subcommand) = (&cx.shared.subscribers, args.get(1).to_ascii_lowercase());
    let kind = if subcommand.starts_with(b"shard") { Channel::Sharded } else { Channel::Plain };
    match subcommand.strip_prefix(b"shard").unwrap_or(&subcommand) {
        b"numpat" => reply::integer(counts.count(Channel::Pattern)),
        b"numsub" => {
            let pair = |name| [reply::bulk(name), reply::integer(counts.subscribers(kind, name))];
            let items: Vec<_> = args.from(2).flat_map(pair).collect();
            merge::array(items.iter().map(|item| &item[..]).collect())
        }
        _ if args.len() > 3 => reply::unknown_subcommand(args),
        _ => {
            reply::build(|out| write::command(out, &counts.names(kind, args.from(2).next().unwrap_or(b"*"))))
        }
    }
}
