//! A sample of the requests that use several keys together. `keyway advise` and the checks before a change of
//! pins read it.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::AddAssign;
use std::time::Duration;

use foldhash::fast::FixedState;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::command;

/// Examples are kept per *shape*, a command with its keys' names less their numbers, so that a frequent
/// request cannot crowd out a rare one.
const MAX_SHAPES: usize = 1024;
const EXAMPLES_PER_SHAPE: usize = 4;
/// So many of a shape's first requests are copied as examples, and ever fewer of the later ones.
const EARLY_REQUESTS: u64 = 16;

/// One request that crossed slots, or would without the pin or hash tag that kept it `together`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CrossSlotRequest {
    /// In lower case; `exec` for a transaction.
    pub command: String,
    /// The client's database.
    pub db: u32,
    /// Each key with its database. A `SORT` pattern stands for the keys that it names.
    /// Empty for a script that declares no keys and needs a pin on its whole database,
    /// and for a module's command that [needs one shard](CrossSlotRequest::needs_one_shard).
    pub keys: Vec<(u32, Vec<u8>)>,
    /// A transaction that `split_transactions` could cover: it has no script, no `WATCH` and no
    /// single command that crosses.
    pub splittable: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub together: bool,
    /// The pin that kept it together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pin: Option<String>,
    /// Of all the requests of its shape. One example of each shape carries it.
    #[serde(default, skip_serializing_if = "Cost::is_zero")]
    pub cost: Cost,
}

/// Requests that ran across shards, and the time that they took in all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub requests: u64,
    pub micros: u64,
}

impl Cost {
    fn is_zero(&self) -> bool {
        self.requests == 0
    }
}

impl AddAssign for Cost {
    fn add_assign(&mut self, other: Cost) {
        self.requests = self.requests.saturating_add(other.requests);
        self.micros = self.micros.saturating_add(other.micros);
    }
}

impl CrossSlotRequest {
    pub const MAX_KEYS: usize = 32;
    pub const MAX_KEY_BYTES: usize = 256;

    /// Whether it is a module's command that does not name its keys, which no pin can help.
    pub fn needs_one_shard(&self) -> bool {
        self.keys.is_empty() && !command::is_known(&self.command)
    }

    /// The command as its user would write it: `FT.CURSOR READ`.
    pub fn shown_command(&self) -> String {
        self.command.replace('|', " ").to_uppercase().escape_debug().to_string()
    }
}

/// Each key with its database.
pub trait UsedKeys<'a>: Iterator<Item = (u32, &'a [u8])> + Clone {}

impl<'a, T: Iterator<Item = (u32, &'a [u8])> + Clone> UsedKeys<'a> for T {}

/// A [`CrossSlotRequest`] less its keys, borrowed.
#[derive(Clone, Copy, Hash)]
pub struct RequestKind<'a> {
    pub command: &'a str,
    pub db: u32,
    pub splittable: bool,
    pub together: bool,
    pub pin: Option<&'a str>,
}

impl RequestKind<'_> {
    /// A hash of the request with its keys' numbers and ids left out.
    fn shape<'a>(self, keys: impl UsedKeys<'a>) -> u64 {
        let mut stems = SmallVec::<[u64; CrossSlotRequest::MAX_KEYS]>::new();
        for (_, key) in keys {
            let (words, mut stem) =
                (cut(key).split(|byte| !byte.is_ascii_alphanumeric()), HASH.build_hasher());
            words
                .filter(|word| !word.iter().any(u8::is_ascii_digit))
                .take(2)
                .for_each(|word| word.hash(&mut stem));
            if let (Err(position), false) =
                (stems.binary_search(&stem.finish()), stems.len() == stems.inline_size())
            {
                stems.insert(position, stem.finish());
            }
        }
        HASH.hash_one((self, stems))
    }

    fn example<'a>(self, keys: impl UsedKeys<'a>) -> CrossSlotRequest {
        let RequestKind { command, db, splittable, together, pin } = self;
        let mut distinct = Vec::new();
        for key in keys.map(|(db, key)| (db, cut(key).to_vec())) {
            if distinct.len() == CrossSlotRequest::MAX_KEYS {
                break;
            } else if !distinct.contains(&key) {
                distinct.push(key);
            }
        }
        let (command, pin) = (command.to_owned(), pin.map(str::to_owned));
        CrossSlotRequest { command, db, keys: distinct, splittable, together, pin, cost: Cost::default() }
    }
}

