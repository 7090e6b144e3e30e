//! The bodies of the scripts that clients have sent, for loading on nodes that lack them.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use sha1::{Digest, Sha1};

/// Applications have dozens of scripts; one that generates them must not fill the memory.
const MAX_SCRIPTS: usize = 10_000;
const MAX_BYTES: usize = 32 << 20;
/// How many are loaded on nodes that have not been asked to run them. A node never evicts those.
const MAX_SHARED: usize = 1000;

/// A script's name: the SHA-1 of its body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sha([u8; 20]);

impl Sha {
    pub fn of(body: &[u8]) -> Sha {
        Sha(Sha1::digest(body).into())
    }

    pub fn from_hex(text: &[u8]) -> Option<Sha> {
        let text: &[u8; 40] = text.try_into().ok()?;
        let digit = |at: usize| char::from(text[at]).to_digit(16);
        let mut sha = [0; 20];
        for (index, byte) in sha.iter_mut().enumerate() {
            *byte = (digit(index * 2)? << 4 | digit(index * 2 + 1)?) as u8;
        }
        Some(Sha(sha))
    }
}

impl fmt::Display for Sha {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

#[derive(Debug, Default)]
pub struct Scripts {
    kept: Mutex<Kept>,
    flushes: AtomicU64,
    library_changes: AtomicU64,
}

#[derive(Debug, Default)]
struct Kept {
    /// Each body, and whether it was asked for since it was last up for eviction.
    bodies: HashMap<Sha, (Bytes, bool)>,
    /// The first scripts, which every node of a fleet gets. They are never evicted.
    shared: Vec<Sha>,
    /// The others, next up for eviction first.
    queue: VecDeque<Sha>,
    bytes: usize,
}

impl Scripts {
    /// Keeps `body`, and says whether it is new and one of the [`Scripts::shared`].
    pub fn remember(&self, sha: Sha, body: &[u8]) -> bool {
        let kept = &mut *self.kept.lock();
        if body.len() > MAX_BYTES || kept.bodies.contains_key(&sha) {
            return false;
        }
        while kept.bodies.len() >= MAX_SCRIPTS || kept.bytes + body.len() > MAX_BYTES {
            let Some(oldest) = kept.queue.pop_front() else { break };
            if kept.bodies.get_mut(&oldest).is_some_and(|(_, used)| std::mem::take(used)) {
                kept.queue.push_back(oldest);
            } else if let Some((evicted, _)) = kept.bodies.remove(&oldest) {
                kept.bytes -= evicted.len();
            }
        }
        kept.bytes += body.len();
        kept.bodies.insert(sha, (Bytes::copy_from_slice(body), false));
        let is_shared = kept.shared.len() < MAX_SHARED && kept.bytes <= MAX_BYTES / 2;
        if is_shared {
            kept.shared.push(sha)
        } else {
            kept.queue.push_back(sha)
        }
        is_shared
    }

    pub fn body(&self, sha: Sha) -> Option<Bytes> {
        let mut kept = self.kept.lock();
        let (body, used) = kept.bodies.get_mut(&sha)?;
        *used = true;
        Some(body.clone())
    }

    /// The clients' scripts, without the markers that keyway leaves on the nodes.
    pub fn count(&self) -> usize {
        self.kept.lock().bodies.values().filter(|(body, _)| !body.starts_with(b"-- keyway ")).count()
    }

    pub fn bodies(&self) -> Vec<Bytes> {
        self.kept.lock().bodies.values().map(|(body, _)| body.clone()).collect()
    }

    /// The scripts that every node of a fleet is to have. The list only grows, until a flush.
    pub fn shared(&self) -> Vec<(Sha, Bytes)> {
        let kept = self.kept.lock();
        kept.shared.iter().filter_map(|sha| Some((*sha, kept.bodies.get(sha)?.0.clone()))).collect()
    }

    pub fn is_shared(&self, sha: Sha) -> bool {
        self.kept.lock().shared.contains(&sha)
    }

    /// A client has loaded, restored or deleted functions.
    pub fn note_library_change(&self) {
        self.library_changes.fetch_add(1, Ordering::Release);
    }

    pub fn library_changes(&self) -> u64 {
        self.library_changes.load(Ordering::Acquire)
    }

    pub fn flush(&self) {
        *self.kept.lock() = Kept::default();
        self.flushes.fetch_add(1, Ordering::Release);
    }

    /// Changes with each flush, which voids what links know of their nodes' scripts.
    pub fn flushes(&self) -> u64 {
        self.flushes.load(Ordering::Acquire)
    }
}
