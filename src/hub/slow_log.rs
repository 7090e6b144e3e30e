//! The slow log. Workers report the requests that took long. Control then judges each: a *culprit* was slow
//! itself, and a *victim* only waited behind one. `SLOWLOG` reads the result.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use foldhash::fast::FixedState;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::command::Family;
use crate::resp::{Args, RequestScanner};
use crate::topology::ShardId;

// Redis's own limits, so that a node's entry for a request has the same words.
const DEFAULT_LENGTH: usize = 128;
const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

/// An entry can have 4 KiB.
const MAX_LENGTH: usize = 10_000;
const MAX_UNJUDGED_OF_A_KIND: u16 = 256;

/// Even those that keyway refuses can be slow, behind another request.
const WITH_PASSWORDS: [&str; 6] = ["acl", "auth", "config", "hello", "migrate", "sentinel"];

#[derive(Clone, Debug, Default)]
pub struct SlowRequest {
    /// The log sets it.
    pub id: u64,
    pub words: Vec<Vec<u8>>,
    pub kind: usize,
    /// For `EXEC`, its commands.
    pub queued: Fingerprints,
    /// The shard that gave its last reply.
    pub shard: Option<ShardId>,
    /// It ran in keyway, under locks and on any shards.
    pub is_program: bool,
    pub unix_seconds: u64,
    /// In microseconds since the proxy started.
    pub ended: u64,
    pub micros: u64,
    /// The limit that it passed.
    pub slower_than: u64,
    pub address: String,
    pub name: Vec<u8>,
}

impl SlowRequest {
    pub const KINDS: usize = 64;

    /// Groups requests by command, and scripts by their text or name. Two groups may share a number.
    pub fn kind(family: Family, is_script: bool, frame: &[u8]) -> usize {
        let mut scanner = RequestScanner::default();
        let script = if is_script { start(scanner.split(frame).get(1)) } else { &[] };
        FixedState::default().hash_one((family.0, script)) as usize % Self::KINDS
    }

    pub fn abridge(args: Args) -> Vec<Vec<u8>> {
        if WITH_PASSWORDS.iter().any(|name| args.is(0, name)) {
            return vec![args.get(0).to_vec(), b"(redacted)".to_vec()];
        }
        let mut words: Vec<_> = args.from(0).take(MAX_WORDS).map(Self::shorten).collect();
        if args.len() > MAX_WORDS {
            words[MAX_WORDS - 1] = format!("... ({} more arguments)", args.len() - MAX_WORDS + 1).into();
        }
        words
    }

    pub fn shorten(word: &[u8]) -> Vec<u8> {
        match word.len().saturating_sub(MAX_WORD_BYTES) {
            0 => word.to_vec(),
            rest => [start(word), format!("... ({rest} more bytes)").as_bytes()].concat(),
        }
    }
}

fn start(word: &[u8]) -> &[u8] {
    &word[..word.len().min(MAX_WORD_BYTES)]
}

/// A Bloom filter of a transaction's commands. A node logs those, and not the `EXEC` that was slow.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fingerprints(u64);

impl Fingerprints {
    pub fn add<'a>(&mut self, words: impl Iterator<Item = &'a [u8]>) {
        // Enough for a script's first key.
        let hash = words.take(4).fold(0, |hash, word| FixedState::with_seed(hash).hash_one(start(word)));
        self.0 |= 1 << (hash % 64) | 1 << (hash / 64 % 64) | 1 << (hash / 4096 % 64);
    }

    pub fn may_have(self, words: &[Vec<u8>]) -> bool {
        let mut wanted = Fingerprints::default();
        wanted.add(words.iter().map(Vec::as_slice));
        self.0 & wanted.0 == wanted.0
    }
}

/// What clients have set with `CONFIG SET`.
#[derive(Debug)]
pub struct SlowLogSettings {
    slower_than: AtomicI64,
    length: AtomicI64,
}

