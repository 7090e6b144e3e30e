//! The subscribers of the whole process, for the counts of `PUBLISH` and `PUBSUB`.
//! A node cannot count them: it sees one subscription for each worker.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::command::Channel;
use crate::hash::Glob;
use crate::proxy::rules::{Account, Reply, merge, reply};
use crate::resp::{Args, write};

#[derive(Default)]
pub struct SubscriberCounts(Mutex<[HashMap<Box<[u8]>, usize>; 3]>);

impl SubscriberCounts {
    pub fn add(&self, kind: Channel, name: &[u8]) {
        *self.0.lock()[kind as usize].entry(name.into()).or_default() += 1;
    }

    pub fn remove(&self, kind: Channel, name: &[u8]) {
        let counts = &mut self.0.lock()[kind as usize];
        match counts.get_mut(name) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(counts.remove(name)),
        }
    }

    fn subscribers(&self, kind: Channel, name: &[u8]) -> usize {
        self.0.lock()[kind as usize].get(name).copied().unwrap_or(0)
    }

    /// How many deliveries a message to `channel` makes.
    pub fn receivers(&self, kind: Channel, channel: &[u8]) -> usize {
        let counts = self.0.lock();
        let patterns = counts[Channel::Pattern as usize].iter().filter(|_| kind == Channel::Plain);
        let by_pattern = patterns.filter(|(pattern, _)| Glob::test(pattern, channel)).map(|(_, count)| count);
        by_pattern.chain(counts[kind as usize].get(channel)).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().iter().all(HashMap::is_empty)
    }

    pub fn count(&self, kind: Channel) -> usize {
        self.0.lock()[kind as usize].len()
    }

    /// `PUBSUB`, about the channels that the user may use.
    pub fn answer(&self, args: Args, account: Option<&Account>) -> Reply {
        let subcommand = args.get(1).to_ascii_lowercase();
        let kind = if subcommand.starts_with(b"shard") { Channel::Sharded } else { Channel::Plain };
        let may_use = |name: &[u8]| account.is_none_or(|account| account.may_use(kind, name));
        match subcommand.strip_prefix(b"shard").unwrap_or(&subcommand) {
            b"numpat" => reply::integer(self.count(Channel::Pattern)),
            b"numsub" => {
                let count = |name| if may_use(name) { self.subscribers(kind, name) } else { 0 };
                let pair = |name| [reply::bulk(name), reply::integer(count(name))];
                let items: Vec<_> = args.from(2).flat_map(pair).collect();
                merge::array(items.iter().map(|item| &item[..]).collect())
            }
            _ if args.len() > 3 => reply::unknown_subcommand(args),
            _ => {
                let mut names = self.names(kind, args.from(2).next().unwrap_or(b"*"));
                names.retain(|name| may_use(name));
                reply::build(|out| write::command(out, &names))
            }
        }
    }

    fn names(&self, kind: Channel, pattern: &[u8]) -> Vec<Box<[u8]>> {
        self.0.lock()[kind as usize].keys().filter(|name| Glob::test(pattern, name)).cloned().collect()
    }
}
