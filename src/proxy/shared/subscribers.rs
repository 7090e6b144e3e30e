//! The subscribers of the whole process, for the counts of `PUBLISH` and `PUBSUB`.
//! A node cannot count them: it sees one subscription for each worker.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::command::Channel;
use crate::hash::Glob;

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

    pub fn subscribers(&self, kind: Channel, name: &[u8]) -> usize {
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

    pub fn names(&self, kind: Channel, pattern: &[u8]) -> Vec<Box<[u8]>> {
        self.0.lock()[kind as usize].keys().filter(|name| Glob::test(pattern, name)).cloned().collect()
    }
}
