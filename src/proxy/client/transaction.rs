//! The commands between `MULTI` and `EXEC`, which no node sees until it gets them all.

use std::ops::Range;

use crate::hub::Fingerprints;
use crate::proxy::rules::Process;

#[derive(Default)]
pub struct Transaction {
    /// The bytes of `queued` and `pieces`.
    pub frames: Vec<u8>,
    pub queued: Vec<Queued>,
    pub fingerprints: Fingerprints,
    /// The database after the queued `SELECT`s.
    pub db: u32,
    /// A command was refused, so `EXEC` will be.
    pub has_error: bool,
    /// It has a `CLIENT TRACKING`, so it must run alone.
    pub changes_tracking: bool,
    /// Its user's limits may have changed since its commands were checked.
    pub predates_reload: bool,
    /// What is sent to nodes; made at `EXEC`.
    pub pieces: Vec<Piece>,
    /// Whether it runs as one transaction per shard.
    pub split: bool,
}

impl Transaction {
    pub fn memory(&self) -> usize {
        self.frames.len() + size_of_val(&self.queued[..])
    }

    pub fn store(&mut self, frame: &[u8]) -> Range<usize> {
        self.frames.extend_from_slice(frame);
        self.frames.len() - frame.len()..self.frames.len()
    }
}

pub struct Queued {
    pub frame: Range<usize>,
    pub db: u32,
    /// None for a command that keyway answers; one per key for a command that is split.
    pub pieces: Range<usize>,
}

/// One command as a node gets it.
pub struct Piece {
    pub frame: Range<usize>,
    pub db: u32,
    /// Whether keyway put a `SELECT` before it, whose reply is not the client's.
    pub after_select: bool,
    /// Where it was sent, if its reply may hold a cursor.
    pub process: Option<Process>,
}

impl Piece {
    pub fn new(frame: Range<usize>, db: u32) -> Piece {
        Piece { frame, db, after_select: false, process: None }
    }
}
