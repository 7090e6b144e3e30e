//! A request for locks, and its place in the one order that a whole fleet agrees on.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use crate::journal::{Owner, ProgramId};

/// Only the program that locks this name may add locks as it runs. Two that did could deadlock.
pub const GROWTH_KEY: &[u8] = b"__keyway__:growth";

/// Of two claims that conflict, the lesser goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClaimId {
    pub rank: Rank,
    /// A Lamport time: later than that of every claim which its owner had seen.
    pub time: u64,
    pub owner: Owner,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rank {
    /// For a program that runs already. It cannot roll back, so it waits only for others that run.
    Ahead,
    /// For a pause, which would otherwise time out behind the queue of a hot key.
    Next,
    /// For a program's first claim.
    InTurn,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub id: ClaimId,
    /// Claims of one program never conflict.
    pub program: ProgramId,
    pub scope: Scope,
    /// Those that wait long for it are told `BUSY`.
    pub runs_script: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Each key with its database. A lock is on the name, in all databases.
    Keys(Vec<(u32, Bytes)>),
    Everything,
    /// Keeps all programs from running, and no other request. Control takes it.
    Pause,
    /// The right to finish what a dead proxy began.
    Recovery(ProgramId),
}

impl Claim {
    pub fn keys(&self) -> &[(u32, Bytes)] {
        match &self.scope {
            Scope::Keys(keys) => keys,
            _ => &[],
        }
    }

    /// Whether the workers must keep other requests off its keys.
    pub fn guards_keys(&self) -> bool {
        matches!(self.scope, Scope::Keys(_) | Scope::Everything)
    }
}

/// Numbers the programs of this process.
pub(super) fn next_serial() -> u64 {
    static SERIAL: AtomicU64 = AtomicU64::new(1);
    SERIAL.fetch_add(1, Ordering::Relaxed)
}