const UNSET: i64 = i64::MIN;

impl Default for SlowLogSettings {
    fn default() -> Self {
        SlowLogSettings { slower_than: UNSET.into(), length: UNSET.into() }
    }
}

impl SlowLogSettings {
    /// In microseconds. A negative setting switches the log off.
    #[inline]
    pub fn slower_than(&self) -> Option<u64> {
        let micros = self.slower_than.load(Relaxed);
        (micros != UNSET).then(|| micros.try_into().unwrap_or(u64::MAX))
    }

    pub fn length(&self) -> usize {
        usize::try_from(self.length.load(Relaxed)).map_or(DEFAULT_LENGTH, |length| length.min(MAX_LENGTH))
    }

    /// `value` gives a setting by its name: empty if it is not set, `None` to leave it as it is.
    pub(super) fn follow<'a>(&self, value: impl Fn(&str) -> Option<&'a str>) {
        for (name, own) in [("slowlog-log-slower-than", &self.slower_than), ("slowlog-max-len", &self.length)]
        {
            if let Some(text) = value(name) {
                own.store(text.parse().unwrap_or(UNSET), Relaxed);
            }
        }
    }
}

/// A slow request, and the id of the entry that it waited behind if it is a victim.
pub type Judged = (SlowRequest, Option<u64>);

#[derive(Default)]
pub struct SlowLog {
    state: Mutex<State>,
    reported: Notify,
}

#[derive(Default)]
struct State {
    next_id: u64,
    unjudged: Vec<SlowRequest>,
    /// How many of each kind `unjudged` has.
    kinds: Vec<u16>,
    /// When the first of those ended that control is judging now.
    judging_since: Option<u64>,
    /// Entries before this id were reset while they were judged.
    first_id: u64,
    /// Newest first.
    culprits: VecDeque<Judged>,
    victims: VecDeque<Judged>,
}

impl SlowLog {
    pub fn report(&self, request: SlowRequest) {
        let state = &mut *self.state.lock();
        state.kinds.resize(SlowRequest::KINDS, 0);
        if state.kinds[request.kind] < MAX_UNJUDGED_OF_A_KIND {
            state.kinds[request.kind] += 1;
            state.unjudged.push(SlowRequest { id: state.next_id, ..request });
            state.next_id += 1;
            self.reported.notify_one();
        }
    }

    /// Waits until there is something to [take](SlowLog::take).
    pub async fn has_reports(&self) {
        while self.state.lock().unjudged.is_empty() {
            self.reported.notified().await;
        }
    }

    /// What has been reported, which must come back through [`SlowLog::enter`].
    pub fn take(&self) -> Vec<SlowRequest> {
        let state = &mut *self.state.lock();
        state.kinds.clear();
        state.judging_since = state.unjudged.first().map(|request| request.ended);
        std::mem::take(&mut state.unjudged)
    }

    pub fn enter(&self, judged: Vec<Judged>, length: usize) {
        let state = &mut *self.state.lock();
        state.judging_since = None;
        for entry in judged.into_iter().filter(|(request, _)| request.id >= state.first_id) {
            let log = if entry.1.is_some() { &mut state.victims } else { &mut state.culprits };
            log.push_front(entry);
            log.truncate(length);
        }
    }

    /// Whether the log has all the requests that had ended by then.
    pub fn is_complete_until(&self, ended: u64) -> bool {
        let state = self.state.lock();
        state
            .judging_since
            .or(state.unjudged.first().map(|first| first.ended))
            .is_none_or(|first| first > ended)
    }

    pub fn read<T>(&self, victims: bool, read: impl FnOnce(&VecDeque<Judged>) -> T) -> T {
        let state = self.state.lock();
        read(if victims { &state.victims } else { &state.culprits })
    }

    pub fn reset(&self) {
        let state = &mut *self.state.lock();
        *state = State { next_id: state.next_id, first_id: state.next_id, ..State::default() };
    }
}
