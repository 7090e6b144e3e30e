//! Requests whose keys span slots: forwarded while there is one shard, refused with more.

use std::collections::HashMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::command;

/// Examples are kept per shape, so that a frequent request cannot crowd out a rare one.
const MAX_SHAPES: usize = 1024;
const EXAMPLES_PER_SHAPE: usize = 4;

/// One request that crossed slots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

    /// The request with its keys' numbers and ids left out.
    fn shape(&self) -> Vec<u8> {
        let mut stems: Vec<Vec<&[u8]>> = (self.keys.iter())
            .map(|(_, key)| {
                let words = key.split(|byte| !byte.is_ascii_alphanumeric());
                words.filter(|word| !word.iter().any(u8::is_ascii_digit)).take(2).collect()
            })
            .collect();
        stems.sort();
        stems.dedup();
        let mut shape = format!("{} {} {} ", self.command, self.db, self.splittable).into_bytes();
        shape.extend(stems.concat().join(&b' '));
        shape
    }
}

/// A bounded sample of the cross-slot requests since the process started.
#[derive(Debug, Default)]
pub struct CrossSlotLog(Mutex<HashMap<Vec<u8>, Vec<CrossSlotRequest>>>);

impl CrossSlotLog {
    pub fn record(&self, request: CrossSlotRequest) {
        let mut shape = request.shape();
        let mut shapes = self.0.lock();
        if shapes.len() >= MAX_SHAPES && !shapes.contains_key(&shape) {
            shape = format!("{} {}", request.command, request.db).into_bytes();
        }
        let examples = shapes.entry(shape).or_default();
        if !examples.contains(&request) {
            examples.truncate(EXAMPLES_PER_SHAPE - 1);
            examples.push(request);
        }
    }

    pub fn list(&self) -> Vec<CrossSlotRequest> {
        self.0.lock().values().flatten().cloned().collect()
    }
}