const HASH: FixedState = FixedState::with_seed(0);

fn cut(key: &[u8]) -> &[u8] {
    &key[..key.len().min(CrossSlotRequest::MAX_KEY_BYTES)]
}

/// A bounded sample of such requests since the process started.
#[derive(Debug, Default)]
pub struct CrossSlotLog {
    apart: Mutex<HashMap<u64, Shape>>,
    /// By themselves, since there may be far more of them.
    together: Mutex<HashMap<u64, Shape>>,
}

#[derive(Debug, Default)]
struct Shape {
    examples: Vec<CrossSlotRequest>,
    noted: u64,
    cost: Cost,
}

impl CrossSlotLog {
    /// Takes over a request that advice or another process has seen, with its cost.
    pub fn record(&self, request: CrossSlotRequest) {
        let CrossSlotRequest { ref command, db, ref keys, splittable, together, ref pin, cost } = request;
        let kind = RequestKind { command, db, splittable, together, pin: pin.as_deref() };
        self.add(kind, keys.iter().map(|(db, key)| (*db, &key[..])), cost, true);
    }

    /// Notes a request. For a shape that is well known, that allocates nothing.
    pub fn note<'a>(&self, kind: RequestKind, keys: impl UsedKeys<'a>) {
        // One that crosses may be the first that new pins fail to hold.
        self.add(kind, keys, Cost::default(), !kind.together);
    }

    /// Notes a request that ran across shards, and the time that it took. It allocates as rarely.
    pub fn charge<'a>(
        &self,
        command: &str,
        db: u32,
        keys: impl UsedKeys<'a>,
        splittable: bool,
        spent: Duration,
    ) {
        let kind = RequestKind { command, db, splittable, together: false, pin: None };
        self.add(kind, keys, Cost { requests: 1, micros: spent.as_micros() as u64 }, false);
    }

    fn add<'a>(&self, kind: RequestKind, keys: impl UsedKeys<'a>, cost: Cost, must_keep: bool) {
        let mut hash = kind.shape(keys.clone());
        let mut shapes = if kind.together { self.together.lock() } else { self.apart.lock() };
        if shapes.len() >= MAX_SHAPES && !shapes.contains_key(&hash) {
            hash = HASH.hash_one(kind);
        }
        let shape = shapes.entry(hash).or_default();
        shape.cost += cost;
        shape.noted += 1;
        if must_keep || shape.noted <= EARLY_REQUESTS || shape.noted.is_power_of_two() {
            let example = kind.example(keys);
            if !shape.examples.contains(&example) {
                shape.examples.truncate(EXAMPLES_PER_SHAPE - 1);
                shape.examples.push(example);
            }
        }
    }

    /// Those that crossed slots come first.
    pub fn list(&self) -> Vec<CrossSlotRequest> {
        let mut list = Vec::new();
        for shapes in [&self.apart, &self.together] {
            for shape in shapes.lock().values() {
                list.extend(shape.examples.iter().cloned());
                list.last_mut().into_iter().for_each(|latest| latest.cost = shape.cost);
            }
        }
        list
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_of_one_shape_share_a_cost_which_a_successor_takes_over() {
        let (log, successor) = (CrossSlotLog::default(), CrossSlotLog::default());
        for id in 0..100 {
            let job = format!("job:{id}");
            let keys = [(0, &b"queue"[..]), (0, job.as_bytes())];
            log.charge("exec", 0, keys.into_iter(), false, Duration::from_micros(30));
        }
        log.list().into_iter().for_each(|request| successor.record(request));
        for list in [log.list(), successor.list()] {
            let costs: Vec<_> =
                list.iter().map(|request| (request.cost.requests, request.cost.micros)).collect();
            assert_eq!(costs, [(0, 0), (0, 0), (0, 0), (100, 3000)]);
        }
    }
}
