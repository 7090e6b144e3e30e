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
}

#[derive(Debug, Default)]
struct Kept {
    /// Each body, and whether it was asked for since it was last up for eviction.
    bodies: HashMap<Sha, (Bytes, bool)>,
    queue: VecDeque<Sha>,
    bytes: usize,
}

impl Scripts {
    /// Keeps `body`, and says whether it is new and displaced no other.
    pub fn remember(&self, sha: Sha, body: &[u8]) -> bool {
        let kept = &mut *self.kept.lock();
        if body.len() > MAX_BYTES || kept.bodies.contains_key(&sha) {
            return false;
        }
        let mut roomy = true;
        while kept.bodies.len() >= MAX_SCRIPTS || kept.bytes + body.len() > MAX_BYTES {
            roomy = false;
            let Some(oldest) = kept.queue.pop_front() else { break };
            if kept.bodies.get_mut(&oldest).is_some_and(|(_, used)| std::mem::take(used)) {
                kept.queue.push_back(oldest);
            } else if let Some((evicted, _)) = kept.bodies.remove(&oldest) {
                kept.bytes -= evicted.len();
            }
        }
        kept.bytes += body.len();
        kept.bodies.insert(sha, (Bytes::copy_from_slice(body), false));
        kept.queue.push_back(sha);
        roomy
    }

    pub fn body(&self, sha: Sha) -> Option<Bytes> {
        let mut kept = self.kept.lock();
        let (body, used) = kept.bodies.get_mut(&sha)?;
        *used = true;
        Some(body.clone())
    }

    pub fn bodies(&self) -> Vec<Bytes> {
        self.kept.lock().bodies.values().map(|(body, _)| body.clone()).collect()
    }

    /// Up to `count` scripts, those that have been kept longest first.
    pub fn first(&self, count: usize) -> Vec<(Sha, Bytes)> {
        let kept = self.kept.lock();
        kept.queue
            .iter()
            .take(count)
            .filter_map(|sha| Some((*sha, kept.bodies.get(sha)?.0.clone())))
            .collect()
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
