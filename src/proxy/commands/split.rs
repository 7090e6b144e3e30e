//! `MGET`, `MSET`, `DEL` and their kin: one command per shard, and the replies merged.

use smallvec::SmallVec;

use super::context::{Call, Context};
use super::fanout;
use super::parts::{Fanout, Merging};
use super::spares::Grouping;
use crate::command::Split;
use crate::proxy::buffer::Frame;
use crate::proxy::rules::{Attempt, Dispatch, Reply, Wait, merge, reply};
use crate::resp::{Elements, elements, write};

/// The keys of one request that travel together, as a list through [`Grouping::next_key`].
struct Group {
    shard: usize,
    partition: usize,
    keys: usize,
    first: usize,
    last: usize,
}

type Groups = SmallVec<[Group; 16]>;

pub(super) fn send(cx: &mut Context, call: Call, split: Split) -> Attempt {
    let (step, arguments) = (split.step(), call.args.len() - 1 - split.trailing());
    // The node has the right error for a key without a value.
    if (arguments == step || arguments % step != 0 || cx.routing.partitions() == 1) && !fanout::has_one(cx) {
        let db = cx.db();
        let mut keys = (1..=arguments).step_by(step).map(|at| call.args.get(at));
        let shard = keys.try_fold(0, |_, key| cx.routing.locate(db, key))?;
        let link = cx.link_for(shard, call.command.effect)?;
        cx.send_request(link);
        return Ok(Dispatch::Sent);
    }
    fanout::with(cx, |cx, fanout| {
        if fanout.items() == 0 {
            fanout.start(Merging::Keys(split), arguments / step);
        }
        let (mut grouping, mut groups) = (std::mem::take(&mut cx.spares.grouping), Groups::new());
        let grouped = group(cx, call, step, fanout, &mut grouping, &mut groups);
        groups.iter().for_each(|group| grouping.group_of[group.partition] = 0);
        let outcome = match grouped {
            Ok(()) => send_groups(cx, call, split, fanout, &groups, &grouping.next_key),
            Err(wait) => Err(wait.into()),
        };
        grouping.next_key.clear();
        grouping.next_key.shrink_to(4096);
        cx.spares.grouping = grouping;
        outcome
    })
}

fn group(
    cx: &mut Context,
    call: Call,
    step: usize,
    fanout: &Fanout,
    Grouping { next_key, group_of }: &mut Grouping,
    groups: &mut Groups,
) -> Result<(), Wait> {
    let db = cx.db();
    group_of.resize(cx.routing.partitions(), 0);
    next_key.resize(fanout.items(), 0);
    for item in (0..fanout.items()).filter(|&item| fanout.is_unsent(item)) {
        let key = call.args.get(1 + item * step);
        let shard = cx.routing.locate(db, key)?;
        let partition = cx.routing.partition(shard, key);
        match usize::from(group_of[partition]).checked_sub(1) {
            Some(position) => {
                let group = &mut groups[position];
                next_key[group.last] = item as u32;
                (group.keys, group.last) = (group.keys + 1, item);
            }
            None => {
                groups.push(Group { shard, partition, keys: 1, first: item, last: item });
                group_of[partition] = groups.len() as u16;
            }
        }
    }
    Ok(())
}

fn send_groups(
    cx: &mut Context,
    call: Call,
    split: Split,
    fanout: &mut Fanout,
    groups: &[Group],
    next_key: &[u32],
) -> Attempt {
    let (step, trailing) = (split.step(), split.trailing());
    fanout.reserve_parts(groups.len())?;
    let mut links = SmallVec::<[_; 16]>::new();
    for group in groups {
        links.push(cx.link_for(group.shard, call.command.effect)?);
    }
    for (group, &link) in groups.iter().zip(&links) {
        let (part, mut item) = (fanout.new_part(), group.first);
        let output = cx.send(link, part);
        write::array(output.tail(), 1 + group.keys * step + trailing);
        write::bulk(output.tail(), call.args.get(0));
        for _ in 0..group.keys {
            fanout.assign(item, part);
            output.push(Frame::new(call.args.encoded(1 + item * step, step)));
            item = next_key[item] as usize;
        }
        for argument in call.args.from(call.args.len() - trailing) {
            write::bulk(output.tail(), argument);
        }
    }
    Ok(Dispatch::Sent)
}

pub(super) fn merge(cx: &mut Context, split: Split, fanout: &Fanout, writes: bool) -> Reply {
    if let Some(error) = merge::failure(fanout.replies(), writes) {
        return error;
    }
    let mut merged = cx.spares.buffer();
    match split {
        Split::Pairs => merged.extend_from_slice(write::OK),
        Split::Sum => write::integer(&mut merged, merge::sum(fanout.replies())),
        Split::Values | Split::ValuesAtPath if interleave(fanout, &mut merged).is_some() => {}
        Split::Values | Split::ValuesAtPath => {
            return reply::error("ERR a node answered with too few values");
        }
    }
    merged.into()
}

/// Takes each key's value from the reply of the part that carried the key.
fn interleave(fanout: &Fanout, out: &mut Vec<u8>) -> Option<()> {
    let mut parts: SmallVec<[Elements; 16]> =
        fanout.part_replies().map(|reply| reply.and_then(elements).unwrap_or_default()).collect();
    write::array(out, fanout.items());
    for item in 0..fanout.items() {
        out.extend_from_slice(parts.get_mut(fanout.carrier(item))?.next()?);
    }
    Some(())
}
