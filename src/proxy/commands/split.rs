//! `MGET`, `MSET`, `DEL` and their kin: one command per shard, and the replies merged.

use std::mem;

use smallvec::SmallVec;

use crate::command::Split;
use crate::proxy::io::Frame;
use crate::proxy::rules::{merge, reply};
use crate::proxy::state::{Attempt, Call, Fanout, Gather, LinkKey, RequestKey, Worker};
use crate::resp::{Elements, elements, write};

const NO_GROUP: u16 = u16::MAX;

/// The keys of one request that go to one shard.
struct Group {
    shard: usize,
    keys: usize,
}

impl Worker {
    pub fn split(&mut self, call: Call, split: Split) -> Attempt {
        let (step, arguments) = (split.step(), call.args.len() - 1);
        // The node has the right error for a key without a value.
        if (arguments == step || arguments % step != 0 || self.shards.len() == 1)
            && !self.requests[call.request].job.is_fanout()
        {
            let db = self.db(call.client);
            let mut keys = (1..=arguments).step_by(step).map(|at| call.args.get(at));
            let shard = keys.try_fold(0, |_, key| self.locate(db, key))?;
            let link = self.link_for(call.client, shard, call.command.effect)?;
            self.send_whole(call, link);
            return Ok(());
        }
        self.with_fanout(call, |worker, fanout| {
            if fanout.items() == 0 {
                fanout.start(Gather::Keys(split), arguments / step);
            }
            let mut item_groups = mem::take(&mut worker.spare.item_groups);
            let mut groups = SmallVec::new();
            let grouped = worker.group(call, step, fanout, &mut groups, &mut item_groups);
            groups.iter().for_each(|group: &Group| worker.spare.shard_groups[group.shard] = NO_GROUP);
            let outcome =
                grouped.and_then(|()| worker.send_groups(call, step, fanout, &groups, &item_groups));
            item_groups.clear();
            item_groups.shrink_to(4096);
            worker.spare.item_groups = item_groups;
            outcome
        })
    }

    fn group(
        &mut self,
        call: Call,
        step: usize,
        fanout: &Fanout,
        groups: &mut SmallVec<[Group; 16]>,
        item_groups: &mut Vec<u16>,
    ) -> Attempt {
        let db = self.db(call.client);
        for item in 0..fanout.items() {
            if !fanout.is_unsent(item) {
                item_groups.push(NO_GROUP);
                continue;
            }
            let shard = self.locate(db, call.args.get(1 + item * step))?;
            let group = &mut self.spare.shard_groups[shard];
            if *group == NO_GROUP {
                *group = groups.len() as u16;
                groups.push(Group { shard, keys: 0 });
            }
            groups[usize::from(*group)].keys += 1;
            item_groups.push(*group);
        }
        Ok(())
    }

    fn send_groups(
        &mut self,
        call: Call,
        step: usize,
        fanout: &mut Fanout,
        groups: &[Group],
        item_groups: &[u16],
    ) -> Attempt {
        let mut parts = SmallVec::<[(LinkKey, u16); 16]>::new();
        for group in groups {
            parts.push((self.link_for(call.client, group.shard, call.command.effect)?, 0));
        }
        for (group, (link, part)) in groups.iter().zip(&mut parts) {
            *part = fanout.new_part();
            let purpose = self.issue(call, *link, *part);
            let link = &mut self.links[*link];
            link.expect(purpose);
            write::array(link.output.tail(), 1 + group.keys * step);
            write::bulk(link.output.tail(), call.args.get(0));
        }
        for (item, &group) in item_groups.iter().enumerate() {
            if let Some(&(link, part)) = parts.get(usize::from(group)) {
                fanout.assign(item, part);
                self.links[link].output.push(Frame::new(call.args.encoded(1 + item * step, step)));
            }
        }
        Ok(())
    }

    pub(super) fn merge_keys(&mut self, key: RequestKey, split: Split, fanout: &Fanout, writes: bool) {
        if let Some(error) = merge::failure(fanout.replies(), writes) {
            return self.finish(key, Frame::new(&error));
        }
        let mut merged = mem::take(&mut self.spare.merged);
        match split {
            Split::Pairs => merged.extend_from_slice(write::OK),
            Split::Sum => write::integer(&mut merged, merge::sum(fanout.replies())),
            Split::Values if interleave(fanout, &mut merged).is_some() => {}
            Split::Values => merged = reply::error("ERR a node answered with too few values").into_owned(),
        }
        self.finish(key, Frame::new(&merged));
        merged.clear();
        merged.shrink_to(64 * 1024);
        self.spare.merged = merged;
    }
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
