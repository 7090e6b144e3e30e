//! What becomes of a request whose keys lie on several shards, and the keys that keyway needs for it.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Starts the name of every key that keyway keeps on the nodes for itself: journals and scratch copies.
pub const INTERNAL_PREFIX: &str = "__keyway__:";

/// Such a key belongs to the node that it is on, whatever the layout says, and no client is shown it.
#[inline]
pub fn is_internal_key(key: &[u8]) -> bool {
    key.starts_with(INTERNAL_PREFIX.as_bytes())
}

/// The default is what a record or an export means that does not say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CrossShard {
    /// It is served as one Redis would serve it.
    Atomic,
    /// It gets `CROSSSLOT`, and a script runs on the node of its declared keys.
    #[default]
    Refuse,
}

impl CrossShard {
    pub const NAMES: [(&str, CrossShard); 2] =
        [("atomic", CrossShard::Atomic), ("refuse", CrossShard::Refuse)];

    #[inline]
    pub fn is_atomic(&self) -> bool {
        *self == CrossShard::Atomic
    }

    pub fn is_refuse(&self) -> bool {
        *self == CrossShard::Refuse
    }
}

impl fmt::Display for CrossShard {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if self.is_atomic() { "atomic" } else { "refuse" })
    }
}
