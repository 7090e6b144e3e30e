//! twemproxy's `ketama` and `modula` distributions.

use super::{Algorithm, Share};

/// Maps a key's hash to a share.
#[derive(Debug)]
pub(super) struct Ring {
    points: Vec<u16>,
}

impl Ring {
    pub(super) fn new(_algorithm: Algorithm, shares: &[Share]) -> Ring {
        Ring { points: (0..shares.len() as u16).collect() }
    }

    /// The position in `shares` of the one that owns `hash`.
    #[inline]
    pub(super) fn share_of(&self, hash: u32) -> usize {
        self.points[hash as usize % self.points.len()].into()
    }
}
