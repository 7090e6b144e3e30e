//! Keys that one request used together, and whether a layout keeps them together.

use std::collections::HashSet;
use std::fmt;

use super::shape::Shape;
use crate::hash::Glob;
use crate::hub::CrossSlotRequest;
use crate::topology::{Layout, Pin};

/// A key with its database.
pub type Key = (u32, Vec<u8>);

/// Keeps as much of a key as any pin or tag is likely to depend on.
pub fn key(db: u32, name: &[u8]) -> Key {
    (db, name[..name.len().min(4 << 10)].to_vec())
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Usage {
    /// The client's database.
    pub db: u32,
    /// In lower case; `exec` for a transaction.
    pub command: String,
    pub keys: Vec<Key>,
    /// A transaction that `split_transactions` could cover.
    pub splittable: bool,
    pub script: Option<Script>,
}

/// A script that the proxy cannot place by the keys that it declares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Script {
    /// It touches more keys than it declares.
    Undeclared,
    /// It declares none, and so runs on its database's pin.
    Keyless,
}

impl Usage {
    /// Whether this request, or a later one of the same shape, fails on more than one shard.
    ///
    /// Tags are compared, not slots: if two keys share a slot only by chance, the next such pair will not.
    pub fn crosses(&self, layout: &Layout) -> bool {
        let home = match (self.script, layout.database_pin(self.db)) {
            (Some(Script::Keyless), None) => return true,
            (Some(Script::Keyless), Some(pin)) => Some(layout.placement.hash_tag.apply(pin.name.as_bytes())),
            _ => None,
        };
        let mut tags = home.into_iter().chain(self.keys.iter().map(|(db, key)| layout.tag(*db, key)));
        tags.next().is_some_and(|first| tags.any(|tag| tag != first))
    }

    pub fn is_script(&self) -> bool {
        self.command.starts_with("eval") || self.command.starts_with("fcall")
    }

    /// The pin of its first key, or that of its database for a script without keys.
    pub fn pin<'a>(&self, layout: &'a Layout) -> Option<&'a Pin> {
        match self.keys.first().filter(|_| self.script != Some(Script::Keyless)) {
            Some((db, key)) => layout.pin(*db, key),
            None => layout.database_pin(self.db),
        }
    }

    /// Whether it runs as one transaction per shard, and so binds no keys.
    pub fn is_split(&self, split_transactions: &[Glob]) -> bool {
        self.splittable && self.keys.iter().all(|(_, key)| Glob::any(split_transactions, key))
    }

    /// The client's database and those of the keys.
    pub fn databases(&self) -> impl Iterator<Item = u32> {
        self.keys.iter().map(|(db, _)| *db).chain([self.db])
    }

    /// Drops the keys that tell nothing new. Of each shape, two that lie with the first key stay,
    /// and two that don't.
    pub fn thin(&mut self, layout: &Layout) {
        let Some((first_db, first)) = self.keys.first().cloned() else { return };
        let home = layout.tag(first_db, &first);
        let mut kept = HashSet::new();
        self.keys.retain(|(db, key)| {
            let (shape, at_home) = (Shape::of(key), layout.tag(*db, key) == home);
            (0..2).any(|copy| kept.insert((*db, shape.clone(), at_home, copy)))
        });
    }

    /// The request as workers record one. A script without keys becomes two: its need for a pin,
    /// and the keys that it touched.
    pub fn cross_slot_requests(&self) -> impl Iterator<Item = CrossSlotRequest> {
        let short = |(db, key): &Key| (*db, key[..key.len().min(CrossSlotRequest::MAX_KEY_BYTES)].to_vec());
        let keys: Vec<Key> = self.keys.iter().take(CrossSlotRequest::MAX_KEYS).map(short).collect();
        let needs_pin = (self.script == Some(Script::Keyless)).then(Vec::new);
        (keys.len() > 1).then_some(keys).into_iter().chain(needs_pin).map(|keys| CrossSlotRequest {
            command: self.command.clone(),
            db: self.db,
            keys,
            splittable: self.splittable,
            ..CrossSlotRequest::default()
        })
    }
}

impl From<CrossSlotRequest> for Usage {
    fn from(CrossSlotRequest { command, db, keys, splittable, .. }: CrossSlotRequest) -> Usage {
        Usage { db, command, script: keys.is_empty().then_some(Script::Keyless), keys, splittable }
    }
}

/// For operators: `BRPOP on "high", "low" in database 0`.
impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const KEYS_SHOWN: usize = 3;
        const BYTES_SHOWN: usize = 80;
        match (self.script, self.command.as_str()) {
            (Some(Script::Keyless), _) => f.write_str("a script that declares no keys")?,
            (_, "exec") => f.write_str("a transaction")?,
            (_, command) => write!(f, "{}", command.to_uppercase().escape_debug())?,
        }
        for (index, (db, key)) in self.keys.iter().take(KEYS_SHOWN).enumerate() {
            let (shown, cut) = key.split_at(key.len().min(BYTES_SHOWN));
            let (before, after) =
                (if index == 0 { " on" } else { "," }, if cut.is_empty() { "" } else { "…" });
            write!(f, "{before} \"{}{after}\"", shown.escape_ascii())?;
            if *db != self.db {
                write!(f, " (of database {db})")?;
            }
        }
        let more = if self.keys.len() > KEYS_SHOWN { " and more" } else { "" };
        write!(f, "{more} in database {}", self.db)
    }
}
