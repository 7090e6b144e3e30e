//! Which keys a master spends its time on.
//!
//! `INFO commandstats` tells the time of each command and `MONITOR` the keys, so a command's time is
//! shared evenly among a sample of its calls.

use std::collections::HashMap;
use std::sync::Arc;

use super::usage::Key;
use crate::hash::{HashTag, Slot};
use crate::hub::CrossSlotRequest;
use crate::resp::Info;
use crate::topology::{Layout, PinMatcher};

/// Calls kept of each command on all the shards together, which puts a share within a percentage point.
const CALLS: usize = 4096;
const MIN_CALLS: usize = 16;
/// With each so many commands the next ones get half the room, which bounds the whole.
const COMMANDS_PER_HALVING: usize = 8;

/// One call of a sample.
#[derive(Clone, Debug)]
pub struct Timed {
    /// Cut to its first 256 bytes.
    pub key: Key,
    pub slot: Slot,
    /// The time of the calls that it stands for.
    pub micros: f64,
}

#[derive(Default)]
pub struct Timings {
    commands: HashMap<String, Calls>,
    shards: usize,
    pins: Option<Arc<PinMatcher>>,
    hash_tag: HashTag,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Plain,
    Script,
    InScript,
}

#[derive(Default)]
struct Calls {
    is_script: bool,
    all: u64,
    in_scripts: u64,
    with_keys: u64,
    room: usize,
    sample: Vec<(Key, Slot)>,
}

impl Timings {
    pub fn new(layout: &Layout) -> Timings {
        let (pins, hash_tag) = (PinMatcher::of(&layout.pins), layout.placement.hash_tag);
        Timings { commands: HashMap::new(), shards: layout.shares.len(), pins, hash_tag }
    }

    pub fn note(&mut self, command: &str, call: Call, key: Option<&Key>) {
        if key.is_none() && call != Call::Script {
            return;
        }
        let room = (CALLS / self.shards.max(1)) >> (self.commands.len() / COMMANDS_PER_HALVING).min(16);
        let new = || Calls { room: room.max(MIN_CALLS), is_script: call == Call::Script, ..Calls::default() };
        let calls = self.commands.entry(command.to_owned()).or_insert_with(new);
        calls.all += 1;
        calls.in_scripts += u64::from(call == Call::InScript);
        let Some((db, name)) = key else { return };
        calls.with_keys += 1;
        // Reservoir sampling: each call so far is in the sample with the same chance.
        if fastrand::u64(..calls.with_keys) < calls.room as u64 {
            if calls.sample.len() == calls.room {
                calls.sample.swap_remove(fastrand::usize(..calls.room));
            }
            let short = name[..name.len().min(CrossSlotRequest::MAX_KEY_BYTES)].to_vec();
            let pin = self.pins.as_ref().and_then(|pins| pins.find(*db, name));
            let slot = Slot::of(self.hash_tag.apply(pin.map_or(&name[..], |pin| pin.name.as_bytes())));
            calls.sample.push(((*db, short), slot));
        }
    }

    /// `before` and `after` are the node's `INFO commandstats`. Where they tell nothing, each call counts the same.
    pub fn weigh(self, before: &Info, after: &Info) -> Vec<Timed> {
        let spent = |(command, calls): (&String, &Calls)| {
            let read = |info: &Info| info.item(&format!("cmdstat_{command}"), "usec")?.parse::<u64>().ok();
            let micros = read(after).unwrap_or(0).saturating_sub(read(before).unwrap_or(0));
            (if micros == 0 { calls.all } else { micros }) as f64
        };
        // A script's time includes that of its calls, which have their own keys.
        let inner: f64 =
            self.commands.iter().map(|it| spent(it) * it.1.in_scripts as f64 / it.1.all as f64).sum();
        let scripts: f64 = self.commands.iter().filter(|(_, calls)| calls.is_script).map(spent).sum();
        let own_share = (1.0 - inner / scripts.max(1.0)).max(0.0);
        let mut timed = Vec::new();
        for (command, calls) in &self.commands {
            let all = spent((command, calls)) * if calls.is_script { own_share } else { 1.0 };
            let micros = all * calls.with_keys as f64 / calls.all as f64 / calls.sample.len() as f64;
            timed.extend(calls.sample.iter().cloned().map(|(key, slot)| Timed { key, slot, micros }));
        }
        timed
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::evidence;
    use super::*;
    use crate::resp::Value;

    #[test]
    fn a_few_slow_calls_outweigh_many_fast_ones_and_calls_in_scripts_count_once() {
        let mut timings = Timings::new(&evidence().layout);
        for (command, call, key, count) in [
            ("get", Call::Plain, "fast", 2 * CALLS),
            ("sort", Call::Plain, "slow", 3),
            ("evalsha", Call::Script, "job", 10),
            ("set", Call::InScript, "job", 10),
        ] {
            (0..count).for_each(|_| timings.note(command, call, Some(&(0, key.into()))));
        }
        let stats =
            "cmdstat_get:usec=100\ncmdstat_sort:usec=900\ncmdstat_evalsha:usec=50\ncmdstat_set:usec=20";
        let timed = timings.weigh(&Info::default(), &Info::parse(&Value::String(stats.into())));
        let micros = |name: &str| -> f64 {
            timed.iter().filter(|call| call.key.1 == name.as_bytes()).map(|call| call.micros).sum()
        };
        assert_eq!(["fast", "slow", "job"].map(|name| micros(name).round()), [100.0, 900.0, 50.0]);
        assert_eq!(timed.len(), CALLS + 23);
    }
}
