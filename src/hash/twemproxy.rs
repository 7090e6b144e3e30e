//! twemproxy's twelve key hashes.

use serde::{Deserialize, Serialize};

/// A key hash for the `ketama` and `modulo` algorithms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyHash {
    #[default]
    #[serde(rename = "fnv1a_64")]
    Fnv1a64,
}

impl KeyHash {
    #[inline]
    pub fn of(self, key: &[u8]) -> u32 {
        key.iter().fold(0x8422_2325, |hash: u32, &byte| (hash ^ byte as i8 as u32).wrapping_mul(0x1b3))
    }
}
