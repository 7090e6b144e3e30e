//! Only a node sees what the scripts that it runs call. So from the first script that a monitor could
//! see, control listens to the masters, and workers tell it whose script each one is.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::fast::FixedState;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::monitors::Sender;

/// How long the first scripts wait for control to listen.
const HOLD: Duration = Duration::from_millis(250);
/// A script that no node has shown by then has not run on one.
const EXPECTED_FOR: Duration = Duration::from_secs(10);
const MAX_EXPECTED: usize = 16_384;
/// Of a script's arguments, this much tells it from others. A node's line may be cut short beyond it.
const COMPARED_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Listening {
    #[default]
    No,
    /// Since this time.
    Asked(Duration),
    Yes,
}

#[derive(Default)]
pub struct ScriptCalls {
    listening: watch::Sender<Listening>,
    expected: Mutex<Expected>,
}

#[derive(Default)]
struct Expected {
    /// By the digest of a request, who has sent it and when, oldest first.
    senders: HashMap<u64, VecDeque<(Duration, Sender)>>,
    count: usize,
}

/// The workers' side. Times are since 1970.
impl ScriptCalls {
    /// Asks control to listen. False while a script is to wait for that.
    pub fn is_ready(&self, now: Duration) -> bool {
        let listening = *self.listening.borrow();
        match listening {
            Listening::No => {
                self.advance(Listening::No, Listening::Asked(now));
                false
            }
            Listening::Asked(since) => now.abs_diff(since) >= HOLD,
            Listening::Yes => true,
        }
    }

    pub fn expect<'a>(&self, words: impl Iterator<Item = &'a [u8]>, sender: Sender, now: Duration) {
        let (digest, expected) = (digest(words), &mut *self.expected.lock());
        if expected.count == MAX_EXPECTED {
            *expected = Expected::default();
        }
        expected.senders.entry(digest).or_default().push_back((now, sender));
        expected.count += 1;
    }

    pub(super) fn stop(&self) {
        self.listening.send_replace(Listening::No);
        *self.expected.lock() = Expected::default();
    }
}

/// Control's side.
impl ScriptCalls {
    pub fn changes(&self) -> watch::Receiver<Listening> {
        self.listening.subscribe()
    }

    /// Changes nothing unless the state is still `from`.
    pub fn advance(&self, from: Listening, to: Listening) {
        self.listening.send_if_modified(|state| *state == from && std::mem::replace(state, to) != to);
    }

    /// Who sent the script that a node has begun, if that was a client of this proxy.
    pub fn claim<'a>(&self, words: impl Iterator<Item = &'a [u8]>, now: Duration) -> Option<Sender> {
        let (digest, Expected { senders, count }) = (digest(words), &mut *self.expected.lock());
        let queue = senders.get_mut(&digest)?;
        let mut oldest_first = std::iter::from_fn(|| queue.pop_front()).inspect(|_| *count -= 1);
        let found = oldest_first.find(|(sent, _)| now.abs_diff(*sent) < EXPECTED_FOR);
        if queue.is_empty() {
            senders.remove(&digest);
        }
        found.map(|(_, sender)| sender)
    }
}

fn digest<'a>(words: impl Iterator<Item = &'a [u8]>) -> u64 {
    let starts = words.scan(COMPARED_BYTES, |room, word| {
        let start = &word[..word.len().min(*room)];
        (std::mem::replace(room, room.saturating_sub(start.len() + 1)) > 0).then_some(start)
    });
    starts.fold(0, |digest, start| FixedState::with_seed(digest).hash_one(start))
}
